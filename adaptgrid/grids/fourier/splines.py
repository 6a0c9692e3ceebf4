"""A trigonometric polynomial as a cardinal B-spline of high order, which is quick to evaluate.

This is the nonuniform fast Fourier transform of Beylkin (1995): divide the spectrum by that of the
B-spline, and transform it back on a finer grid. The result is a piecewise polynomial like those of
the other grids, and is stored and drawn as they are.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from adaptgrid.core.types import ComplexArray, FloatArray, IntArray
from adaptgrid.grids import legendre
from adaptgrid.grids.fourier import spectrum as spectra
from adaptgrid.grids.fourier.cell import Cell
from adaptgrid.grids.mesh import Interpolant
from adaptgrid.grids.piecewise import Piecewise
from adaptgrid.grids.tensor.lagrange import TensorInterpolant

Spline = Piecewise | TensorInterpolant

# A higher order needs less oversampling, but a point costs its d-th power to evaluate.
_ORDER = 12

# The knots per node that are tried in turn. The last brings a resolved function to round-off.
_OVERSAMPLING = np.array([1.0, 1.2, 1.5, 2.0, 3.0, 4.0])

# A cell of less than this share of the spacing would lose its derivative to round-off, so its
# neighbour is continued instead.
_SLIVER = 1e-3

# On a line, where they are cheap, so many points per cell find the largest difference.
_POINTS_PER_CELL = 3


def spline_of(
    spectrum: ComplexArray,
    shape: tuple[int, ...],
    cell: Cell,
    offset: float,
    box: FloatArray,
    tol: float,
) -> Spline:
    """Return the function on `box`, to within `tol`.

    The first node of the grid lies `offset` spacings from the origin of `cell`.
    """
    dim, knots = len(shape), _knot_counts(spectrum, shape, tol)
    for axis in range(dim):
        spectrum = spectrum * spectra.along(
            np.sinc(spectra.modes(shape, axis) / knots[axis]) ** -_ORDER, axis, dim
        )
    table = spectra.inverse(spectra.resized(spectrum, shape, knots), knots).reshape(*knots, -1)
    edges, stencils, shapes = [], [], []
    for axis, (low, high) in enumerate(box):
        first = cell.origin[axis] + offset * cell.lengths[axis] / shape[axis]
        used, own_edges, own_shapes = _cells(first, cell.lengths[axis] / knots[axis], low, high)
        table = table.take(used, axis, mode="wrap")
        edges.append(own_edges)
        stencils.append(np.arange(len(own_shapes))[:, None] + np.arange(_ORDER))
        shapes.append(own_shapes)
    if dim > 1:
        return TensorInterpolant(table, edges, stencils, shapes)
    return Piecewise(edges[0], shapes[0] @ sliding_window_view(table, _ORDER, 0).swapaxes(1, 2))


def on_axes(spline: Spline, axes: Sequence[FloatArray]) -> FloatArray:
    """Return the values (n, m) at all combinations of the coordinates, one axis at a time."""
    if isinstance(spline, Piecewise):
        return spline(axes[0])
    table = spline.values
    for x, edges, stencils, shapes in zip(
        axes, spline.edges, spline.stencils, spline.shapes, strict=True
    ):
        cells = np.searchsorted(edges[1:-1], x, side="right")
        z = 2 * (x - edges[cells]) / (edges[cells + 1] - edges[cells]) - 1
        weights = legendre.vandermonde(z, shapes.shape[1])[:, None] @ shapes[cells]
        matrix = np.zeros((len(x), len(table)))
        np.put_along_axis(matrix, stencils[cells], weights[:, 0], axis=1)
        # The axis that is done goes last, so the columns end up first.
        table = (table.reshape(len(table), -1).T @ matrix.T).reshape(*table.shape[1:], -1)
    return table.reshape(len(table), -1).T


def spline_distance(one: Interpolant, other: Interpolant, box: FloatArray) -> FloatArray:
    """Return the largest difference of any column of two splines, at points all over the box."""
    assert isinstance(one, Spline)
    assert isinstance(other, Spline)
    if isinstance(one, Piecewise) or isinstance(other, Piecewise):
        counts = [_POINTS_PER_CELL * max(len(one.edges), len(other.edges))]
    else:
        counts = [max(len(a), len(b)) + 2 for a, b in zip(one.edges, other.edges, strict=True)]
    axes = [np.linspace(low, high, n) for (low, high), n in zip(box, counts, strict=True)]
    return np.asarray(np.abs(on_axes(one, axes) - on_axes(other, axes)).max(axis=1))


def _knot_counts(spectrum: ComplexArray, shape: tuple[int, ...], tol: float) -> tuple[int, ...]:
    """Return the fewest knots along each axis at which the aliases of the modes are within tol."""
    counts = []
    for count, tail in zip(shape, spectra.tail_sums(np.abs(spectrum)), strict=True):
        shares = np.arange(1, len(tail)) / (count * _OVERSAMPLING[:, None])
        errors = 2 * (shares / (1 - shares)) ** _ORDER @ -np.diff(tail[1:], append=0.0)
        choice = np.count_nonzero(errors[:-1] > tol / len(shape))
        counts.append(spectra.fast_size(count * _OVERSAMPLING[choice]))
    return tuple(counts)


def _cells(
    first: float, spacing: float, low: float, high: float
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the knots that count on [low, high], its cells' edges, and the B-splines on each."""
    start = math.floor((low - first) / spacing + _SLIVER)
    stop = max(math.ceil((high - first) / spacing - _SLIVER), start + 1)
    whole = first + spacing * np.arange(start, stop + 1)
    edges = np.concatenate([[low], whole[1:-1], [high]])
    shapes = np.tile(_b_splines(), (stop - start, 1, 1))
    for end in (0, stop - start - 1):
        x = edges[end] + (edges[end + 1] - edges[end]) * (1 + legendre.gauss(_ORDER)[0]) / 2
        values = legendre.vandermonde(2 * (x - whole[end]) / spacing - 1, _ORDER) @ _b_splines()
        shapes[end] = legendre.from_gauss(_ORDER) @ values
    return np.arange(start + 1 - _ORDER // 2, stop + _ORDER // 2), edges, shapes


@cache
def _b_splines() -> FloatArray:
    """Return the Legendre coefficients, (terms, splines), of the B-splines that live on a cell."""
    z = (1 + legendre.gauss(_ORDER)[0][:, None]) / 2
    values = np.ones((_ORDER, 1))
    for degree in range(1, _ORDER):  # The recurrence of Cox and de Boor.
        padded, at = np.pad(values, ((0, 0), (1, 1))), z + degree - np.arange(degree + 1)
        values = (at * padded[:, :-1] + (degree + 1 - at) * padded[:, 1:]) / degree
    return np.asarray(legendre.from_gauss(_ORDER) @ values)
