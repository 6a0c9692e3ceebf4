"""One set of nodes of a hierarchical grid: its interpolant, and the weight of each surplus."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sortedcontainers import SortedDict

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.integration import Integrable
from adaptgrid.grids.mesh import DomainInterpolant, Snapshot
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import EPS, Arrays, BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.interpolant import HierarchicalInterpolant
from adaptgrid.sparse_grid.grid.local_basis import (
    axis_basis,
    axis_nodes,
    hierarchise,
    piecewise,
)
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.tree import MISSING, Tree, centre, grow, permanent, remaining_budget

#: A surplus of this share of the value is round-off.
ROUND_OFF = 16 * EPS

# Over two levels, surpluses fall to 1/4 at a kink and not at all at a jump. This lies between.
_DECAY = 1 / 3

# Large surpluses form a surface if they would fill this share of a face at `rough_level`.
_SURFACE_SHARE = 1 / 16

# The further levels allowed to surpluses that do not decay and form no surface, as at a peak.
_EXTRA_LEVELS = 4

# A surplus counts as large from this share of the largest of its level on.
_LARGE_SHARE = 1 / 8

# The points on each side of a node at which the weight of a margin is averaged.
_MARGIN_SAMPLES = 8

# Nodes are the same within this share of the domain, far above the round-off of the margins.
_SAME_NODE_SHARE = 1e-6

# One round spends at most this share of the budget that is left. The rest waits for the surpluses
# of the new nodes, which may be larger than those now in the queue.
_BATCH_SHARE = 1 / 8

# The least batch as a share of the whole budget, which bounds the number of rounds.
_LEAST_BATCH_SHARE = 1 / 64


@dataclass(frozen=True, eq=False)
class SparseNodes:
    """One set of nodes. `grown` appends nodes, and `subset` keeps the order of those that stay.

    Attributes:
        exhausted: Whether the budget of points has refused a node, here or in an earlier set.
    """

    rules: Rules
    tree: Tree
    exhausted: bool = False

    def arrays(self) -> Arrays:
        axes, parents = (array[1:] for array in self.tree.lineage())
        places = self.tree.points
        upper = places[np.arange(1, len(places)), axes] > places[parents, axes]
        slots = 2 * (self.tree.dim * parents + axes) + upper
        return {"slots": slots, "points": places, "exhausted": np.array(self.exhausted)}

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
        return np.where(self.tree.leaves[:, None], self.coefficients(values), 0.0)

    @cached_property
    def spacings(self) -> FloatArray:
        """Shape (n, d): half the width of each node's support, which may be infinite."""
        nodes, axes = np.arange(len(self.tree)), range(self.tree.dim)
        return np.column_stack([np.ptp(self.tree.supports(k, nodes), axis=0) / 2 for k in axes])

    def interpolant(self, values: FloatArray) -> DomainInterpolant:
        if self.tree.dim == 1:
            return piecewise(self.tree, self._axis_nodes[0], values, self.rules)
        return self.expansion(self.coefficients(values))

    def expansion(self, surpluses: FloatArray) -> DomainInterpolant:
        """Return the sum of the nodes' functions with these surpluses."""
        box, order, broken = self.rules.box, self.rules.order, bool(self.rules.region.broken)
        return HierarchicalInterpolant(self.points, self._parents, surpluses, box, order, broken)

    def integral(self, surpluses: FloatArray) -> FloatArray:
        """Return that of their `expansion` over the domain, which must hold all the nodes."""
        expansion = self.expansion(surpluses)
        assert isinstance(expansion, Integrable)
        return expansion.integral()

    def whole_snapshot(self, values: FloatArray) -> Snapshot:
        """Return the interpolant on all the nodes, which must lie in the domain."""
        rows = self._axis_nodes[0] if self.tree.dim == 1 else np.arange(len(values))
        levels = self.tree.levels.max(axis=1).astype(np.int64)
        return Snapshot(self.interpolant(values), self.points[rows], values[rows], levels[rows])

    def open_slots(self, nodes: IntArray, indicators: FloatArray) -> IntArray:
        """Return the slots of `nodes` that may be filled, on the axes along which they vary."""
        tree, rules = self.tree, self.rules
        empty = tree.children[nodes] == MISSING
        if tree.dim > 1:
            empty[:, ~tree.levels[nodes].any(axis=0)] = False
        if rules.rough_level < rules.max_level:
            for axis, (start, stop) in enumerate(rules.box):
                x = tree.points[nodes, axis]
                levels = np.where((start <= x) & (x <= stop), tree.levels[nodes, axis], 0)
                if not rules.boundary:
                    # A singularity on a face is no discontinuity, so levels count from the face.
                    near = np.floor(np.log2(np.minimum(x - start, stop - x) / (stop - start)))
                    levels = np.clip(levels + 2 + near.astype(np.int64), 0, levels)
                empty[levels >= _last_level(levels, indicators[nodes], rules), axis] = False
        rows, places = np.divmod(np.flatnonzero(empty), 2 * tree.dim)
        slots: IntArray = 2 * tree.dim * nodes[rows] + places
        return slots

    def displaced_leaves(
        self, indicators: FloatArray, slots: IntArray, claims: FloatArray, share: float
    ) -> BoolArray:
        """Return the leaves that yield their place to `slots`, for which the budget has no room.

        A leaf yields if its indicator, and those of its parents, are below `share` of a claim.
        """
        tree, displaced = self.tree, np.zeros(len(self.tree), bool)
        leaves, held = tree.leaves & ~self.permanent, tree.max_with_parents(indicators)
        budgets = remaining_budget(tree, self.rules)
        for zone, free in zip((tree.inside, ~tree.inside), budgets, strict=True):
            candidates = np.flatnonzero(leaves & zone)
            candidates = candidates[np.argsort(held[candidates], kind="stable")]
            priorities = claims[zone[tree.owners(slots)]]
            priorities = priorities[largest_first(priorities, free + len(candidates))[free:]]
            candidates = candidates[: len(priorities)]
            displaced[candidates] = held[candidates] < share * priorities
        return displaced

    def grown(self, slots: IntArray, indicators: FloatArray) -> Self:
        """Return the mesh with `slots` filled, by decreasing indicator if they do not all fit."""
        tree, refused = grow(self.tree, slots, self.rules)
        if refused:
            ranked = slots[largest_first(indicators, len(slots))]
            tree, _ = grow(self.tree, ranked, self.rules)
        if tree is self.tree and (self.exhausted or not refused):
            return self
        return replace(self, tree=tree, exhausted=self.exhausted or refused)

    def grown_in_batch(self, slots: IntArray, indicators: FloatArray) -> Self:
        """Return the mesh with the slots filled, or a batch of them if the budget is scarce."""
        if not len(slots):
            return self
        left = remaining_budget(self.tree, self.rules)[0]
        allowance = int(max(_BATCH_SHARE * left, _LEAST_BATCH_SHARE * self.rules.max_points, 2))
        inner = self.tree.inside[self.tree.owners(slots)]
        if np.count_nonzero(inner) > allowance:
            chosen = ~inner
            chosen[np.flatnonzero(inner)[largest_first(indicators[inner], allowance)]] = True
            finer = self.grown(slots[chosen], indicators[chosen])
            if finer.tree is not self.tree:
                return finer
        return self.grown(slots, indicators)

    def subset(self, kept: BoolArray) -> Self:
        """Return the mesh of the kept nodes, which must include their ancestors."""
        tree = self.tree.subset(kept)
        return self if tree is self.tree else replace(self, tree=tree)

    @cached_property
    def scales(self) -> FloatArray:
        """ω / ε: the indicator of a surplus of 1 at each node."""
        tree, rules = self.tree, self.rules
        result = volumes(tree, rules) / rules.tol
        outside = np.flatnonzero(~tree.inside)
        result[outside] *= rules.exterior_gain * _least_weights(tree, rules, outside)
        return result

    @cached_property
    def permanent(self) -> BoolArray:
        """Which nodes are never removed."""
        return permanent(self.tree, self.rules)

    @cached_property
    def _axis_nodes(self) -> tuple[IntArray, ...]:
        return tuple(axis_nodes(self.tree, axis) for axis in range(self.tree.dim))

    @cached_property
    def _parents(self) -> IntArray:
        return self.tree.lineage()[1]


