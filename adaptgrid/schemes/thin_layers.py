"""Thin layers of the forcing in u, which a long step can cross between two of its stages."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.sampling import kronecker
from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids import legendre
from adaptgrid.operators.system import System
from adaptgrid.problem.model import Model, rows_of

# The samples of the forcing along one step, over all nodes: about the cost of one more stage.
_SAMPLES = 1024

# A departure from the stages' polynomial counts past this share of g. A smaller one is the
# ordinary error of the step, which its own estimate covers.
_GROSS_DEPARTURE = 0.02

# The forcing has carried u across 0 if it accounts for this share of the change in the step.
_CARRIED_SHARE = 1 / 4

# It has a layer at 0 if it falls there to this share of its values at both ends.
_LAYER_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class StepPath:
    """A step of length `h` from `start`, which took u at the points x from `before` to `after`."""

    model: Model
    x: FloatArray
    start: float
    h: float
    before: FloatArray
    after: FloatArray
    inputs: FloatArray | None

    @classmethod
    def of(
        cls, system: System, start: float, h: float, before: FloatArray, after: FloatArray
    ) -> "StepPath":
        """Return the path at the free nodes of a system, with the inputs of its middle."""
        free = system.free
        inputs = rows_of(system.inputs(start + h / 2, (before + after) / 2), free)
        x = system.mesh.points[free]
        return cls(system.model, x, start, h, before[free], after[free], inputs)

    def missed(self, stages: int, jacobian: FloatArray) -> FloatArray:
        """Return the error from what the stages did not see. It is 0 unless that is gross."""
        duration = self.h / (1 + self.h * np.abs(jacobian).sum(axis=2))
        # However little u overshoots 0, it then runs on with the wrong slope until the end.
        remaining = self.model.t_end - self.start
        return np.asarray(duration * self._departure(stages + 1) + remaining * self._overshoot())

    def _departure(self, terms: int) -> FloatArray:
        """Return how far g departs on the way from a polynomial, at other shares for each node."""
        count = len(self.x)
        samples = max(2, _SAMPLES // count)
        seen = legendre.lobatto(terms)
        between = 2 * kronecker(count * samples, 1).reshape(count, samples).T - 1
        shares = (1 + np.vstack([np.tile(seen[:, None], count), between])) / 2
        values = self.before + shares[:, :, None] * (self.after - self.before)
        g = self._forcing(slice(None), values)
        coefficients = np.tensordot(legendre.from_values(seen), g[:terms], 1)
        expected = np.einsum("snk,knq->snq", legendre.vandermonde(between, terms), coefficients)
        departure = np.abs(g[terms:] - expected).max(axis=0)
        gross = departure > _GROSS_DEPARTURE * np.abs(g[:terms]).max(axis=0)
        return np.where(gross, departure, 0.0)

    def _overshoot(self) -> FloatArray:
        """Return the forcing that has carried u across 0, where it all but vanishes at 0 itself.

        The layer of a forcing such as −u / (K + u) is too thin for any sampling.
        """
        overshoot = np.zeros(self.before.shape)
        nodes, components = np.nonzero(self.before * self.after < 0)
        if len(nodes):
            first, last = self.before[nodes, components], self.after[nodes, components]
            rows, u = np.arange(len(nodes)), np.array([self.before[nodes]] * 3)
            u[:, rows, components] = [0 * first, first, last]
            rates = np.sign(last) * self._forcing(nodes, u)[:, rows, components]
            rate = rates[1:].min(axis=0)
            carried = rate > _CARRIED_SHARE * np.abs(last - first) / self.h
            layer = rates[0] < _LAYER_SHARE * rate
            overshoot[nodes, components] = np.where(carried & layer, rate, 0.0)
        return overshoot

    def _forcing(self, nodes: slice | IntArray, u: FloatArray) -> FloatArray:
        """Return g in the middle of the step, for several sets of values at the same nodes."""
        rows = np.tile(np.arange(len(self.x))[nodes], len(u))
        t, flat = self.start + self.h / 2, u.reshape(-1, u.shape[2])
        g = self.model.sources(t, self.x[rows], flat, 1.0, rows_of(self.inputs, rows))
        return g.reshape(u.shape)
