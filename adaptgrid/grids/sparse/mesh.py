"""The hierarchical grid as a `Mesh`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptgrid.core.types import Arrays, BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.piecewise import Piecewise
from adaptgrid.grids.sparse import growth, selection
from adaptgrid.grids.sparse.axis import axis_basis, axis_nodes
from adaptgrid.grids.sparse.interpolant import HierarchicalInterpolant
from adaptgrid.grids.sparse.pieces import piecewise
from adaptgrid.grids.sparse.probes import Probes
from adaptgrid.grids.sparse.ranking import largest_first
from adaptgrid.grids.sparse.rules import Rules
from adaptgrid.grids.sparse.search import search
from adaptgrid.grids.sparse.surplus import hierarchise
from adaptgrid.grids.sparse.tree import Tree


@dataclass(frozen=True, eq=False)
class SparseMesh:
    """One set of nodes of a hierarchical grid.

    `refine` and `resolve` append nodes, and `coarsen` keeps the order of those that stay.
    """

    rules: Rules
    probes: Probes
    tree: Tree
    exhausted: bool = False

    @classmethod
    def coarsest(cls, rules: Rules) -> "SparseMesh":
        return cls(rules, Probes.spread(rules), growth.coarsest(rules))

    @classmethod
    def restore(cls, rules: Rules, arrays: Arrays) -> "SparseMesh":
        """Return the mesh that gave `arrays`, by adding its nodes again one after another."""
        slots = arrays["slots"]
        if slots.ndim != 1 or slots.dtype.kind != "i" or not len(slots) or (slots < 0).any():
            raise ValueError("the slots of the nodes are damaged")
        tree, _ = growth.grow(growth.centre(rules), slots.astype(np.int64), rules)
        if len(tree) < 3 or not np.array_equal(tree.points, arrays["points"]):
            raise ValueError("the nodes do not belong to this grid and region")
        return cls(rules, Probes.spread(rules), tree, bool(arrays["exhausted"]))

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

    def interpolant(self, values: FloatArray) -> Piecewise | HierarchicalInterpolant:
        if self.tree.dim == 1:
            return piecewise(self.tree, self._axis_nodes[0], values, self.rules)
        return self.expansion(self.coefficients(values))

    def expansion(self, surpluses: FloatArray) -> HierarchicalInterpolant:
        """Return the sum of the nodes' functions with these surpluses."""
        box, order, broken = self.rules.box, self.rules.order, bool(self.rules.region.broken)
        return HierarchicalInterpolant(self.points, self._parents, surpluses, box, order, broken)

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "SparseMesh":
        chosen = self.probes if probes is None else Probes.at(probes, self.rules)
        return search(self, function, chosen)[0]

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "SparseMesh":
        merits = self.merits(values, gain)
        slots = selection.wanted_slots(self.tree, merits, self.rules)
        return self.grown(slots, merits[slots // (2 * self.tree.dim)])

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "SparseMesh":
        merits = self.merits(values, gain)
        kept = self.needed(merits, selection.HYSTERESIS)
        mesh = self.subset(kept)
        if not self.exhausted:
            return mesh
        return mesh.subset(~selection.outbid(mesh.tree, merits[kept], ~mesh._permanent, self.rules))

    def snapshot(self, values: FloatArray) -> Snapshot:
        kept = self.needed(np.where(self.inside, self.merits(values), 0.0), 1.0, self.inside)
        return self.subset(kept).whole_snapshot(values[kept])

    def whole_snapshot(self, values: FloatArray) -> Snapshot:
        """Return the interpolant on all the nodes, which must lie in the domain."""
        rows = self._axis_nodes[0] if self.tree.dim == 1 else np.arange(len(values))
        levels = self.tree.levels.max(axis=1).astype(np.int64)
        return Snapshot(self.interpolant(values), self.points[rows], values[rows], levels[rows])

    def merits(self, values: FloatArray, gain: FloatArray | None = None) -> FloatArray:
        """Return each node's largest surplus, weighted, in units of the tolerance."""
        merits = selection.magnitudes(self.coefficients(values), values) * self.scales
        return merits if gain is None else merits * gain

    def needed(
        self, merits: FloatArray, threshold: float, among: BoolArray | bool = True
    ) -> BoolArray:
        """Return the permanent nodes, those with a claim above `threshold`, and their ancestors."""
        chosen = self._permanent | (selection.claims(self.tree, merits) > threshold)
        return self.tree.with_ancestors(chosen & among)

    def significant(self, values: FloatArray, tol: float) -> BoolArray:
        """Return the permanent nodes, those with a surplus above `tol`, and their ancestors."""
        chosen = self.merits(values) > tol / self.rules.tol
        return self.tree.with_ancestors(self._permanent | chosen)

    def grown(self, slots: IntArray, merits: FloatArray) -> "SparseMesh":
        """Return the mesh with `slots` filled, by decreasing merit if they do not all fit."""
        tree, refused = growth.grow(self.tree, slots, self.rules)
        if refused:
            ranked = slots[largest_first(merits, len(slots))]
            tree, _ = growth.grow(self.tree, ranked, self.rules)
        if tree is self.tree and (self.exhausted or not refused):
            return self
        return replace(self, tree=tree, exhausted=self.exhausted or refused)

    def subset(self, kept: BoolArray) -> "SparseMesh":
        """Return the mesh of the kept nodes, which must include their ancestors."""
        tree = self.tree.subset(kept)
        return self if tree is self.tree else replace(self, tree=tree)

    @cached_property
    def scales(self) -> FloatArray:
        """The merit of a surplus of 1 at each node."""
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
