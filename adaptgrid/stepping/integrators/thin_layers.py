"""Thin layers of the forcing in u, which a long step can cross between two of its stages."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.system import System

# The samples of the forcing along one step, over all nodes: about the cost of one more stage.
_SAMPLES = 1024

# A forcing that depends on x is sampled this often while u changes by its own size. The dozen nodes
# or probes in a patch then find a layer of 1 % several times over.
_SAMPLES_PER_SIZE = 48

# The most such samples in all, which take a few milliseconds.
_MOST_SAMPLES = 2**16

# Where only a sample of the nodes is searched, it has so many: 16 of `_SAMPLES` for each.
_SAMPLE_NODES = 64

# The probes between the nodes, which find a patch of 1/1000 of a line.
_PROBES = 1024

# The terms of the polynomial that stands for a step's stages there.
_PROBE_TERMS = 6

# The nodes have missed a layer if a probe departs this many times more than any of them.
_UNSEEN_RATIO = 8

# A departure from the stages' polynomial counts past this share of g. A smaller one is the
# ordinary error of the step, which its own estimate covers.
_GROSS_DEPARTURE = 0.02

# Where a step changes u by less than this share, its own stages find a layer of 1 % of u.
_STILL_SHARE = 0.01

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
        # However little u overshoots 0, it then runs on with the wrong slope until the end.
        errors = (self.model.t_end - self.start) * self.overshoot()
        moved = np.abs(self.after - self.before) > _STILL_SHARE * np.abs(self.before)
        if len(nodes := np.flatnonzero(moved.any(axis=1))):
            duration = self.h / (1 + self.h * np.abs(jacobian[nodes]).sum(axis=2))
            errors[nodes] += duration * self._at(nodes).departures(stages + 1)[0]
        return errors

    def missed_at_sample(self, stages: int, least: float) -> FloatArray:
        """Return `missed` at a few nodes, for a u that is smooth in x.

        The stages of all nodes together then sample g finely over the range of u. That leaves a g
        that depends on x, a step that moves u by much of its range, and crossings of 0 by more than
        `least`.
        """
        model, before, after = self.model, *map(np.asfortranarray, (self.before, self.after))
        change = np.abs(after - before)
        nodes = ((before * after < 0) & (np.abs(after) > least)).nonzero()[0]
        nodes = nodes[:: 1 + len(nodes) // _SAMPLE_NODES]
        if model.uniform and (2 * change.max(axis=0) <= np.ptp(before, axis=0)).all():
            if not len(nodes):
                return np.zeros((1, model.components))
            return (model.t_end - self.start) * self._at(nodes).overshoot()
        spread = len(before) * kronecker(_SAMPLE_NODES, 1)[:, 0]
        path = self._at(np.union1d(nodes, spread.astype(np.int64)))
        g = model.unchecked_forcing(self.start, path.x, path.before, path.inputs)
        return path.missed(stages, model.jacobian(self.start, path.x, path.before, g, path.inputs))

    def departures(self, terms: int) -> tuple[FloatArray, FloatArray]:
        """Return how far g departs on the way from a polynomial, and at which share of the way.

        Each node is sampled at other shares. A departure that is not gross counts as 0.
        """
        count, change, seen = len(self.x), self.after - self.before, legendre.lobatto(terms)
        g = self._forcing(slice(None), self.before + (1 + seen[:, None, None]) / 2 * change)
        coefficients = np.tensordot(legendre.from_values(seen), g, 1)
        counts = self._sample_counts()
        rows, starts = np.repeat(np.arange(count), counts), np.cumsum(counts) - counts
        shares = kronecker(len(rows), 1)
        between = self._forcing(rows, (self.before[rows] + shares * change[rows])[None])[0]
        polynomials = legendre.vandermonde(2 * shares[:, 0] - 1, terms)
        misfits = np.abs(between - np.einsum("sk,ksq->sq", polynomials, coefficients[:, rows]))
        departures = np.maximum.reduceat(misfits, starts)
        worst = misfits.max(axis=1) == departures.max(axis=1)[rows]
        places = np.zeros(count)
        places[rows[worst]] = shares[worst, 0]
        gross = departures > _GROSS_DEPARTURE * np.abs(g).max(axis=0)
        return np.where(gross, departures, 0.0), places

    def _at(self, nodes: IntArray) -> "StepPath":
        x, before, after = self.x[nodes], self.before[nodes], self.after[nodes]
        return replace(self, x=x, before=before, after=after, inputs=rows_of(self.inputs, nodes))

    def _sample_counts(self) -> IntArray:
        """Return the samples for each node. A layer of all nodes is found by any one of them."""
        count = len(self.x)
        counts = np.full(count, max(2, _SAMPLES // count))
        if self.model.uniform:
            return counts
        size = max(np.abs(self.before).max(), np.abs(self.after).max(), 1e-300)
        wanted = _SAMPLES_PER_SIZE * np.abs(self.after - self.before).max(axis=1) / size
        wanted *= _MOST_SAMPLES / max(wanted.sum(), _MOST_SAMPLES)
        return np.asarray(np.maximum(counts, np.nan_to_num(wanted).astype(np.int64)))

    def overshoot(self) -> FloatArray:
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


def hidden_layers(
    system: System, start: float, end: float, before: FloatArray, after: FloatArray
) -> list[float]:
    """Return the shares of a step's change of u at which g has a layer between the nodes alone."""
    model, at_nodes = system.model, StepPath.of(system, start, end - start, before, after)
    x = np.concatenate([scattered(model.box, _PROBES), model.features])
    inputs = system.inputs((start + end) / 2, (before + after) / 2)
    columns = [before, after] if inputs is None else [before, after, inputs]
    values = system.mesh.interpolant(np.hstack(columns))(x)
    first, last, inputs = np.hsplit(values, [model.components, 2 * model.components])
    at_probes = StepPath(model, x, start, end - start, first, last, inputs)
    departures, shares = at_probes.departures(_PROBE_TERMS)
    if not departures.any():
        return []
    seen = at_nodes.departures(_PROBE_TERMS)[0].max(axis=0)
    unseen = np.where(departures > _UNSEEN_RATIO * seen, departures, 0.0).max(axis=1)
    return [float(shares[unseen.argmax()])] if unseen.any() else []
