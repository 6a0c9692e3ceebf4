"""One set of nodes of a hierarchical grid with a basis of its own on each axis.

The tree is that of every grid. On a spectral axis it is a chain, and holds degrees in place of
coordinates, so the same set of nodes can be laid over another `AxisLaw`.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.by_axis import wanted_slots
from adaptgrid.sparse_grid.grid.leja import AxisLaw, LejaAxis
from adaptgrid.sparse_grid.grid.local_basis import axis_basis, axis_nodes, hierarchise_axis
from adaptgrid.sparse_grid.grid.mixed_interpolant import LocalAxis, MixedInterpolant
from adaptgrid.sparse_grid.grid.nodes import SparseNodes
from adaptgrid.sparse_grid.grid.tree import TOO_FINE, Tree

# The least density of such a node, as a share of the peak. An error there is at most a few times
# its weighted size, since the weight is √density.
_INSIDE_DENSITY = 0.1


@dataclass(frozen=True, eq=False)
class MixedNodes(SparseNodes):
    """The nodes, with the law of each spectral axis. Those of the local axes are not read."""

    laws: tuple[AxisLaw, ...] = field(kw_only=True)

    @cached_property
    def points(self) -> FloatArray:
        return np.column_stack([own.nodes[j] for own, j in self._by_axis()])

    @cached_property
    def inside(self) -> BoolArray:
        """The nodes whose values count in full. On a spectral axis, those where many paths go."""
        return self.tree.inside & (self.densities >= _INSIDE_DENSITY)

    @cached_property
    def axes(self) -> tuple[LocalAxis | LejaAxis, ...]:
        degrees = self.tree.levels.max(axis=0).tolist()
        alike = {
            pair
            for k, pair in enumerate(zip(self.laws, degrees, strict=True))
            if self.rules.spectral[k]
        }
        spectral = {(law, degree): law.axis(degree) for law, degree in alike}
        return tuple(
            _local_axis(self._poles[k]) if k in self._poles else spectral[pair]
            for k, pair in enumerate(zip(self.laws, degrees, strict=True))
        )

    @cached_property
    def spectral_axes(self) -> dict[int, LejaAxis]:
        """Those along which the interpolant varies, by their number."""
        return {
            k: own
            for k, own in enumerate(self.axes)
            if isinstance(own, LejaAxis) and len(own.nodes) > 1
        }

    @cached_property
    def local_axes(self) -> dict[int, LocalAxis]:
        return {k: own for k, own in enumerate(self.axes) if isinstance(own, LocalAxis)}

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        """The functions of each axis. Those of a spectral one are given within the domain alone."""
        return tuple(
            own.basis if isinstance(own, LocalAxis) else own.on_interval(ends)
            for own, ends in zip(self.axes, self.rules.box, strict=True)
        )

    @cached_property
    def indices(self) -> IntArray:
        indices = self.tree.levels.astype(np.int64)
        for k, own in self.local_axes.items():
            ascending = np.argsort(own.nodes)
            indices[:, k] = ascending[np.searchsorted(own.basis.edges, self.tree.points[:, k])]
        return indices

    @cached_property
    def scales(self) -> FloatArray:
        """ω / ε, where ω is a product of one weight for each axis."""
        scales = np.full(len(self.tree), 1 / self.rules.tol)
        for k, (own, functions) in enumerate(self._by_axis()):
            if isinstance(own, LocalAxis):
                scales *= self._poles[k].scales[functions]
            else:
                scales *= (own.peaks if self.rules.norm == "max" else own.means)[functions]
        return scales

    @cached_property
    def densities(self) -> FloatArray:
        """The density of the spectral axes' laws at each node, as a share of its peak."""
        densities = np.ones(len(self.tree))
        for k, own in self.spectral_axes.items():
            densities *= own.densities[self.indices[:, k]]
        return densities

    def coefficients(self, values: FloatArray) -> FloatArray:
        surpluses = self._checked(values).copy()
        for k in self.local_axes:
            surpluses = hierarchise_axis(self.tree, surpluses, self.rules, k)
        for k, own in self.spectral_axes.items():
            _substitute(*self._chains[k], own.at_nodes, surpluses)
        return surpluses

    def spectral_values(self, coefficients: FloatArray) -> FloatArray:
        """Return nodal values along the spectral axes. The local ones are left as they are."""
        values = self._checked(coefficients).copy()
        for k, own in self.spectral_axes.items():
            _multiply_lower(*self._chains[k], own.at_nodes, values)
        return values

    def lowered(self, axis: int, matrix: FloatArray, coefficients: FloatArray) -> FloatArray:
        """Return the coefficients after an upper triangular matrix along a spectral axis.

        Such a matrix raises no degree, so the result lies in the grid's space, and is exact.
        """
        if axis not in self.spectral_axes:
            return np.asarray(matrix[0, 0] * coefficients)
        coefficients = self._checked(coefficients)
        return _multiply_upper(*self._chains[axis], matrix, coefficients)

    def with_laws(
        self, laws: tuple[AxisLaw, ...], surpluses: FloatArray
    ) -> tuple[Self, FloatArray]:
        """Return the nodes for other laws, and the surpluses there of the very same interpolant."""
        moved = replace(self, laws=laws)
        for k, own in moved.spectral_axes.items():
            surpluses = self.lowered(k, own.expand(self.axes[k].nodes), surpluses)
        return moved, surpluses

    def interpolant(self, values: FloatArray) -> MixedInterpolant:
        return self.expansion(self.coefficients(values))

    def expansion(self, surpluses: FloatArray) -> MixedInterpolant:
        return MixedInterpolant(self.axes, self.indices, surpluses, self.rules.box)

    def integral(self, surpluses: FloatArray) -> FloatArray:
        return self.expansion(surpluses).integral()

    def whole_snapshot(self, values: FloatArray) -> Snapshot:
        # A polynomial of degree l resolves about as much as 2^level = l even cells do.
        levels = np.where(self.rules.spectral, np.frexp(self.tree.levels)[1], self.tree.levels)
        levels = levels.max(axis=1).astype(np.int64)
        if self.tree.dim > 1:
            return Snapshot(self.interpolant(values), self.points, values, levels)
        function: Piecewise = self.bases[0].combine(self.coefficients(values))
        rows = np.argsort(self.points[:, 0])
        return Snapshot(function, self.points[rows], values[rows], levels[rows])

    def open_slots(self, nodes: IntArray, indicators: FloatArray) -> IntArray:
        """Return the slots to fill, which here depend on the indicators of all the nodes."""
        return wanted_slots(self.tree, indicators, self.rules.spectral)

    def stalled_axes(self, indicators: FloatArray) -> BoolArray:
        """Return which spectral axes have η > 1 at one of their two highest possible degrees."""
        tree = self.tree
        last = (tree.children[:, :, 1] == TOO_FINE) & self.rules.spectral
        nodes, axes = np.nonzero(last)
        large = np.maximum(indicators[nodes], indicators[tree.parents[nodes, axes]]) > 1
        return np.bincount(axes[large], minlength=tree.dim) > 0

    def _by_axis(self) -> "zip[tuple[LocalAxis | LejaAxis, IntArray]]":
        return zip(self.axes, self.indices.T, strict=True)

    def _checked(self, table: FloatArray) -> FloatArray:
        """Return the table as the compiled loops take it, which check no bounds."""
        if table.ndim != 2 or len(table) != len(self.tree):
            raise ValueError(f"values of shape {table.shape} do not fit {len(self.tree)} nodes")
        return np.ascontiguousarray(table, dtype=float)

    @cached_property
    def _chains(self) -> dict[int, tuple[IntArray, IntArray, IntArray]]:
        """For each spectral axis: the nodes off its centre, and all the degrees and parents."""
        levels, parents = (
            np.ascontiguousarray(table.T, np.int64)
            for table in (self.tree.levels, self.tree.parents)
        )
        return {k: (np.flatnonzero(levels[k]), levels[k], parents[k]) for k in self.spectral_axes}

    @cached_property
    def _poles(self) -> dict[int, SparseNodes]:
        """For each local axis: its line through the centre, as a grid with the threshold 1."""
        tree, rules, poles = self.tree, self.rules, {}
        for k in np.flatnonzero(~rules.spectral).tolist():
            line, own = tree.subset(tree.levels[:, k] == tree.total_levels), slice(k, k + 1)
            region = Region(rules.box[own], rules.region.margins[own])
            poles[k] = SparseNodes(
                replace(rules, region=region, tol=1.0, order=rules.orders[k], orders=()),
                Tree(line.points[:, own], line.links[:, own], line.levels[:, own], line.inside),
            )
        return poles


