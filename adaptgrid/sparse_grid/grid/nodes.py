"""One set of nodes of a hierarchical grid: its interpolant, and its refinement by surplus."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid import growth, selection
from adaptgrid.sparse_grid.grid.axis import axis_basis, axis_nodes
from adaptgrid.sparse_grid.grid.interpolant import HierarchicalInterpolant
from adaptgrid.sparse_grid.grid.pieces import piecewise
from adaptgrid.sparse_grid.grid.probes import Probes
from adaptgrid.sparse_grid.grid.ranking import largest_first
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.surplus import hierarchise
from adaptgrid.sparse_grid.grid.tree import Tree


@dataclass(frozen=True, eq=False)
class SparseNodes:
    """One set of nodes of a hierarchical grid.

    `refine` appends nodes, and `coarsen` keeps the order of those that stay.
    """

    rules: Rules
    probes: Probes
    tree: Tree
    exhausted: bool = False

    def arrays(self) -> Arrays:
        axes, parents = (array[1:] for array in self.tree.lineage())
        upper = self.points[np.arange(1, len(self.tree)), axes] > self.points[parents, axes]
        slots = 2 * (self.tree.dim * parents + axes) + upper
        return {"slots": slots, "points": self.points, "exhausted": np.array(self.exhausted)}

    @property
    def points(self) -> FloatArray:
        return self.tree.points

    @property
    def inside(self) -> BoolArray:
        return self.tree.inside

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        return tuple(axis_basis(self.tree, axis, self.rules) for axis in range(self.tree.dim))

    @cached_property
    def indices(self) -> IntArray:
        columns = zip(self.points.T, self._axis_nodes, strict=True)
        return np.column_stack([np.searchsorted(x[nodes], x) for x, nodes in columns])

    def coefficients(self, values: FloatArray) -> FloatArray:
        return hierarchise(self.tree, values, self.rules)

    def interpolation_errors(self, values: FloatArray) -> FloatArray:
        """Return the nodal values of an estimate of the interpolant's error: its finest part."""
        leaves = np.asarray((self.tree.children < 0).all(axis=(1, 2)))
        return np.where(leaves[:, None], self.coefficients(values), 0.0)

    @cached_property
    def spacings(self) -> FloatArray:
        """Shape (n, d): half the width of each node's support, which may be infinite."""
        nodes, axes = np.arange(len(self.tree)), range(self.tree.dim)
        return np.column_stack([np.ptp(self.tree.supports(k, nodes), axis=0) / 2 for k in axes])

    def interpolant(self, values: FloatArray) -> Piecewise | HierarchicalInterpolant:
        if self.tree.dim == 1:
            return piecewise(self.tree, self._axis_nodes[0], values, self.rules)
        return self.expansion(self.coefficients(values))

    def expansion(self, surpluses: FloatArray) -> HierarchicalInterpolant:
        """Return the sum of the nodes' functions with these surpluses."""
        box, order, broken = self.rules.box, self.rules.order, bool(self.rules.region.broken)
        return HierarchicalInterpolant(self.points, self._parents, surpluses, box, order, broken)

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> Self:
        indicators = self.indicators(values, gain)
        slots = selection.wanted_slots(self.tree, indicators, self.rules)
        return self.grown(slots, indicators[slots // (2 * self.tree.dim)])

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> Self:
        indicators = self.indicators(values, gain)
        kept = self.needed(indicators, selection.HYSTERESIS)
        mesh = self.subset(kept)
        if not self.exhausted:
            return mesh
        removable = ~self._permanent[kept]
        return mesh.subset(
            ~selection.displaced_leaves(mesh.tree, indicators[kept], removable, self.rules)
        )

    def snapshot(self, values: FloatArray) -> Snapshot:
        kept = self.needed(np.where(self.inside, self.indicators(values), 0.0), 1.0, self.inside)
        return self.subset(kept).whole_snapshot(values[kept])

    def whole_snapshot(self, values: FloatArray) -> Snapshot:
        """Return the interpolant on all the nodes, which must lie in the domain."""
        rows = self._axis_nodes[0] if self.tree.dim == 1 else np.arange(len(values))
        levels = self.tree.levels.max(axis=1).astype(np.int64)
        return Snapshot(self.interpolant(values), self.points[rows], values[rows], levels[rows])

    def indicators(self, values: FloatArray, gain: FloatArray | None = None) -> FloatArray:
        """Return each node's largest surplus, weighted, in units of the tolerance."""
        indicators = selection.magnitudes(self.coefficients(values), values) * self.scales
        return indicators if gain is None else indicators * gain

    def needed(
        self, indicators: FloatArray, threshold: float, among: BoolArray | bool = True
    ) -> BoolArray:
        """Return the permanent nodes, those above `threshold`, their children and ancestors."""
        chosen = self._permanent | (
            selection.inherited_indicators(self.tree, indicators) > threshold
        )
        return self.tree.with_ancestors(chosen & among)

    def significant(self, values: FloatArray, tol: float) -> BoolArray:
        """Return the permanent nodes, those with a surplus above `tol`, and their ancestors."""
        chosen = self.indicators(values) > tol / self.rules.tol
        return self.tree.with_ancestors(self._permanent | chosen)

    def grown(self, slots: IntArray, indicators: FloatArray) -> Self:
        """Return the mesh with `slots` filled, by decreasing indicator if they do not all fit."""
        tree, refused = growth.grow(self.tree, slots, self.rules)
        if refused:
            ranked = slots[largest_first(indicators, len(slots))]
            tree, _ = growth.grow(self.tree, ranked, self.rules)
        if tree is self.tree and (self.exhausted or not refused):
            return self
        return replace(self, tree=tree, exhausted=self.exhausted or refused)

    def subset(self, kept: BoolArray) -> Self:
        """Return the mesh of the kept nodes, which must include their ancestors."""
        tree = self.tree.subset(kept)
        return self if tree is self.tree else replace(self, tree=tree)

    @cached_property
    def scales(self) -> FloatArray:
        """The indicator of a surplus of 1 at each node."""
        return selection.scales(self.tree, self.rules)

    @cached_property
    def _permanent(self) -> BoolArray:
        return growth.permanent(self.tree, self.rules)

    @cached_property
    def _axis_nodes(self) -> tuple[IntArray, ...]:
        return tuple(axis_nodes(self.tree, axis) for axis in range(self.tree.dim))

    @cached_property
    def _parents(self) -> IntArray:
        return self.tree.lineage()[1]
