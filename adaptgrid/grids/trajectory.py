"""The solution over time: snapshots at single times, and polynomials in t over whole steps."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from adaptgrid.grids.mesh import Interpolant, Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray

#: Takes an interpolant and points (n, d) to its values (n, m), or those of a derivative.
Functional: TypeAlias = Callable[[Interpolant, FloatArray], FloatArray]


def lagrange_weights(nodes: FloatArray, times: FloatArray) -> FloatArray:
    """Return the Lagrange polynomials of the `nodes` at the `times`, a row for each time."""
    weights = np.ones((len(times), len(nodes)))
    for k, node in enumerate(nodes):
        others = np.arange(len(nodes)) != k
        weights[:, others] *= (times[:, None] - node) / (nodes[others] - node)
    return weights


@dataclass(frozen=True, eq=False)
class TimePolynomial:
    """u(t, x) = Σ_k L_k(t) u_k(x) over one step, for the Lagrange polynomials L_k of `times`.

    Attributes:
        times: Increasing. The first and the last bound the polynomial.
        snapshot: Of u_0, u_1, ..., side by side.
        kept: The times to keep that lie within it.
    """

    times: FloatArray
    snapshot: Snapshot
    kept: FloatArray

    def at(self, t: float) -> Snapshot:
        whole, weights = self.snapshot, lagrange_weights(self.times, np.array([t]))
        matrix = np.kron(weights.T, np.eye(whole.values.shape[1] // len(self.times))).astype(float)
        return replace(whole, function=whole.function.mixed(matrix), values=whole.values @ matrix)

    def evaluate(
        self, functional: Functional, x: FloatArray, rows: IntArray, times: FloatArray
    ) -> FloatArray:
        """Return the `functional` of u at each pair of a point x[row] and a time."""
        distinct, inverse = np.unique(rows, return_inverse=True)
        values = functional(self.snapshot.function, x[distinct])
        values = values.reshape(len(distinct), len(self.times), -1)[inverse]
        return np.asarray(np.einsum("nk,nkq->nq", lagrange_weights(self.times, times), values))


@dataclass(frozen=True, eq=False)
class MovingPolynomial(TimePolynomial):
    """The same on cells of a line that move: their edges are polynomials in t too.

    The `snapshot` holds each cell's coefficients, on the edges of any one time.

    Attributes:
        edges: Shape (times, cells + 1).
        ends: Of the domain, which the cells cover at all times.
        periodic: Whether what leaves it at one end enters at the other.
    """

    edges: FloatArray
    ends: FloatArray
    periodic: bool = False

    def at(self, t: float) -> Snapshot:
        # Shifts keep an edge that stands still exactly in its place.
        shifts = lagrange_weights(self.times, np.array([t]))[0] @ (self.edges - self.edges[0])
        return placed(super().at(t), self.edges[0] + shifts, self.ends, periodic=self.periodic)

    def evaluate(
        self, functional: Functional, x: FloatArray, rows: IntArray, times: FloatArray
    ) -> FloatArray:
        order = np.argsort(times, kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(times[order])))
        parts = [functional(self.at(times[own[0]]).function, x[rows[own]]) for own in groups]
        return np.concatenate(parts)[np.argsort(order)]


def placed(snapshot: Snapshot, edges: FloatArray, ends: FloatArray, *, periodic: bool) -> Snapshot:
    """Return a snapshot of a line with its cells moved to the `edges`, between the `ends`."""
    assert isinstance(snapshot.function, Piecewise)
    (low, high), edges = ends, np.maximum.accumulate(edges)
    coefficients = snapshot.function.coefficients[np.diff(edges) > 0]
    function, terms = Piecewise(np.unique(edges), coefficients), coefficients.shape[1]

    def wrapped(x: FloatArray, start: float) -> FloatArray:
        return np.asarray(start + (x - start) % (high - low) if periodic else x)

    fitter = Fitter(terms, lambda *_: ends, Region.bare(ends[None]).gap(0), 0)
    cuts = np.unique(wrapped(edges, low))
    # Rounding may have brought an edge too near to an end, or to the edge before it.
    cuts = cuts[np.minimum(np.diff(cuts, prepend=-np.inf), cuts - low) > terms * fitter.gap]
    cuts = np.concatenate([[low], cuts[high - cuts > terms * fitter.gap], [high]])
    widths = np.diff(cuts)
    x = cuts[:-1, None] + widths[:, None] * (1 + legendre.gauss(terms)[0]) / 2
    values = function(wrapped(x, edges[0])).reshape(*x.shape, -1)
    moved = Piecewise(cuts, legendre.from_gauss(terms) @ values)
    points = fitter.nodes(cuts[:-1], cuts[1:]).reshape(-1, 1)
    levels = np.log2((high - low) * (terms - 1) / np.repeat(widths, terms)).round()
    jumps = np.interp(snapshot.discontinuities, snapshot.function.edges, edges)
    jumps = np.unique(wrapped(jumps, low))
    jumps = jumps[(jumps > low) & (jumps < high)]
    return Snapshot(moved, points, moved(points), levels.astype(np.int64), jumps)


@dataclass(frozen=True, eq=False)
class Trajectory(Mapping[float, Snapshot]):
    """The snapshots by kept time, in order. One within a polynomial is made when it is asked for.

    Attributes:
        polynomials: In order. With dense output there is one for every step.
    """

    snapshots: Mapping[float, Snapshot] = field(default_factory=dict)
    polynomials: tuple[TimePolynomial, ...] = ()

    def __getitem__(self, t: float) -> Snapshot:
        if t not in self:
            raise KeyError(t)
        return self.at(t)

    def __contains__(self, t: object) -> bool:
        return t in self._kept

    def __iter__(self) -> Iterator[float]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def at(self, t: float) -> Snapshot:
        """Return u at a kept time, or at any time that a polynomial covers."""
        if t in self.snapshots:
            return self.snapshots[t]
        return self.polynomials[bisect_left(self._ends, t)].at(t)

    def evaluate(
        self, functional: Functional, x: FloatArray, rows: IntArray, times: FloatArray
    ) -> FloatArray:
        """Return the `functional` of u at each pair of a point x[row] and a time, as for `at`."""
        single = np.array(sorted(self.snapshots))
        # Snapshots are numbered −1, −2, ... and polynomials 0, 1, ...
        owners = np.where(
            np.isin(times, single),
            -1 - np.searchsorted(single, times),
            np.searchsorted(self._ends, times),
        )
        order, parts = np.argsort(owners, kind="stable"), []
        for pairs in np.split(order, 1 + np.flatnonzero(np.diff(owners[order]))):
            if (owner := owners[pairs[0]]) < 0:
                function = self.snapshots[single[-1 - owner]].function
                parts.append(functional(function, x[rows[pairs]]))
            else:
                polynomial = self.polynomials[owner]
                parts.append(polynomial.evaluate(functional, x, rows[pairs], times[pairs]))
        return np.concatenate(parts)[np.argsort(order)]

    def extended(
        self, snapshots: Mapping[float, Snapshot], *polynomials: TimePolynomial
    ) -> "Trajectory":
        """Return it with further or other snapshots, and with later polynomials."""
        return Trajectory({**self.snapshots, **snapshots}, (*self.polynomials, *polynomials))

    def keeping(self, times: FloatArray) -> "Trajectory":
        """Return it with only these of its kept times, and no polynomial after the last of them."""
        snapshots = {t: self.snapshots[t] for t in times.tolist() if t in self.snapshots}
        polynomials = (
            replace(polynomial, kept=np.intersect1d(polynomial.kept, times))
            for polynomial in self.polynomials
            if polynomial.times[0] <= times.max()
        )
        return Trajectory(snapshots, tuple(polynomials))

    def sample_times(self) -> list[float]:
        """Return the first kept time after 0, and one in each step that has any."""
        inner = [polynomial.kept for polynomial in self.polynomials if len(polynomial.kept)]
        middles = (float(kept[len(kept) // 2]) for kept in inner)
        return sorted({*self.snapshots, *middles, *(float(kept[0]) for kept in inner[:1])})

    @cached_property
    def size(self) -> float:
        """The largest |u| at the nodes, in the steps that have kept times."""
        within = (polynomial.snapshot for polynomial in self.polynomials if len(polynomial.kept))
        return max(float(np.abs(own.values).max()) for own in (*self.snapshots.values(), *within))

    @cached_property
    def _kept(self) -> dict[float, None]:
        within = (t for polynomial in self.polynomials for t in polynomial.kept.tolist())
        return dict.fromkeys(sorted({*self.snapshots, *within}))

    @cached_property
    def _ends(self) -> list[float]:
        return [float(polynomial.times[-1]) for polynomial in self.polynomials]