def restored_tree(rules: Rules, arrays: Arrays) -> Tree:
    """Return the tree of the nodes that gave `arrays`, by adding them again one after another."""
    slots = arrays["slots"]
    if slots.ndim != 1 or slots.dtype.kind != "i" or not len(slots) or (slots < 0).any():
        raise ValueError("the slots of the nodes are damaged")
    tree, _ = grow(centre(rules), slots.astype(np.int64), rules)
    stored, slack = arrays["points"], _SAME_NODE_SHARE * rules.widths
    same = tree.points.shape == stored.shape and (np.abs(tree.points - stored) <= slack).all()
    if len(tree) < 3 - rules.spectral.any() or not same:
        raise ValueError("the nodes do not belong to this grid and region")
    return tree


def magnitudes(surpluses: FloatArray, values: FloatArray) -> FloatArray:
    """Return the largest surplus of each node, leaving out those that are mere round-off."""
    sizes = np.abs(surpluses)
    sizes[sizes <= ROUND_OFF * np.abs(values)] = 0.0
    return sizes[:, 0] if sizes.shape[1] == 1 else np.asarray(sizes.max(axis=1))


def volumes(tree: Tree, rules: Rules) -> FloatArray:
    """Return the factor that the norm gives to each surplus: 1, or the volume of the support."""
    result = np.ones(len(tree))
    if rules.margin_weights == "product" and tree.dim > 1:
        result = _product_weights(tree, rules)
    if rules.norm == "max":
        return result
    for axis, (start, stop) in enumerate(rules.box):
        levels, x = tree.levels[:, axis], tree.points[:, axis]
        lengths = np.ldexp(1.0, np.where((levels > 1) & rules.boundary, 1 - levels, -levels))
        outside = np.flatnonzero((x < start) | (x > stop))
        low, high = tree.supports(axis, outside)
        below, above = rules.region.margins[axis]
        extent = np.minimum(high, stop + above.reach) - np.maximum(low, start - below.reach)
        lengths[outside] = np.minimum(extent / (stop - start), 1.0)
        result *= lengths
    return result


