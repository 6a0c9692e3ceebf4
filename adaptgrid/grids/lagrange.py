"""Piecewise Lagrange interpolation along an axis, and on products of axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.legendre import ALPHA, BETA, MAX_TERMS
from adaptgrid.numerics.piecewise import locate
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray

# Given values stand for an exact function, so they are interpolated to at least this degree.
_GIVEN_ORDER = 5

# For the same reason their cells are at most the width of the domain over this.
_GIVEN_CELLS = 64

# Their nodes span at least this many gaps of round-off, so that they stay distinct.
_LEAST_GAPS = 1024

# A spline is smooth across its cells, so one Gauss rule spans this many of them.
_CELLS_PER_PANEL = 16

# That rule has so many nodes more than cells: it integrates the shortest wave to about 1e-6.
_SPARE_NODES = 4

# A panel is checked this share of its width from its ends, where a jump may lie.
_INSET = 1e-4

# A tensor rule may have this many points, or so many per coefficient. Beyond, it is quasi-random.
_MAX_RULE_POINTS = 2**20
_MAX_POINTS_PER_VALUE = 8

# The most nodes in one margin: half of all that a grid may have.
_MAX_MARGIN = 10_000_000

# The most by which a cell outside the domain is wider than the one before it. Stencils on cells
# that widen faster magnify errors.
_MAX_STRETCH = 0.25

# On a line and in more dimensions: the ratio of a margin's cells to the inner ones that marks a
# fat tail.
_FAT_RATIOS = 1000, 20

# The cells of such a margin are widened until the ratio is down to this.
_WIDENED_RATIOS = 200, 2

# It may have so many cells besides, which a very coarse grid needs to span it.
_FEW_CELLS = 50

# The multiplications that are worth handing to a thread.
_GRAIN = 2**18


def piecewise_lagrange(nodes: FloatArray, order: int) -> tuple[FloatArray, IntArray]:
    """Return the cells' edges, and for each cell the `order` + 1 nearest nodes."""
    if order % 2:
        edges = nodes
        first = np.arange(len(nodes) - 1) - order // 2
    else:  # An odd number of nodes is centred on a node, and changes halfway to the next.
        edges = np.concatenate([nodes[:1], nodes[:-1] + np.diff(nodes) / 2, nodes[-1:]])
        first = np.arange(len(nodes)) - order // 2
    return edges, np.clip(first, 0, len(nodes) - order - 1)[:, None] + np.arange(order + 1)


def lagrange_basis(nodes: FloatArray, edges: FloatArray, order: int, end_order: int) -> Basis:
    """Return the basis whose one-sided stencils, at the ends, have at most the `end_order`.

    `edges` are those of `piecewise_lagrange`, but for the outer two.
    """
    basis, cells = Basis.lagrange(nodes, edges, piecewise_lagrange(nodes, order)[1]), len(edges) - 1
    if end_order == order:
        return basis
    ends, terms, blocks = order // 2, order + 1, []
    for cell in (*range(ends), *range(cells - ends, cells)):
        centred = 2 * min(cell, cells - 1 - cell) + order % 2
        count = max(centred, end_order) + 1
        stencil = np.arange(count) + (0 if 2 * cell < cells else len(nodes) - count)
        own = Basis.lagrange(nodes, edges[cell : cell + 2], stencil[None])
        blocks.append(sparse.eye_array(terms, count) @ own.expansion)
    blocks.insert(ends, basis.expansion[terms * ends : terms * (cells - ends)])
    return Basis(nodes, edges, sparse.vstack(blocks, "csr"))


