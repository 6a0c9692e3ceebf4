"""Between curved patches and a lattice of B-splines, as in the smooth particle mesh Ewald method.

`collect` projects a spline on the polynomials of each patch, in the L² sense of the reference
square. `spread` is its transpose, and integrates against the splines. So a symmetric kernel on the
lattice gives a symmetric operator on the mesh, which keeps mass to round-off.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import convolution_matrix
from scipy.special import roots_legendre

from adaptgrid.methods.cut_cells.mesh import CutCellMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler

# A rule on a patch has this many points for each lattice spacing that the patch spans, besides
# half of the patch's order. Its own ripple then lies well above the lattice's highest wave number.
_POINTS_PER_SPACING = 1.25

# The sizes of rules are rounded up to powers of this, so that patches can be taken in few groups.
_SIZE_RATIO = 1.25


@dataclass(frozen=True, eq=False)
class Lattice:
    """The knots origin + spacing · (i, j), in unit coordinates, of B-splines of an even `order`."""

    origin: FloatArray
    spacing: FloatArray
    shape: tuple[int, int]
    order: int

    def splines(self, x: FloatArray, axis: int) -> tuple[IntArray, FloatArray]:
        """Return the first spline that is not 0 at each coordinate, and the values from it on."""
        places = np.clip((x - self.origin[axis]) / self.spacing[axis], 0.0, None)
        first = np.minimum(places.astype(np.int64), self.shape[axis] - self.order)
        table = legendre.vandermonde(2 * (places - first) - 1, self.order)
        return first, table @ _spline_series(self.order)

    def evaluator(self, points: FloatArray, stencils: Sequence[FloatArray]) -> Sampler:
        """Return the map from a spline's coefficients to its values at the points.

        The coefficients are first convolved along each axis with a stencil of odd length.
        """
        factors = []
        for axis, stencil in enumerate(stencils):
            first, values = self.splines(points[:, axis], axis)
            values = values @ convolution_matrix(stencil, self.order).T
            first = (first - len(stencil) // 2).clip(0, self.shape[axis] - values.shape[1])
            factors.append(_point_factors(first, values))
        return lambda table: _collect(table, *factors[0], *factors[1])


@cache
def _spline_series(order: int) -> FloatArray:
    """Return the Legendre series (columns) of the splines on one interval, by de Boor's rule."""
    t, values = (1 + legendre.gauss(order)[0][:, None]) / 2, np.ones((order, 1))
    for degree in range(1, order):
        padded, k = np.pad(values, ((0, 0), (1, 1))), np.arange(degree + 1)
        values = ((t + degree - k) * padded[:, :-1] + (k + 1 - t) * padded[:, 1:]) / degree
    return legendre.from_gauss(order) @ values


@cache
def _projection(order: int, count: int) -> tuple[FloatArray, FloatArray]:
    """Return `count` Gauss nodes of [0, 1], and the matrix that projects on `order` of them."""
    z, weights = roots_legendre(count)
    coarse = legendre.vandermonde(legendre.gauss(order)[0], order) * (np.arange(order) + 0.5)
    return (1 + z) / 2, coarse @ legendre.vandermonde(z, order).T * weights


def _rule_sizes(spacings: FloatArray, order: int) -> IntArray:
    wanted = np.maximum((_POINTS_PER_SPACING * spacings + order / 2) / order, 1.0)
    powers = np.ceil(np.log(wanted) / np.log(_SIZE_RATIO))
    return np.asarray(np.ceil(order * _SIZE_RATIO**powers), np.int64)


