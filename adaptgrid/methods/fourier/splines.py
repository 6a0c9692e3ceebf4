"""A trigonometric polynomial as a cardinal B-spline of high order, which is quick to evaluate.

This is the nonuniform fast Fourier transform of Beylkin (1995): divide the spectrum by that of the
B-spline, and transform it back on a finer grid. The result is a piecewise polynomial like those of
the other grids, and is stored and drawn as they are.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.methods.fourier import spectrum as spectra
from adaptgrid.methods.fourier.cell import Cell
from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import Arrays, ComplexArray, FloatArray, IntArray

# A higher order needs less oversampling, but a point costs its d-th power to evaluate.
_ORDER = 12

# The knots per node that are tried in turn. The last brings a resolved function to round-off.
_OVERSAMPLING = np.array([1.0, 1.2, 1.5, 2.0, 3.0, 4.0])

# A cell of less than this share of the spacing would lose its derivative to round-off, so its
# neighbour is continued instead.
_SLIVER = 1e-3


def spline_of(
    spectrum: ComplexArray,
    shape: tuple[int, ...],
    cell: Cell,
    offset: float,
    box: FloatArray,
    tol: float,
) -> Piecewise | TensorInterpolant:
    """Return the function on `box`, to within `tol`.

    The first node of the grid lies `offset` spacings from the origin of `cell`.
    """
    table = _coefficients(spectrum, shape, tol)
    dim, knots = len(shape), table.shape[:-1]
    cells = []
    for axis, (low, high) in enumerate(box):
        first = cell.origin[axis] + offset * cell.lengths[axis] / shape[axis]
        cells.append(own := _Cells.of(first, cell.lengths[axis] / knots[axis], low, high))
        table = table.take(own.knots, axis, mode="wrap")
    edges, stencils = [own.edges for own in cells], [own.stencils for own in cells]
    if dim > 1:
        return TensorInterpolant(table, edges, stencils, [own.shapes for own in cells])
    windows = table.T.take(stencils[0], axis=1)
    coefficients = (windows.reshape(-1, _ORDER) @ _b_splines().T).reshape(windows.shape)
    coefficients[:, [0, -1]] = np.einsum("eij,mej->mei", cells[0].ends, windows[:, [0, -1]])
    return Piecewise(edges[0], np.ascontiguousarray(coefficients.transpose(1, 2, 0)))


@dataclass(frozen=True, eq=False)
class CircleSpline:
    """The same on a whole circle, left as B-splines: quicker to build where few points are asked.

    Attributes:
        first: The place of the first knot.
    """

    coefficients: FloatArray
    first: float
    period: float

    @classmethod
    def of(
        cls, spectrum: ComplexArray, shape: tuple[int, ...], cell: Cell, offset: float, tol: float
    ) -> "CircleSpline":
        first = cell.origin[0] + offset * cell.lengths[0] / shape[0]
        return cls(_coefficients(spectrum, shape, tol), first, cell.lengths[0])

    def __call__(self, x: FloatArray) -> FloatArray:
        return self._sum(x, _b_splines())

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        scale = 2 * len(self.coefficients) / self.period
        return self._sum(x, scale * np.asarray(np.polynomial.legendre.legder(_b_splines()), float))

    def mixed(self, matrix: FloatArray) -> "CircleSpline":
        return CircleSpline(self.coefficients @ matrix, self.first, self.period)

    def arrays(self) -> Arrays:
        return {"coefficients": self.coefficients, "circle": np.array([self.first, self.period])}

    def _sum(self, x: FloatArray, shapes: FloatArray) -> FloatArray:
        places = (x[:, 0] - self.first) * (len(self.coefficients) / self.period)
        cells = np.floor(places)
        weights = legendre.vandermonde(2 * (places - cells) - 1, len(shapes)) @ shapes
        knots = cells.astype(np.int64)[:, None] + np.arange(1 - _ORDER // 2, 1 + _ORDER // 2)
        return np.asarray(weights[:, None] @ self.coefficients.take(knots, 0, mode="wrap"))[:, 0]


def _coefficients(spectrum: ComplexArray, shape: tuple[int, ...], tol: float) -> FloatArray:
    """Return those of the B-splines, with an axis for each dimension and one for the columns."""
    knots = _knot_counts(spectrum, shape, tol)
    for axis, count in enumerate(knots):
        factors = np.sinc(spectra.modes(shape, axis) / count) ** -_ORDER
        spectrum = spectrum * spectra.along(factors, axis, len(shape))
    table = spectra.inverse(spectra.resized(spectrum, shape, knots), knots)
    return np.ascontiguousarray(table).reshape(*knots, -1)


def _knot_counts(spectrum: ComplexArray, shape: tuple[int, ...], tol: float) -> tuple[int, ...]:
    """Return the fewest knots along each axis at which the aliases of the modes are within tol."""
    counts = []
    for count, tail in zip(shape, spectra.tail_sums(np.abs(spectrum)), strict=True):
        errors = _aliases(count) @ tail[1:]
        choice = np.count_nonzero(errors[:-1] > tol / len(shape))
        counts.append(spectra.fast_size(count * _OVERSAMPLING[choice]))
    return tuple(counts)


@lru_cache(maxsize=8)
def _aliases(count: int) -> FloatArray:
    """Return, for each oversampling, the weights on a tail's entries in the sum of its aliases."""
    shares = np.arange(count // 2 + 1) / (count * _OVERSAMPLING[:, None])
    return np.asarray(2 * np.diff((shares / (1 - shares)) ** _ORDER))


@dataclass(frozen=True, eq=False)
class _Cells:
    """The cells of a spline on an interval, and the numbers of the `knots` that count there.

    Attributes:
        ends: The B-splines on the first and on the last cell, which the interval cuts short.
    """

    knots: IntArray
    edges: FloatArray
    ends: FloatArray

    @classmethod
    def of(cls, first: float, spacing: float, low: float, high: float) -> "_Cells":
        start = math.floor((low - first) / spacing + _SLIVER)
        stop = max(math.ceil((high - first) / spacing - _SLIVER), start + 1)
        edges = first + spacing * np.arange(start, stop + 1)
        corners = edges[[0, -2], None]
        edges[[0, -1]] = low, high
        lows, highs = edges[[0, -2], None], edges[[1, -1], None]
        x = lows + (highs - lows) * (1 + legendre.gauss(_ORDER)[0]) / 2
        values = legendre.vandermonde(2 * (x - corners) / spacing - 1, _ORDER) @ _b_splines()
        knots = np.arange(start + 1 - _ORDER // 2, stop + _ORDER // 2)
        return cls(knots, edges, legendre.from_gauss(_ORDER) @ values)

    @property
    def stencils(self) -> IntArray:
        return np.arange(len(self.edges) - 1)[:, None] + np.arange(_ORDER)

    @property
    def shapes(self) -> FloatArray:
        """The B-splines on each cell."""
        shapes = np.tile(_b_splines(), (len(self.edges) - 1, 1, 1))
        shapes[[0, -1]] = self.ends
        return shapes


@cache
def _b_splines() -> FloatArray:
    """Return the Legendre coefficients, (terms, splines), of the B-splines that live on a cell."""
    z = (1 + legendre.gauss(_ORDER)[0][:, None]) / 2
    values = np.ones((_ORDER, 1))
    for degree in range(1, _ORDER):  # The recurrence of Cox and de Boor.
        padded, at = np.pad(values, ((0, 0), (1, 1))), z + degree - np.arange(degree + 1)
        values = (at * padded[:, :-1] + (degree + 1 - at) * padded[:, 1:]) / degree
    return np.asarray(legendre.from_gauss(_ORDER) @ values)