def _least_weights(tree: Tree, rules: Rules, nodes: IntArray) -> FloatArray:
    """Return the least, over the axes, of the margin's largest weight on each node's support."""
    weights = np.ones(len(nodes))
    for axis, (start, stop) in enumerate(rules.box if len(nodes) else ()):
        x = tree.points[nodes, axis]
        beyond = np.flatnonzero((x < start) | (x > stop))
        weight = rules.region.weight(axis, *tree.supports(axis, nodes[beyond]))
        weights[beyond] = np.minimum(weights[beyond], weight)
    return weights


def _product_weights(tree: Tree, rules: Rules) -> FloatArray:
    """Return the factor that turns the least weight into a product of mean ones.

    Under the max norm the least of these is left out, so that a single margin counts in full.
    """
    product, least = np.ones(len(tree)), np.ones(len(tree))
    heights = (np.arange(_MARGIN_SAMPLES) + 0.5) / _MARGIN_SAMPLES
    for axis, (start, stop) in enumerate(rules.box):
        x, (below, above) = tree.points[:, axis], rules.region.margins[axis]
        beyond = np.flatnonzero((x < start) | (x > stop))
        places, first, same = np.unique(x[beyond], return_index=True, return_inverse=True)
        ends = np.clip(tree.supports(axis, beyond[first]), start - below.reach, stop + above.reach)
        y = ends[:, :, None] + (places - ends)[:, :, None] * heights
        # The mean under a hat on each side of the node, and of the two sides by their lengths.
        sides = rules.region.weight(axis, y, y) @ heights / heights.sum()
        means = np.average(sides, axis=0, weights=np.abs(places - ends))[same] if len(y[0]) else 1
        product[beyond] *= means
        least[beyond] = np.minimum(least[beyond], means)
    if rules.norm == "l1":
        least = _least_weights(tree, rules, np.arange(len(tree)))
    return product / least


def _last_level(levels: IntArray, indicators: FloatArray, rules: Rules) -> int:
    """Return the first level, from `rough_level` on, whose surpluses are those of a discontinuity.

    These do not decay. Nor do those of a narrow peak until it is resolved, but they are few.
    """
    peaks = np.zeros(rules.max_level + 1)
    np.maximum.at(peaks, levels, indicators)
    large = np.bincount(levels[indicators >= _LARGE_SHARE * peaks[levels]], minlength=len(peaks))
    many = _SURFACE_SHARE * 2.0 ** ((rules.region.dim - 1) * rules.rough_level)
    for level in range(rules.rough_level, rules.max_level):
        persistent = peaks[level] > _DECAY * peaks[level - 2]
        if persistent and (large[level] >= many or level >= rules.rough_level + _EXTRA_LEVELS):
            return level
    return rules.max_level


def largest_first(surpluses: FloatArray, count: int) -> IntArray:
    """Return the positions of the `count` largest surpluses, in decreasing order.

    A bucket priority queue holds one band per power of two. Only the bands taken are sorted.
    """
    exponents = np.frexp(surpluses)[1].astype(np.int16)
    banded = np.argsort(exponents, kind="stable")
    bands = np.split(banded, np.flatnonzero(np.diff(exponents[banded])) + 1)
    queue = SortedDict({int(exponents[band[0]]): band for band in bands if len(band)})
    taken, wanted = [banded[:0]], count
    while queue and wanted > 0:
        _, band = queue.popitem()
        taken.append(band[np.argsort(-surpluses[band], kind="stable")][:wanted])
        wanted -= len(band)
    return np.concatenate(taken)
