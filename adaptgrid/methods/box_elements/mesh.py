"""The tensor mesh: every product of one element per axis."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Generic, Self, TypeAlias, TypeVar

import numpy as np

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.grids.tensor import TensorMesh
from adaptgrid.methods.box_elements.axis import Axis, ContinuousAxis, DiscontinuousAxis
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import EPS, Arrays, FloatArray, IntArray

AxisType = TypeVar("AxisType", bound=Axis)

# Outside the domain, each first element ends at most this many times as far from its centre.
_WIDENING = 3.0

# Round-off in a surplus, in units of that of the values.
_NOISE_UNITS = 1000


def along(matrix: FloatArray, table: FloatArray, axis: int) -> FloatArray:
    """Return a table with the matrix applied along one of its axes."""
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    if after:
        product = matrix @ table.reshape(-1, table.shape[axis], math.prod(after))
    else:
        product = table.reshape(-1, table.shape[axis]) @ matrix.T
    return np.reshape(product, (*before, len(matrix), *after))


def kronecker_times(matrices: Sequence[FloatArray], values: FloatArray) -> FloatArray:
    """Return the Kronecker product of the matrices times `values`, of shape (n, m)."""
    columns = values.shape[1]
    for matrix in matrices:
        # The axis that is done goes last, so the columns end up first.
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return np.ascontiguousarray(values.reshape(columns, -1).T)


def coarsest_edges(region: Region, axis: int) -> FloatArray:
    """Return the edges of one element in the domain, and of ever wider ones across its margins."""
    (low, high), sides = region.box[axis], []
    for margin in region.margins[axis]:
        span = math.log1p(2 * margin.reach / (high - low))
        logs = np.linspace(0.0, span, math.ceil(span / math.log(_WIDENING)), endpoint=False)
        sides.append(np.append((high - low) / 2 * np.expm1(logs), margin.reach))
    return np.union1d(low - sides[0], high + sides[1])


class BoxMesh(TensorMesh, Generic[AxisType]):
    """The product of its `factors`, with the nodes in C order. It is its own grid.

    A table is an array of shape (m, *shape), with the columns of nodal values first.
    """

    def __init__(
        self, region: Region, factors: Sequence[AxisType], *, exhausted: bool = False
    ) -> None:
        self.region, self.factors, self.exhausted = region, tuple(factors), exhausted
        self.shape = tuple(axis.size for axis in factors)
        self.bases = tuple(axis.basis for axis in factors)
        self.order = max(axis.terms for axis in factors) - 1
        self.axes = [axis.nodes[axis.inside] for axis in factors]
        self.points = tensor_points([axis.nodes for axis in factors])
        self.inside = reduce(np.logical_and.outer, [axis.inside for axis in factors]).ravel()

    def mesh(self, region: Region) -> Self:
        return self

    def restore(self, region: Region, arrays: Arrays) -> "BoxMesh[AxisType]":
        factors = [
            replace(axis, edges=arrays[f"edges{k}"], degrees=arrays[f"degrees{k}"])
            for k, axis in enumerate(self.factors)
        ]
        return BoxMesh(self.region, factors, exhausted=bool(arrays["exhausted"]))

    def arrays(self) -> Arrays:
        arrays = {"exhausted": np.array(self.exhausted)}
        for k, axis in enumerate(self.factors):
            arrays |= {f"edges{k}": axis.edges, f"degrees{k}": axis.degrees}
        return arrays

    @cached_property
    def masses(self) -> FloatArray:
        """Shape (n,): the weights of Lobatto's rule."""
        return reduce(np.multiply.outer, [axis.masses for axis in self.factors]).ravel()

    @cached_property
    def element_weights(self) -> list[FloatArray]:
        """For each axis, how much an error on each element can count in the domain."""
        edges = (axis.edges for axis in self.factors)
        return [self.region.weight(k, own[:-1], own[1:]) for k, own in enumerate(edges)]

    def table(self, values: FloatArray) -> FloatArray:
        return np.ascontiguousarray(values.T).reshape(-1, *self.shape)

    def by_element(self, values: FloatArray, axis: int) -> FloatArray:
        """Return values (n, m) as (m, elements, terms, other nodes), by the elements of an axis."""
        lines = np.moveaxis(self.table(values), axis + 1, 1)
        return lines.reshape(*lines.shape[:2], -1)[:, self.factors[axis].stencils]

    def surpluses(self, values: FloatArray, axis: int) -> FloatArray:
        """Return |a_p| + |a_{p−1}| of the series along an axis: (m, elements, other nodes)."""
        own, local = self.factors[axis], self.by_element(values, axis)
        highest = own.shapes[
            np.arange(len(own.degrees))[:, None], own.degrees[:, None] - np.arange(2)
        ]
        noise = _NOISE_UNITS * EPS * np.abs(local).max(axis=2)
        return np.asarray(np.maximum(np.abs(highest @ local).sum(axis=2) - noise, 0.0))

    def element_surpluses(self, values: FloatArray) -> FloatArray:
        """Return the largest surplus in each element, with one axis of elements per dimension."""
        largest = []
        for axis in range(self.region.dim):
            others = [own for k, own in enumerate(self.factors) if k != axis]
            table = self.surpluses(values, axis).max(axis=0).reshape(-1, *(a.size for a in others))
            for k, other in enumerate(others, 1):
                table = np.take(table, other.stencils, axis=k).max(axis=k + 1)
            largest.append(np.moveaxis(table, 0, axis))
        return np.asarray(np.max(largest, axis=0))

    def elements_of(self, x: FloatArray) -> tuple[IntArray, ...]:
        """Return for each axis the elements that hold the points."""
        return tuple(axis.element_of(own) for axis, own in zip(self.factors, x.T, strict=True))

    def nodes_of(self, elements: IntArray) -> IntArray:
        """Return the nodes of the elements (k, d), in shape (k, terms, …, terms)."""
        nodes = np.zeros(len(elements), dtype=np.int64)
        for k, axis in enumerate(self.factors):
            own = axis.stencils[elements[:, k]].reshape(len(elements), *[1] * k, axis.terms)
            nodes = axis.size * nodes[..., None] + own
        return nodes

    def values_on(self, other: "BoxMesh[AxisType]", values: FloatArray) -> FloatArray:
        """Return the interpolant at the nodes of another mesh."""
        table = self.table(values)
        for k, (own, new) in enumerate(zip(self.factors, other.factors, strict=True)):
            if not np.array_equal(own.nodes, new.nodes):
                table = along(own.interpolation(new.nodes), table, k + 1)
        return np.ascontiguousarray(table.reshape(len(table), -1).T)

    def interpolant(self, values: FloatArray) -> TensorInterpolant:
        return _interpolant(self.factors, values)

    def snapshot(self, values: FloatArray) -> Snapshot:
        factors, levels = [axis.in_domain() for axis in self.factors], np.zeros((), dtype=np.int64)
        for axis in factors:
            level = np.log2(np.ptp(axis.ends) * axis.degrees / axis.widths).round().astype(np.int64)
            levels = np.maximum.outer(levels, level[axis.element_of(axis.nodes)])
        points, values = self.points[self.inside], values[self.inside]
        return Snapshot(_interpolant(factors, values), points, values, levels.ravel())


ContinuousBox: TypeAlias = BoxMesh[ContinuousAxis]
DiscontinuousBox: TypeAlias = BoxMesh[DiscontinuousAxis]


def _interpolant(factors: Sequence[Axis], values: FloatArray) -> TensorInterpolant:
    return TensorInterpolant(
        values.reshape(*(axis.size for axis in factors), -1),
        [axis.edges for axis in factors],
        [axis.stencils for axis in factors],
        [axis.shapes for axis in factors],
    )
