"""Piecewise Lagrange interpolation along an axis, and on products of axes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.core import legendre
from adaptgrid.core.types import Arrays, FloatArray, IntArray
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Falloff, Region

# Given values stand for an exact function, so they are interpolated better than the solution is.
_GIVEN_ORDER = 5
_GIVEN_CELLS = 64
_MAX_STRETCH = 0.25  # the most that a cell outside the domain is wider than the one before it


def piecewise_lagrange(nodes: FloatArray, order: int) -> tuple[FloatArray, IntArray]:
    """Return the cells' edges, and for each cell the `order` + 1 nearest nodes."""
    if order % 2:
        edges = nodes
        first = np.arange(len(nodes) - 1) - order // 2
    else:  # An odd number of nodes is centred on a node, and changes halfway to the next.
        edges = np.concatenate([nodes[:1], nodes[:-1] + np.diff(nodes) / 2, nodes[-1:]])
        first = np.arange(len(nodes)) - order // 2
    return edges, np.clip(first, 0, len(nodes) - order - 1)[:, None] + np.arange(order + 1)


def margin_nodes(
    region: Region, axis: int, inner: FloatArray, order: int
) -> tuple[FloatArray, FloatArray]:
    """Return the nodes below and above `inner` that cover the margins of an axis."""
    spacings = np.array([inner[1] - inner[0], inner[-1] - inner[-2]])
    if region.broken and region.dim == 1:
        spacings = np.minimum(spacings, (inner[-1] - inner[0]) / _GIVEN_CELLS)
    sides = []
    for falloff, spacing in zip(region.margins[axis], spacings, strict=True):
        distances = _stretched(falloff, spacing, order) if falloff.reach else np.empty(0)
        if region.broken and falloff.reach:
            # Given values may be undefined beyond the reach, so the last node stands on it.
            count = max(order, _GIVEN_ORDER)
            if len(distances) < count:
                distances = np.arange(1.0, count + 1)
            reach = max(falloff.reach, 1024 * region.gap(axis))
            distances = np.append(region.gap(axis), distances * (reach / distances[-1]))
        sides.append(distances)
    return inner[0] - sides[0][::-1], inner[-1] + sides[1]


def _stretched(falloff: Falloff, spacing: float, order: int) -> FloatArray:
    """Return distances up to the reach, spaced so that error times weight dies away outwards."""
    stretch = np.log1p(_MAX_STRETCH)
    count = int(np.log1p(_MAX_STRETCH * falloff.reach / spacing) / stretch) + 2
    widest = spacing / _MAX_STRETCH * np.expm1(stretch * np.arange(count + 1))
    marks = np.union1d(widest, falloff.distances)
    # Cells per unit length, integrated to cells so far, and inverted.
    by_weight = falloff(marks) ** (1 / (order + 2)) / spacing
    density = np.maximum(by_weight, 1 / (spacing + _MAX_STRETCH * marks))
    for _ in range(count):  # Where the weight drops abruptly, the cells still widen gradually.
        gradual = 1 / (1 / density[:-1] + _MAX_STRETCH * np.diff(marks))
        if (density[1:] >= gradual).all():
            break
        density[1:] = np.maximum(density[1:], gradual)
    cells = np.append(0.0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(marks)))
    needed = np.ceil(np.interp(falloff.reach, marks, cells))
    return np.interp(np.arange(1, min(needed, np.floor(cells[-1])) + 1), cells, marks)


def axis_basis(
    below: FloatArray, inner: FloatArray, above: FloatArray, order: int, *, broken: bool
) -> Basis:
    """Return the basis on all three stretches of nodes; if `broken`, no stencil crosses a face."""
    nodes = np.concatenate([below, inner, above])
    if not broken:
        return Basis.lagrange(nodes, *piecewise_lagrange(nodes, order))
    outer = max(order, _GIVEN_ORDER)
    # The faces belong to the inside, and cells are open at their upper ends.
    faces = inner[0], np.nextafter(inner[-1], np.inf)
    pieces = []
    for stretch, degree, ends in (
        (below, outer, (None, faces[0])),
        (inner, order, faces),
        (above, outer, (faces[1], None)),
    ):
        if len(stretch):
            edges, stencils = piecewise_lagrange(stretch, degree)
            start, stop = (edges[k] if ends[k] is None else ends[k] for k in (0, -1))
            pieces.append(Basis.lagrange(stretch, np.r_[start, edges[1:-1], stop], stencils))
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

    @classmethod
    def on(cls, bases: Sequence[Basis], values: FloatArray) -> "TensorInterpolant":
        stencils, shapes = zip(*(basis.by_cell() for basis in bases), strict=True)
        table = values.reshape(*(len(basis.nodes) for basis in bases), -1)
        return cls(table, [basis.edges for basis in bases], stencils, shapes)

    def __call__(self, x: FloatArray) -> FloatArray:
        touched = self.values.shape[-1] * np.prod([s.shape[1] for s in self.stencils])
        size = max(1, 2**21 // int(touched))
        blocks = [self._block(x[start : start + size]) for start in range(0, len(x), size)]
        return np.concatenate([np.empty((0, self.values.shape[-1])), *blocks])

    def _block(self, x: FloatArray) -> FloatArray:
        flat = np.zeros((len(x), 1), dtype=np.int64)
        factors = []
        for axis, edges in enumerate(self.edges):
            cell = np.clip(np.searchsorted(edges, x[:, axis], side="right") - 1, 0, len(edges) - 2)
            z = np.clip(2 * (x[:, axis] - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1, -1, 1)
            shapes = self.shapes[axis][cell]
            factors.append(
                np.einsum("nk,nks->ns", legendre.vandermonde(z, shapes.shape[1]), shapes)
            )
            flat = flat[:, :, None] * self.values.shape[axis] + self.stencils[axis][cell][:, None]
            flat = flat.reshape(len(x), -1)
        values = self.values.reshape(-1, self.values.shape[-1])[flat]
        for factor in factors:
            values = np.einsum("ns,nsr->nr", factor, values.reshape(*factor.shape, -1))
        return values

    def arrays(self) -> Arrays:
        arrays: Arrays = {"values": self.values}
        for k, edges in enumerate(self.edges):
            arrays[f"edges{k}"], arrays[f"stencils{k}"] = edges, self.stencils[k]
            arrays[f"shapes{k}"] = self.shapes[k]
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "TensorInterpolant":
        values = arrays["values"]
        edges, stencils, shapes = (
            [arrays[f"{name}{k}"] for k in range(values.ndim - 1)]
            for name in ("edges", "stencils", "shapes")
        )
        for size, edge, stencil, shape in zip(values.shape, edges, stencils, shapes, strict=False):
            cells, terms, width = shape.shape
            fits = edge.shape == (cells + 1,) and stencil.shape == (cells, width)
            if not fits or terms > legendre.MAX_TERMS or stencil.min() < 0 or stencil.max() >= size:
                raise ValueError("the stencils do not match the values")
        return cls(values, edges, stencils, shapes)
