"""Thin layers of the forcing in u, which a long step can cross between two of its stages."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.sampling import kronecker
from adaptgrid.core.types import FloatArray
from adaptgrid.grids import legendre
from adaptgrid.problem.model import Model

_SAMPLES = 1024  # of the forcing on the way of one step, over all nodes; each gets two at least


@dataclass(frozen=True, eq=False)
class Stride:
    """A step of length `h` from `start`, which took u at the points x from `before` to `after`."""

    model: Model
    x: FloatArray
    start: float
    h: float
    before: FloatArray
    after: FloatArray

    def overlooked(self, stages: int, jacobian: FloatArray) -> FloatArray:
        """Return the error from what the stages did not see. It is 0 unless that is gross."""
        lasting = self.h / (1 + self.h * np.abs(jacobian).sum(axis=2))
        # However little u overshoots 0, it then runs on with the wrong slope until the end.
        left = self.model.t_end - self.start
        return np.asarray(lasting * self._surprise(stages + 1) + left * self._leap())

    def _surprise(self, terms: int) -> FloatArray:
        """Return how far g departs on the way from a polynomial, at other shares for each node."""
        count = len(self.x)
        spots = max(2, _SAMPLES // count)
        seen = legendre.lobatto(terms)
        between = 2 * kronecker(count * spots, 1).reshape(count, spots).T - 1
        shares = (1 + np.vstack([np.tile(seen[:, None], count), between])) / 2
        g = self._forcing(self.x, self.before + shares[:, :, None] * (self.after - self.before))
        coefficients = np.tensordot(legendre.from_values(seen), g[:terms], 1)
        expected = np.einsum("snk,knq->snq", legendre.vandermonde(between, terms), coefficients)
        departure = np.abs(g[terms:] - expected).max(axis=0)
        return np.where(departure > 0.02 * np.abs(g[:terms]).max(axis=0), departure, 0.0)

    def _leap(self) -> FloatArray:
        """Return the forcing that has carried u across 0, where it all but vanishes at 0 itself.

        The layer of a forcing such as −u / (K + u) is too thin for any sampling.
        """
        leap = np.zeros(self.before.shape)
        nodes, components = np.nonzero(self.before * self.after < 0)
        if len(nodes):
            first, last = self.before[nodes, components], self.after[nodes, components]
            rows, u = np.arange(len(nodes)), np.array([self.before[nodes]] * 3)
            u[:, rows, components] = [0 * first, first, last]
            pushes = np.sign(last) * self._forcing(self.x[nodes], u)[:, rows, components]
            push = pushes[1:].min(axis=0)
            carried = (push > np.abs(last - first) / (4 * self.h)) & (pushes[0] < push / 8)
            leap[nodes, components] = np.where(carried, push, 0.0)
        return leap

    def _forcing(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """Return g in the middle of the step, for several sets of values at the same points."""
        t, flat = self.start + self.h / 2, u.reshape(-1, u.shape[2])
        return self.model.sources(t, np.tile(x, (len(u), 1)), flat, 1.0).reshape(u.shape)