def _local_axis(pole: SparseNodes) -> LocalAxis:
    """Return the functions of a grid on a line, in the order of its nodes."""
    basis, places = axis_basis(pole.tree, 0, pole.rules), np.argsort(axis_nodes(pole.tree, 0))
    return LocalAxis(Basis(basis.nodes[places], basis.edges, basis.expansion[:, places]))


@compiled
def _substitute(
    nodes: IntArray, levels: IntArray, parents: IntArray, matrix: FloatArray, table: FloatArray
) -> None:
    """Solve, along each chain and in place, with a lower triangular matrix of unit diagonal."""
    for column in range(table.shape[1]):
        for node in nodes:
            level, ancestor, total = levels[node], node, 0.0
            for lower in range(level - 1, -1, -1):
                ancestor = parents[ancestor]
                total += matrix[level, lower] * table[ancestor, column]
            table[node, column] -= total


@compiled
def _multiply_lower(
    nodes: IntArray, levels: IntArray, parents: IntArray, matrix: FloatArray, table: FloatArray
) -> None:
    """Undo `_substitute`."""
    for column in range(table.shape[1]):
        for node in nodes[::-1]:
            level, ancestor, total = levels[node], node, 0.0
            for lower in range(level - 1, -1, -1):
                ancestor = parents[ancestor]
                total += matrix[level, lower] * table[ancestor, column]
            table[node, column] += total


@compiled
def _multiply_upper(
    nodes: IntArray, levels: IntArray, parents: IntArray, matrix: FloatArray, table: FloatArray
) -> FloatArray:
    """Return the product with an upper triangular matrix along each chain."""
    out: FloatArray = matrix[0, 0] * table
    for column in range(table.shape[1]):
        for node in nodes:
            level, ancestor, entry = levels[node], node, table[node, column]
            out[node, column] = matrix[level, level] * entry
            for lower in range(level - 1, -1, -1):
                ancestor = parents[ancestor]
                out[ancestor, column] += matrix[lower, level] * entry
    return out