def lagrange_errors(nodes: FloatArray, order: int, values: FloatArray) -> FloatArray:
    """Return the size of the next term of Newton's form beside each node, along the last axis."""
    if len(nodes) < order + 2:
        return np.zeros(values.shape)
    for k in range(1, order + 2):
        values = np.diff(values) / (nodes[k:] - nodes[:-k])
    stencils = np.lib.stride_tricks.sliding_window_view(nodes[:-1], order + 1)
    middles = (stencils[:, order // 2] + stencils[:, order // 2 + 1]) / 2
    errors = np.abs(values * (middles[:, None] - stencils).prod(axis=1))
    nearest = np.clip(np.arange(len(nodes)) - (order + 1) // 2, 0, len(stencils) - 1)
    return np.asarray(errors[..., nearest])


def margin_nodes(
    region: Region, axis: int, inner: FloatArray, order: int
) -> tuple[FloatArray, FloatArray]:
    """Return the nodes below and above `inner` that cover the margins of an axis."""
    spacings = np.array([inner[1] - inner[0], inner[-1] - inner[-2]])
    if region.broken and region.dim == 1:
        spacings = np.minimum(spacings, (inner[-1] - inner[0]) / _GIVEN_CELLS)
    # The last node sees a constant beyond it. However short the jumps, its error travels inwards
    # from stencil to stencil, so it is kept as far off as the dimension can afford.
    least = 2 + 8 * order // max(region.dim, 2) ** 2
    sides = []
    for falloff, spacing in zip(region.margins[axis], spacings, strict=True):
        distances = np.empty(0)
        if falloff.reach:
            distances = _stretched(falloff, spacing, order, len(inner), region.dim)
        if region.broken and falloff.reach:
            # Given values may be undefined beyond the reach, so the last node stands on it.
            count = max(order, _GIVEN_ORDER)
            if len(distances) < count:
                distances = np.arange(1.0, count + 1)
            reach = max(falloff.reach, _LEAST_GAPS * region.gap(axis))
            distances = np.append(region.gap(axis), distances * (reach / distances[-1]))
        elif 0 < len(distances) < least:
            more = np.arange(1, least + 1 - len(distances))
            distances = np.append(distances, distances[-1] + spacing * more)
        sides.append(distances)
    return inner[0] - sides[0][::-1], inner[-1] + sides[1]


def _stretched(falloff: Falloff, spacing: float, order: int, inner: int, dim: int) -> FloatArray:
    """Return distances up to the reach, spaced so that error times weight dies away outwards."""
    marks, cells = _cells_within(falloff, spacing, 1 / (order + 2))
    # Under a fat tail the weight hardly falls, so the cells have to widen faster than that allows.
    if cells[-1] > _FAT_RATIOS[dim > 1] * inner:
        for power in (1 / 2, 1.0, 2.0):
            marks, cells = _cells_within(falloff, spacing, power)
            if cells[-1] <= _FEW_CELLS + _WIDENED_RATIOS[dim > 1] * inner:
                break
    count = min(np.ceil(np.interp(falloff.reach, marks, cells)), np.floor(cells[-1]))
    if count > _MAX_MARGIN:
        raise InputError(
            f"the kernel reaches {falloff.reach:.3g} beyond the domain, which takes {count:.3g} "
            f"nodes at this spacing; the limit is {_MAX_MARGIN:,}. Use fewer `points`, or an "
            "Adaptive grid."
        )
    return np.interp(np.arange(1, count + 1), cells, marks)


def _cells_within(falloff: Falloff, spacing: float, power: float) -> tuple[FloatArray, FloatArray]:
    """Return distances, and how many cells fit within each if they widen like weight^(−power)."""
    stretch = np.log1p(_MAX_STRETCH)
    count = int(np.log1p(_MAX_STRETCH * falloff.reach / spacing) / stretch) + 2
    widest = spacing / _MAX_STRETCH * np.expm1(stretch * np.arange(count + 1))
    marks = np.union1d(widest, falloff.distances)
    by_weight = falloff(marks) ** power / spacing
    density = np.maximum(by_weight, 1 / (spacing + _MAX_STRETCH * marks))
    for _ in range(count):  # Where the weight drops abruptly, the cells still widen gradually.
        gradual = 1 / (1 / density[:-1] + _MAX_STRETCH * np.diff(marks))
        if (density[1:] >= gradual).all():
            break
        density[1:] = np.maximum(density[1:], gradual)
    return marks, np.append(0.0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(marks)))


def axis_basis(
    below: FloatArray,
    inner: FloatArray,
    above: FloatArray,
    order: int,
    end_order: int,
    *,
    broken: bool,
) -> Basis:
    """Return the basis on all three stretches of nodes; if `broken`, no stencil crosses a face."""
    nodes = np.concatenate([below, inner, above])
    if not broken:
        return lagrange_basis(nodes, piecewise_lagrange(nodes, order)[0], order, end_order)
    outer = max(order, _GIVEN_ORDER)
    # The faces belong to the inside, and cells are open at their upper ends.
    faces = inner[0], np.nextafter(inner[-1], np.inf)
    pieces = []
    for stretch, degrees, ends in (
        (below, (outer, outer), (None, faces[0])),
        (inner, (order, end_order), faces),
        (above, (outer, outer), (faces[1], None)),
    ):
        if len(stretch):
            edges = piecewise_lagrange(stretch, degrees[0])[0]
            start, stop = (edges[k] if ends[k] is None else ends[k] for k in (0, -1))
            pieces.append(lagrange_basis(stretch, np.r_[start, edges[1:-1], stop], *degrees))
    return Basis.joined(pieces)


@dataclass(frozen=True, eq=False)
class TensorInterpolant:
    """A sum of products of one local function per axis.

    Attributes:
        values: Shape (n_0, ..., n_{d−1}, m): the coefficient of every product.
        edges: For each axis, the edges of its cells.
        stencils: For each axis, shape (cells, s): the functions that live on each cell.
        shapes: For each axis, shape (cells, terms, s): their Legendre coefficients.
    """

    values: FloatArray
    edges: Sequence[FloatArray]
    stencils: Sequence[IntArray]
    shapes: Sequence[FloatArray]

    follows_curves: ClassVar[bool] = False

    @classmethod
    def on(cls, bases: Sequence[Basis], values: FloatArray) -> "TensorInterpolant":
        stencils, shapes = zip(*(basis.by_cell() for basis in bases), strict=True)
        table = values.reshape(*(len(basis.nodes) for basis in bases), -1)
        return cls(table, [basis.edges for basis in bases], stencils, shapes)

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the values, of shape (n, m), at points of shape (n, d)."""
        x = np.ascontiguousarray(x, dtype=float)
        if x.ndim != 2 or x.shape[1] != len(self.edges):
            raise ValueError(f"points of shape {x.shape} do not have {len(self.edges)} coordinates")
        out, tables = np.empty((len(x), self.values.shape[-1])), self._tables
        grain = _GRAIN // math.prod(stencil.shape[1] for stencil in self.stencils)
        in_blocks(lambda a, b: _evaluate(*tables, x[a:b], out[a:b]), len(x), grain)
        return out

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the derivative along an axis, within the cells."""
        shapes, widths = list(self.shapes), np.diff(self.edges[axis])[:, None, None]
        shapes[axis] = 2 * np.polynomial.legendre.legder(shapes[axis], axis=1) / widths
        return TensorInterpolant(self.values, self.edges, self.stencils, shapes)(x)

    def on_axes(self, axes: Sequence[FloatArray]) -> FloatArray:
        """Return the values (n, m) at all combinations of the coordinates, one axis at a time."""
        table = self.values
        for x, edges, stencils, shapes in zip(
            axes, self.edges, self.stencils, self.shapes, strict=True
        ):
            cells = np.searchsorted(edges[1:-1], x, side="right")
            z = 2 * (x - edges[cells]) / (edges[cells + 1] - edges[cells]) - 1
            weights = legendre.vandermonde(z.clip(-1, 1), shapes.shape[1])[:, None] @ shapes[cells]
            matrix = np.zeros((len(x), len(table)))
            np.add.at(matrix, (np.arange(len(x))[:, None], stencils[cells]), weights[:, 0])
            # The axis that is done goes last, so the columns end up first.
            table = (table.reshape(len(table), -1).T @ matrix.T).reshape(*table.shape[1:], -1)
        return np.asarray(table.reshape(len(table), -1).T)

    def check_points(self, nodes: FloatArray) -> PointSet:
        if not self._panels:
            return PointSet([np.concatenate([self.rule(nodes).points, nodes])])
        return PointSet([legendre.lobatto_nodes(*own, _INSET).ravel() for own in self._panels])

    def rule(self, nodes: FloatArray) -> PointSet:
        if not self._panels:
            return PointSet.stratified(np.array([edges[[0, -1]] for edges in self.edges]), nodes)
        return PointSet.product(self.axis_rules())

    def axis_rules(self) -> list[tuple[FloatArray, FloatArray]]:
        """Return the nodes and the weights of a Gauss rule along each axis, however many."""
        rules = (legendre.gauss_nodes(*own) for own in self._all_panels)
        return [(x.ravel(), weights.ravel()) for x, weights in rules]

    def integral(self) -> FloatArray:
        table = self.values
        for edges, stencils, shapes in zip(self.edges, self.stencils, self.shapes, strict=True):
            means = np.diff(edges)[:, None] * shapes[:, 0]
            table = np.tensordot(np.bincount(stencils.ravel(), means.ravel(), len(table)), table, 1)
        return table

    @cached_property
    def _panels(self) -> list[tuple[FloatArray, int]]:
        """Those of `_all_panels`, or none if their product has too many points."""
        size = math.prod((len(ends) - 1) * count for ends, count in self._all_panels)
        most = max(_MAX_RULE_POINTS, _MAX_POINTS_PER_VALUE * math.prod(self.values.shape[:-1]))
        return self._all_panels if size <= most else []

    @cached_property
    def _all_panels(self) -> list[tuple[FloatArray, int]]:
        """For each axis, the edges of a rule's panels and its nodes on each."""
        panels = []
        for edges, stencils in zip(self.edges, self.stencils, strict=True):
            cells, width = stencils.shape
            if width > 2 and cells > 1 and (np.diff(stencils, axis=0) == 1).all():  # A spline.
                count = -(-cells // _CELLS_PER_PANEL)
                ends = edges[np.linspace(0, cells, count + 1).round().astype(int)]
                panels.append((ends, -(-cells // count) + _SPARE_NODES))
            else:
                panels.append((edges, width + 1))
        return panels

    @cached_property
    def _tables(self) -> tuple[FloatArray, FloatArray, IntArray, IntArray, IntArray, FloatArray]:
        """The arguments of `_evaluate`: the axes end to end, with one row per edge."""
        starts = np.cumsum([0, *map(len, self.edges)], dtype=np.int64)
        widths = np.array([stencil.shape[1] for stencil in self.stencils], dtype=np.int64)
        stencils = np.zeros((starts[-1], widths.max()), np.int64)
        shapes = np.zeros((starts[-1], max(s.shape[1] for s in self.shapes), widths.max()))
        for axis, (stencil, shape) in enumerate(zip(self.stencils, self.shapes, strict=True)):
            cells = slice(starts[axis], starts[axis + 1] - 1)
            stencils[cells, : widths[axis]] = stencil * math.prod(self.values.shape[axis + 1 : -1])
            shapes[cells, : shape.shape[1], : widths[axis]] = shape
        columns = self.values.reshape(-1, self.values.shape[-1]).T
        edges = np.concatenate(self.edges, dtype=float)
        return np.ascontiguousarray(columns, dtype=float), edges, starts, widths, stencils, shapes

    def mixed(self, matrix: FloatArray) -> "TensorInterpolant":
        return replace(self, values=np.tensordot(self.values, matrix, 1))

    def arrays(self) -> Arrays:
        arrays: Arrays = {"values": self.values}
        for k, edges in enumerate(self.edges):
            arrays[f"edges{k}"], arrays[f"stencils{k}"] = edges, self.stencils[k]
            arrays[f"shapes{k}"] = self.shapes[k]
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "TensorInterpolant":
        values = arrays["values"]
        if values.ndim < 2 or not values.size or values.dtype.kind != "f":
            raise ValueError("the values are not a table of numbers")
        edges, stencils, shapes = (
            [arrays[f"{name}{k}"] for k in range(values.ndim - 1)]
            for name in ("edges", "stencils", "shapes")
        )
        for size, edge, stencil, shape in zip(values.shape, edges, stencils, shapes, strict=False):
            cells, terms, width = shape.shape
            fits = edge.shape == (cells + 1,) and stencil.shape == (cells, width)
            fits = fits and stencil.dtype.kind == "i" and terms <= MAX_TERMS and width <= size
            if not fits or stencil.min() < 0 or stencil.max() >= size:
                raise ValueError("the stencils do not match the values")
        return cls(values, edges, stencils, shapes)


@compiled
def _evaluate(
    columns: FloatArray,
    edges: FloatArray,
    starts: IntArray,
    widths: IntArray,
    stencils: IntArray,
    shapes: FloatArray,
    x: FloatArray,
    out: FloatArray,
) -> None:
    """Multiply out the factors of all axes but the last, and sum along that one."""
    last = x.shape[1] - 1
    size = widths[:last].prod()
    rows, weights, factors = np.empty(size, np.int64), np.empty(size), np.empty(widths.max())
    for i in range(len(x)):
        rows[0], weights[0], count, cell = 0, 1.0, 1, 0
        for axis in range(last + 1):
            cell = starts[axis] + locate(edges[starts[axis] : starts[axis + 1]], x[i, axis])
            z = 2 * (x[i, axis] - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
            z, before, current = min(max(z, -1.0), 1.0), 0.0, 1.0
            factors[:] = 0.0
            for k in range(shapes.shape[1]):
                for s in range(widths[axis]):
                    factors[s] += shapes[cell, k, s] * current
                before, current = current, ALPHA[k] * z * current - BETA[k] * before
            if axis < last:
                # Backwards, so that no entry is overwritten before it has been read.
                for j in range(count - 1, -1, -1):
                    row, weight = rows[j], weights[j]
                    for s in range(widths[axis]):
                        rows[j * widths[axis] + s] = row + stencils[cell, s]
                        weights[j * widths[axis] + s] = weight * factors[s]
                count *= widths[axis]
        for column in range(len(columns)):
            total = 0.0
            for s in range(widths[last]):
                partial, offset = 0.0, stencils[cell, s]
                for j in range(count):
                    partial += weights[j] * columns[column, rows[j] + offset]
                total += factors[s] * partial
            out[i, column] = total
