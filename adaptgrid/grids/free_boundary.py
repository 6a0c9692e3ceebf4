"""Where contact with an obstacle ends on a line, from the gap u − h.

The gap grows like a power α ≤ 2 of the distance from that place, and errors hide its first part.
So it is found by Aitken's extrapolation from where the gap passes three levels in the ratio 4.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray, Sampler

# Where the gap is sampled in each half of a cell: evenly, and ever nearer to the edge, since a wide
# cell may end right at the boundary.
_HALF = np.append(np.geomspace(1e-6, 1 / 64, 10), (np.arange(8) + 1 / 2) / 16)

# The lowest level is this many times the error in contact, which shows as a gap below 0.
_NOISE_RATIO = 8

# It is at least this share of |u|.
_LEAST_SHARE = 1e-10

# The distances between the levels grow by 4^(1/α) ≥ 2, and by about 1 where u only tends to h, as
# in a common tail. This lies between.
_LEAST_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class FreeBoundary:
    """The `places` at increasing `times`, one time after another, with `counts` for each."""

    times: FloatArray
    counts: IntArray
    places: FloatArray

    @classmethod
    def of(
        cls, kept: Trajectory, obstacle: Callable[[float, FloatArray], FloatArray], error: float
    ) -> "FreeBoundary":
        """Return it at the kept times, and at the end and the middle of each polynomial.

        `error` is that of u beside the boundary, if it is known, and otherwise 0.
        """
        spans = [polynomial.times[[0, -1]] for polynomial in kept.polynomials]
        times = np.unique([*kept, *(t for span in spans for t in (span.mean(), span[1]))])
        found = [_located(kept.at(t), partial(obstacle, t), error) for t in times.tolist()]
        return cls(times, np.array([len(own) for own in found]), np.concatenate(found))

    def at(self, t: float) -> FloatArray:
        """Return the places. Between two times they move linearly, if their number is the same."""
        pair = (np.searchsorted(self.times, t) - np.array([1, 0])).clip(0, len(self.times) - 1)
        (start, end), ends = self.times[pair], np.cumsum(self.counts)
        before, after = (self.places[ends[k] - self.counts[k] : ends[k]] for k in pair)
        if not start < t < end:
            return after.copy()
        share = (t - start) / (end - start)
        if len(before) != len(after):
            return (before if share < 1 / 2 else after).copy()
        return np.asarray(before + share * (after - before))


def _located(snapshot: Snapshot, obstacle: Sampler, error: float) -> FloatArray:
    assert isinstance(snapshot.function, Piecewise)
    edges, shares = snapshot.function.edges, np.append(_HALF, 1 - _HALF[::-1])
    x = (edges[:-1, None] + np.diff(edges)[:, None] * shares).ravel()
    u = snapshot.function(x[:, None])
    places = []
    for gap, size in zip((u - obstacle(x[:, None])).T, np.abs(u).max(axis=0), strict=True):
        level = max(_NOISE_RATIO * max(-gap.min(), error), _LEAST_SHARE * size, 1e-300)
        roots = np.sqrt(gap.clip(0.0, 1e100 * level) / level)
        places += [*_rising(x, roots), *_rising(x[::-1], roots[::-1])]
    return np.unique(np.clip(places, edges[0], edges[-1])).astype(float)


def _rising(x: FloatArray, roots: FloatArray) -> Iterator[float]:
    """Yield the places from which `roots`, which is √(gap / level), rises along x."""
    for start in np.flatnonzero((roots[:-1] <= 1) & (roots[1:] > 1)):
        ahead = roots[start + 1 :]
        ends = start + 1 + np.array([np.argmax(ahead > root) for root in (1, 2, 4)])
        if roots[ends[2]] <= 4 or roots[start + 1 : ends[2] + 1].min() <= 1:
            continue
        shares = ([1, 2, 4] - roots[ends - 1]) / (roots[ends] - roots[ends - 1])
        first, second, third = x[ends - 1] + shares * (x[ends] - x[ends - 1])
        if abs(third - second) >= _LEAST_GROWTH * abs(second - first):
            bend = third - 2 * second + first
            yield float(first - (second - first) ** 2 / bend if bend else first)
