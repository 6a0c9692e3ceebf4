"""Spectral elements in two and three dimensions: every product of one panel per axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray

# The first panels outside the domain widen by this factor, since they matter less and less.
_MARGIN_RATIO = 3.0


def along(matrix: FloatArray, table: NDArray[Any], axis: int) -> NDArray[Any]:
    """Return a table with the matrix applied along one of its axes."""
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    if after:
        product = matrix @ table.reshape(-1, table.shape[axis], math.prod(after))
    else:
        product = table.reshape(-1, table.shape[axis]) @ matrix.T
    return np.reshape(product, (*before, len(matrix), *after))


@dataclass(frozen=True)
class ProductElements:
    """The grid of a `ProductElementMesh`, with `terms` Lobatto nodes on each panel."""

    terms: int
    max_points: int

    def mesh(self, region: Region) -> "ProductElementMesh":
        edges = []
        for (low, high), margins in zip(region.box, region.margins, strict=True):
            steps = (high - low) / 2 * _MARGIN_RATIO ** np.arange(80)
            below, above = (
                np.append(steps[steps < 2 * margin.reach / _MARGIN_RATIO], margin.reach)
                for margin in margins
            )
            edges.append(np.unique(np.concatenate([low - below, [low, high], high + above])))
        return ProductElementMesh(self, region, edges)

    def restore(self, region: Region, arrays: Arrays) -> "ProductElementMesh":
        edges = [arrays[f"edges{axis}"] for axis in range(region.dim)]
        return ProductElementMesh(self, region, edges, exhausted=bool(arrays["exhausted"]))


class ProductElementMesh(TensorMesh):
    """A tensor mesh whose functions may jump between panels. The faces are among the `edges`.

    A table is an array of shape (m, *shape), with the columns of nodal values first.
    """

    def __init__(
        self,
        grid: ProductElements,
        region: Region,
        edges: Sequence[FloatArray],
        *,
        exhausted: bool = False,
    ) -> None:
        self.grid, self.region, self.edges, self.exhausted = grid, region, edges, exhausted
        self.bases = tuple(self._basis(axis, own) for axis, own in enumerate(edges))
        self.shape, self.order = tuple(len(basis.nodes) for basis in self.bases), grid.terms - 1
        self.within = [
            (basis.nodes >= low) & (basis.nodes <= high)
            for basis, (low, high) in zip(self.bases, region.box, strict=True)
        ]
        self.axes = [basis.nodes[own] for basis, own in zip(self.bases, self.within, strict=True)]
        self.points = tensor_points([basis.nodes for basis in self.bases])
        self.inside = reduce(np.logical_and.outer, self.within).ravel()

    def table(self, values: FloatArray) -> FloatArray:
        return np.ascontiguousarray(values.T).reshape(-1, *self.shape)

    def by_panel(self, table: FloatArray, axis: int) -> FloatArray:
        """Return a table in shape (m, panels, terms, other nodes), for the panels of an axis."""
        shape = len(table), len(self.edges[axis]) - 1, self.grid.terms, -1
        return np.moveaxis(table, axis + 1, 1).reshape(shape)

    def surpluses(self, table: FloatArray, axis: int) -> FloatArray:
        """Return what the two highest degrees along an axis add, as (m, panels, other nodes)."""
        highest = legendre.from_values(legendre.lobatto(self.grid.terms))[-2:]
        return np.asarray(np.abs(highest @ self.by_panel(table, axis)).sum(axis=2))

    def element_surpluses(self, values: FloatArray) -> FloatArray:
        """Return the largest surplus in each element, with one axis of panels per dimension."""
        table, terms, largest = self.table(values), self.grid.terms, []
        for axis in range(self.region.dim):
            others = [
                n for k, size in enumerate(self.shape) if k != axis for n in (size // terms, terms)
            ]
            own = self.surpluses(table, axis).max(axis=0).reshape(-1, *others)
            largest.append(np.moveaxis(own.max(axis=tuple(range(2, own.ndim, 2))), 0, axis))
        return np.asarray(np.max(largest, axis=0))

    def elements_of(self, x: FloatArray) -> tuple[IntArray, ...]:
        """Return for each axis the panels that hold the points."""
        pairs = zip(self.edges, x.T, strict=True)
        return tuple(np.searchsorted(edges[1:-1], own, side="right") for edges, own in pairs)

    def nodes_of(self, elements: IntArray) -> IntArray:
        """Return the nodes of the elements (k, d), in shape (k, terms, …, terms)."""
        nodes, terms = np.zeros(len(elements), dtype=np.int64), self.grid.terms
        for axis, size in enumerate(self.shape):
            own = terms * elements[:, axis, None] + np.arange(terms)
            nodes = size * nodes[..., None] + own.reshape(len(own), *[1] * axis, terms)
        return nodes

    def cut_at(self, places: Sequence[FloatArray]) -> "ProductElementMesh":
        """Return the mesh with further edges on each axis, or else one that is exhausted."""
        edges = []
        for axis, (own, cuts) in enumerate(zip(self.edges, map(np.unique, places), strict=True)):
            panels = np.searchsorted(own[1:-1], cuts, side="right")
            low = np.maximum(own[panels], np.append(-np.inf, cuts)[:-1])
            edges.append(
                np.union1d(own, cuts[self._fitter(axis).clear(cuts, low, own[panels + 1])])
            )
        count = math.prod(self.grid.terms * (len(own) - 1) for own in edges)
        if count == len(self.points) or self.exhausted:
            return self
        if count > self.grid.max_points:
            return ProductElementMesh(self.grid, self.region, self.edges, exhausted=True)
        return ProductElementMesh(self.grid, self.region, edges)

    def values_on(self, other: "ProductElementMesh", values: FloatArray) -> FloatArray:
        """Return the interpolant at the nodes of another mesh."""
        table = self.table(values)
        for axis, (own, new) in enumerate(zip(self.bases, other.bases, strict=True)):
            if not np.array_equal(own.edges, new.edges):
                table = along(own.combine(np.eye(len(own.nodes)))(new.nodes), table, axis + 1)
        return np.ascontiguousarray(table.reshape(len(table), -1).T)

    def snapshot(self, values: FloatArray) -> Snapshot:
        bases, levels = [], np.zeros((), dtype=np.int64)
        for axis, (edges, (low, high)) in enumerate(zip(self.edges, self.region.box, strict=True)):
            bases.append(self._basis(axis, edges[(edges >= low) & (edges <= high)]))
            level = np.log2((high - low) * self.order / np.diff(bases[-1].edges)).round()
            levels = np.maximum.outer(levels, np.repeat(level.astype(np.int64), self.grid.terms))
        values = values[self.inside]
        function = TensorInterpolant.on(bases, values)
        return Snapshot(function, self.points[self.inside], values, levels.ravel())

    def arrays(self) -> Arrays:
        edges = {f"edges{axis}": own for axis, own in enumerate(self.edges)}
        return edges | {"exhausted": np.array(self.exhausted)}

    @cached_property
    def panel_weights(self) -> list[FloatArray]:
        """For each axis, how much an error on each panel can count in the domain."""
        return [self.region.weight(k, own[:-1], own[1:]) for k, own in enumerate(self.edges)]

    def _basis(self, axis: int, edges: FloatArray) -> Basis:
        nodes = self._fitter(axis).nodes(edges[:-1], edges[1:])
        return Basis.lagrange(nodes.ravel(), edges, np.arange(nodes.size).reshape(nodes.shape))

    def _fitter(self, axis: int) -> Fitter:
        """Return a fitter that only places nodes and cuts."""
        return Fitter(self.grid.terms, lambda low, *_: low, self.region.gap(axis), 0)
