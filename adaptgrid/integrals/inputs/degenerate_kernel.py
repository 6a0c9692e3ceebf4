"""∫ K(x, y) v(y) dy over a box for a smooth K, by the degenerate kernel method.

K is interpolated by polynomials at a tensor grid of Gauss nodes in x and another in y. The
integrals of v against the second grid's Lagrange polynomials are exact, on a sparse grid too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.inputs.moments import basis_moments
from adaptgrid.integrals.jumps.grid_transfer import Skyline, Transfer
from adaptgrid.numerics import legendre
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import scattered, tensor_points
from adaptgrid.numerics.types import FloatArray, IntArray, Sampler

# The degrees that K needs are read off so many lines along each axis, scattered over the box.
_LINES = 64

# The Gauss nodes on each line, which bounds the degree.
_LINE_NODES = 192

# Errors, as shares of the largest |K|, with the most values of K that each is worth: up to 320 MB.
_BUDGETS = ((1e-12, 1e6), (1e-10, 4e6), (1e-8, 2e7), (1e-7, 3e7), (1e-6, 4e7), (1e-5, 4e7))

# The interpolant is checked at all pairs of so many points.
_CHECKS = 256

# The values of K that are computed at a time: 8 MB.
_BATCH = 2**20

# The most values of K that are kept for nodes in the margins: 320 MB.
_MOST_KEPT = 4e7


@dataclass(frozen=True, eq=False)
class SmoothWeight:
    """K at the two grids.

    Attributes:
        counts: Shape (2, d): the nodes along each axis, in x and in y.
        table: K, with a row for each node in x and a column for each in y.
        error: The largest error of the interpolant, as a share of the largest |K|.
    """

    function: Callback
    box: FloatArray
    counts: IntArray
    table: FloatArray
    error: float

    @classmethod
    def of(cls, function: Callback, box: FloatArray) -> "SmoothWeight":
        """Return the most accurate interpolant that is affordable, or one of infinite error."""
        tails = _coefficient_tails(function, box)
        for tolerance, budget in _BUDGETS:
            counts = np.maximum((tails > tolerance).sum(axis=1), 1).reshape(2, -1)
            if counts.prod(dtype=float) <= budget and counts.max() < _LINE_NODES - 2:
                break
        else:
            return cls(function, box, counts, np.empty((0, 0)), np.inf)
        table = np.vstack(list(_rows(function, _grid(box, counts[0]), _grid(box, counts[1]))))
        x, y = np.hsplit(scattered(np.vstack([box, box]), _CHECKS), 2)
        left, right = _lagrange_products(box, counts[0], x), _lagrange_products(box, counts[1], y)
        misfit = np.abs(left @ table @ right.T - np.vstack(list(_rows(function, x, y)))).max()
        return cls(function, box, counts, table, float(misfit / (np.abs(table).max() or 1.0)))

    @property
    def norm(self) -> float:
        """The largest integral of |K| over y."""
        rules = (legendre.gauss(count)[1] / 2 for count in self.counts[1])
        shares = reduce(np.multiply.outer, rules).ravel()
        return float(np.diff(self.box).prod() * max(np.abs(row) @ shares for row in self.table))

    def factors(self, grid: int, points: FloatArray) -> list[FloatArray]:
        """Return for each axis the Lagrange polynomials of grid 0 (x) or 1 (y) at the points."""
        return [
            _lagrange(*axis) for axis in zip(self.box, self.counts[grid], points.T, strict=True)
        ]

    def beyond(self, x: FloatArray) -> Sampler:
        """Return the map from moments to integrals at points that the grid in x does not reach."""
        y = _grid(self.box, self.counts[1])
        kept = list(_rows(self.function, x, y)) if len(x) * len(y) <= _MOST_KEPT else None
        return lambda moments: np.vstack([r @ moments for r in kept or _rows(self.function, x, y)])


class DegenerateKernel:
    """The map from a mesh's coefficients to the integrals at the nodes `rows`."""

    def __init__(self, weight: SmoothWeight, mesh: ProductMesh, rows: IntArray) -> None:
        self._weight, self._inside, box = weight, mesh.inside[rows], weight.box
        into, back = [], []
        for basis, ends, (in_x, in_y) in zip(mesh.bases, box, weight.counts.T, strict=True):
            into.append(Skyline.full(basis_moments(basis, ends, in_y) @ legendre.from_gauss(in_y)))
            back.append(Skyline.full(_lagrange(ends, in_x, basis.nodes.clip(*ends))))
        self._into = Transfer.of(mesh.indices, into)
        self._back = Transfer.of(mesh.indices[rows[self._inside]], back)
        self._beyond, self.norm = weight.beyond(mesh.points[rows[~self._inside]]), weight.norm

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        columns = np.ascontiguousarray(coefficients.T)
        moments = np.column_stack([self._into.spread(column).ravel() for column in columns])
        result = np.empty((len(self._inside), len(columns)))
        tables = (self._weight.table @ moments).T
        result[self._inside] = np.column_stack([self._back.collect(table) for table in tables])
        if not self._inside.all():
            result[~self._inside] = self._beyond(moments)
        return result


def _coefficient_tails(function: Callback, box: FloatArray) -> FloatArray:
    """Return for each axis of x, then of y, the largest coefficient of K from each degree on."""
    both, dim = np.vstack([box, box]), len(box)
    starts = scattered(both, _LINES)
    # Half of the lines cross the diagonal, where a kink or a narrow ridge is most likely.
    starts[::2, dim:] = starts[::2, :dim]
    sizes, largest = [], 1e-300
    for axis, ends in enumerate(both):
        pairs = np.repeat(starts, _LINE_NODES, axis=0)
        pairs[:, axis] = np.tile(_grid(ends[None], [_LINE_NODES])[:, 0], _LINES)
        values = function(pairs[:, :dim], None, pairs[:, dim:]).reshape(_LINES, -1)
        sizes.append(np.abs(values @ legendre.from_gauss(_LINE_NODES).T).max(axis=0))
        largest = max(largest, float(np.abs(values).max()))
    return np.maximum.accumulate(np.array(sizes)[:, ::-1], axis=1)[:, ::-1] / largest


def _rows(function: Callback, x: FloatArray, y: FloatArray) -> Iterator[FloatArray]:
    """Yield K between all the x and all the y, some rows at a time."""
    step = math.ceil(_BATCH / len(y))
    for start in range(0, len(x), step):
        part = x[start : start + step]
        pairs = np.repeat(part, len(y), axis=0), np.tile(y, (len(part), 1))
        yield function(pairs[0], None, pairs[1]).reshape(len(part), -1)


def _grid(box: FloatArray, counts: Sequence[int] | IntArray) -> FloatArray:
    axes = [
        low + (high - low) * (1 + legendre.gauss(count)[0]) / 2
        for (low, high), count in zip(box, counts, strict=True)
    ]
    return tensor_points(axes)


def _lagrange(ends: FloatArray, count: int, x: FloatArray) -> FloatArray:
    """Return the Lagrange polynomials of an axis's Gauss nodes (columns) at x (rows)."""
    z = 2 * (x - ends[0]) / (ends[1] - ends[0]) - 1
    return np.asarray(legendre.vandermonde(z, count) @ legendre.from_gauss(count))


def _lagrange_products(box: FloatArray, counts: IntArray, x: FloatArray) -> FloatArray:
    factors = (_lagrange(*axis) for axis in zip(box, counts, x.T, strict=True))
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), -1), factors)