class SplineTransfer:
    """The two maps between the nodes of the `chosen` patches and a lattice."""

    def __init__(self, mesh: CutCellMesh, chosen: BoolArray, lattice: Lattice) -> None:
        self._lattice, self._count, order = lattice, len(mesh.points), mesh.grid.order
        patches, shapes = mesh.patches, mesh.partition.trapezoids
        base, flat = shapes.base[patches.trapezoid], shapes.rectangular[patches.trapezoid]
        nodes = np.arange(self._count).reshape(-1, order, order)

        straight = chosen & flat
        swapped, boxes = (base[straight] == 1)[:, None, None], patches.boxes[straight]
        self._nodes = np.where(swapped, nodes[straight].swapaxes(1, 2), nodes[straight]).ravel()
        self._rectangles = [_interval_factors(boxes[:, k], lattice, k, order) for k in range(2)]

        curved, ends = np.flatnonzero(chosen & ~flat), np.array([0.0, 1.0])
        chords = np.abs(np.diff(patches[curved].place(ends, ends), axis=1))
        along = (chords / lattice.spacing).max(axis=(1, 2, 3), initial=0.0)
        up = patches.sizes[curved, 1] / lattice.spacing[1 - base[curved]]
        sizes = _rule_sizes(np.column_stack([along, up]), order)
        self._groups, points = [], [np.empty((0, 2))]
        for size in np.unique(sizes, axis=0):
            group = curved[(sizes == size).all(axis=1)]
            (first, left), (second, right) = (_projection(order, int(count)) for count in size)
            points.append(patches[group].place(first, second).reshape(-1, 2))
            self._groups.append((nodes[group], left, right))
        self._points = [
            _point_factors(*lattice.splines(x, k)) for k, x in enumerate(np.vstack(points).T)
        ]

    def spread(self, masses: FloatArray) -> FloatArray:
        """Return the integrals against the splines, from values times the nodes' weights."""
        table = np.zeros(self._lattice.shape)
        _spread(masses[self._nodes], *self._rectangles[0], *self._rectangles[1], table)
        if self._groups:
            fine = [(left.T @ masses[nodes] @ right).ravel() for nodes, left, right in self._groups]
            _spread(np.concatenate(fine), *self._points[0], *self._points[1], table)
        return table

    def collect(self, table: FloatArray) -> FloatArray:
        """Return the nodal values of the spline with coefficients `table`; 0 off the patches."""
        values, start = np.zeros(self._count), 0
        values[self._nodes] = _collect(table, *self._rectangles[0], *self._rectangles[1])
        fine = _collect(table, *self._points[0], *self._points[1])
        for nodes, left, right in self._groups:
            stop = start + len(nodes) * left.shape[1] * right.shape[1]
            values[nodes] = left @ fine[start:stop].reshape(len(nodes), left.shape[1], -1) @ right.T
            start = stop
        return values


#: One matrix for each block, as `runs` and `entries`. Row k of `runs` holds the first spline of
#: block k, its first column of `entries`, and its number of splines.
_Factors = tuple[IntArray, FloatArray]


def _point_factors(first: IntArray, values: FloatArray) -> _Factors:
    count, length = values.shape
    runs = [first, length * np.arange(count), np.full(count, length)]
    return np.column_stack(runs), values.reshape(1, -1)


def _interval_factors(intervals: FloatArray, lattice: Lattice, axis: int, order: int) -> _Factors:
    """Return the projections of the splines on the polynomials of each interval."""
    distinct, which = np.unique(intervals[:, 0] + 1j * intervals[:, 1], return_inverse=True)
    low, high = distinct.real, distinct.imag
    first = lattice.splines(low, axis)[0]
    lengths = lattice.splines(high, axis)[0] - first + lattice.order
    starts = np.cumsum(lengths) - lengths
    entries = np.zeros((order, lengths.sum()))
    # These rules cost nothing when the operator is applied, so they are twice as fine.
    sizes = _rule_sizes(2 * (high - low) / lattice.spacing[axis], order)
    for size in np.unique(sizes):
        at, (shares, matrix) = np.flatnonzero(sizes == size), _projection(order, int(size))
        place, values = lattice.splines(low[at, None] + np.outer((high - low)[at], shares), axis)
        columns = ((starts - first)[at, None] + place)[:, :, None] + np.arange(lattice.order)
        for row, weights in zip(entries, matrix, strict=True):
            row += np.bincount(columns.ravel(), (values * weights[:, None]).ravel(), len(row))
    return np.column_stack([first, starts, lengths])[which], entries


@compiled
def _spread(
    blocks: FloatArray,
    runs: IntArray,
    entries: FloatArray,
    other_runs: IntArray,
    other_entries: FloatArray,
    table: FloatArray,
) -> None:
    """Add Aᵀ V B to the table for each square block V, with its two factors A and B."""
    order, line = len(entries), np.empty(table.shape[1])
    for k in range(len(runs)):
        first, start, length = other_runs[k, 0], other_runs[k, 1], other_runs[k, 2]
        for i in range(order):
            line[:length] = 0.0
            for j in range(order):
                value, row = blocks[(k * order + i) * order + j], other_entries[j, start:]
                for n in range(length):
                    line[n] += value * row[n]
            for m in range(runs[k, 2]):
                entry, row = entries[i, runs[k, 1] + m], table[runs[k, 0] + m, first:]
                for n in range(length):
                    row[n] += entry * line[n]


@compiled
def _collect(
    table: FloatArray,
    runs: IntArray,
    entries: FloatArray,
    other_runs: IntArray,
    other_entries: FloatArray,
) -> FloatArray:
    """Apply the transpose of `_spread`."""
    order, line = len(entries), np.empty(table.shape[1])
    blocks = np.empty(len(runs) * order * order)
    for k in range(len(runs)):
        first, start, length = other_runs[k, 0], other_runs[k, 1], other_runs[k, 2]
        for i in range(order):
            line[:length] = 0.0
            for m in range(runs[k, 2]):
                entry, row = entries[i, runs[k, 1] + m], table[runs[k, 0] + m, first:]
                for n in range(length):
                    line[n] += entry * row[n]
            for j in range(order):
                total, row = 0.0, other_entries[j, start:]
                for n in range(length):
                    total += line[n] * row[n]
                blocks[(k * order + i) * order + j] = total
    return blocks
