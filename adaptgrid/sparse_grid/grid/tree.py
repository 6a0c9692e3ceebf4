"""The nodes of a hierarchical grid, the links between them, and the adding of nodes."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import EPS, BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import Rules

Links: TypeAlias = NDArray[np.int32]

# The links of a node along one axis.
LEFT = 0  # The ancestor that ends its support below.
RIGHT = 1  # The one that ends it above.
THIRD = 2  # The next nearest ancestor: the third zero of a cubic.
FOURTH = 3  # The next after that, which a cubic's surplus takes too.
PARENT = 4
CHILD = 5  # The lower child. The upper one is CHILD + 1.
LINKS = CHILD + 2

# Links to no node.
MISSING = -1  # A child that may be added.
TOO_FINE = -2  # One that a limit on the level, or round-off, forbids.
VOID = -3  # One for which there is no place.

# Room in the arrays for the ancestors that new nodes lack. It doubles whenever it runs out.
_SPARE_ROWS = 64


@dataclass(frozen=True, eq=False)
class Tree:
    """A set of nodes that holds all their parents. Parents come first, so node 0 is the centre.

    A *slot* is a place for a child: an index into the flattened `children`.

    Attributes:
        points: Shape (n, d). On a spectral axis they are the degrees, and each has an upper child.
        links: Shape (n, d, LINKS).
        levels: Shape (n, d). Outside the domain a level only counts generations.
        inside: Shape (n,): which nodes lie in the domain.
    """

    points: FloatArray
    links: Links
    levels: Links
    inside: BoolArray

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    @property
    def parents(self) -> Links:
        """Shape (n, d)."""
        return self.links[:, :, PARENT]

    @property
    def children(self) -> Links:
        """Shape (n, d, 2)."""
        return self.links[:, :, CHILD:]

    @cached_property
    def total_levels(self) -> IntArray:
        totals: IntArray = np.einsum("nd->n", self.levels, dtype=np.int64)
        return totals

    @property
    def leaves(self) -> BoolArray:
        """Shape (n,): which nodes have no child."""
        return np.asarray((self.children < 0).all(axis=(1, 2)))

    def owners(self, slots: IntArray) -> IntArray:
        """Return the node that each slot belongs to."""
        return slots // (2 * self.dim)

    def max_with_parents(self, numbers: FloatArray) -> FloatArray:
        """Return for each node the largest of its own number and those of its parents."""
        result, padded = numbers, np.append(numbers, 0.0)
        for parents in self.parents.T:
            result = np.maximum(result, padded[parents])
        return result

    def lineage(self) -> tuple[IntArray, IntArray]:
        """Return each node's last axis that is off the centre, and its parent along that axis."""
        axes = self.dim - 1 - (self.levels[:, ::-1] > 0).argmax(axis=1)
        return axes, self.parents[np.arange(len(self)), axes].astype(np.int64)

    def pole(self, axis: int) -> IntArray:
        """Return the nodes on the line through the centre: one for each function of the axis."""
        return np.flatnonzero(self.levels[:, axis] == self.total_levels)

    def supports(self, axis: int, nodes: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the ends, which may be infinite, of the supports of `nodes` along an axis."""
        left, right = self.links[nodes, axis, LEFT], self.links[nodes, axis, RIGHT]
        x = self.points[:, axis]
        return np.where(left < 0, -np.inf, x[left]), np.where(right < 0, np.inf, x[right])

    def with_ancestors(self, chosen: BoolArray) -> BoolArray:
        """Return the chosen nodes and all their ancestors."""
        closed = chosen.copy()
        doubtful = np.flatnonzero(~closed)
        while len(doubtful):
            children = self.children[doubtful]
            needed = (closed[children] & (children >= 0)).any(axis=(1, 2))
            if not needed.any():
                break
            closed[doubtful[needed]] = True
            doubtful = doubtful[~needed]
        return closed

    def places_of(self, other: "Tree") -> IntArray:
        """Return for each node of another tree of the same rules its number here, or else −1."""
        if other is self:
            return np.arange(len(self))
        places, (axes, parents) = np.zeros(len(other), np.int64), other.lineage()
        nodes = np.arange(len(other))
        sides = (other.points[nodes, axes] > other.points[parents, axes]).astype(np.int64)
        _follow_links(self.links, parents, axes, sides, places)
        return places

    def subset(self, kept: BoolArray) -> "Tree":
        """Return the tree of the kept nodes, which must include their ancestors."""
        if kept.all():
            return self
        # The negative links index the tail of this table, which maps them to themselves.
        renumbered = np.append(
            np.where(kept, kept.cumsum() - 1, MISSING), [VOID, TOO_FINE, MISSING]
        )
        links = renumbered.astype(np.int32)[self.links[kept]]
        return Tree(self.points[kept], links, self.levels[kept], self.inside[kept])


def centre(rules: Rules) -> Tree:
    """Return the tree of one node."""
    dim = rules.region.dim
    links = np.full((1, dim, LINKS), MISSING, np.int32)
    links[0, rules.spectral, CHILD] = VOID
    points = np.where(rules.spectral, 0.0, (rules.box / 2).sum(axis=1))[None]
    return Tree(points, links, np.zeros((1, dim), np.int32), np.ones(1, bool))


def coarsest(rules: Rules) -> Tree:
    """Return the tree of the nodes that are `permanent`."""
    tree = centre(rules)
    while True:
        slots = np.flatnonzero(tree.children == MISSING)
        nodes, axes, sides = np.unravel_index(slots, tree.children.shape)
        totals = tree.total_levels[nodes]
        outward = tree.links[nodes, axes, sides] < 0
        step = outward & rules.region.broken & (tree.points[nodes, axes] == rules.box[axes, sides])
        on_pole = (tree.levels[nodes, axes] == totals) & rules.boundary & ~rules.spectral[axes]
        grown, _ = grow(tree, slots[(totals < rules.min_level) | step | (outward & on_pole)], rules)
        if grown is tree:
            return tree
        tree = grown


def permanent(tree: Tree, rules: Rules) -> BoolArray:
    """Return the regular sparse grid, and the outward nodes on the lines through the centre."""
    on_pole = (tree.levels == tree.total_levels[:, None]) & rules.boundary & ~rules.spectral
    unbounded = (tree.links[:, :, LEFT] < 0) | (tree.links[:, :, RIGHT] < 0)
    kept: BoolArray = (tree.total_levels <= rules.min_level) | (on_pole & unbounded).any(axis=1)
    return kept


def remaining_budget(tree: Tree, rules: Rules) -> IntArray:
    """Return how many more nodes the budgets allow, inside and outside the domain."""
    inside = np.count_nonzero(tree.inside)
    return np.array([rules.max_points - inside, rules.max_exterior - (len(tree) - inside)])


def grow(tree: Tree, slots: IntArray, rules: Rules) -> tuple[Tree, bool]:
    """Fill `slots` in turn. Return the tree, and whether a budget refused any of them.

    The old nodes keep their numbers. A tree that gains no node is returned as it is.
    """
    if not len(slots):
        return tree, False
    left = remaining_budget(tree, rules)
    arrays: list[NDArray[Any]] = [tree.points, tree.links, tree.levels, tree.inside]
    count, spare, refused = len(tree), len(slots) + _SPARE_ROWS, False
    while len(slots):
        # How many ancestors are lacking shows only on the way, so the arrays may be too short.
        spare = min(spare, int(left.sum()) + 1)
        longer = [np.empty((count + spare, *array.shape[1:]), array.dtype) for array in arrays]
        for new, old in zip(longer, arrays, strict=True):
            new[:count] = old[:count]
        arrays = longer
        points, links, levels, inside = arrays
        count, done, short = _fill(
            points, links, levels, inside, count, slots, left,
            rules.outer_nodes, rules.finest, bool(rules.region.broken), rules.boundary,
            rules.spectral, rules.max_degree,
        )  # fmt: skip
        slots, spare, refused = slots[done:], 2 * spare, refused or short
    if count == len(tree):
        return tree, refused
    return Tree(points[:count], links[:count], levels[:count], inside[:count]), refused


@compiled
def _follow_links(
    links: Links, parents: IntArray, axes: IntArray, sides: IntArray, places: IntArray
) -> None:
    for node in range(1, len(places)):
        parent = places[parents[node]]
        places[node] = -1 if parent < 0 else max(links[parent, axes[node], CHILD + sides[node]], -1)


@compiled
def _fill(
    points: FloatArray,
    links: Links,
    levels: Links,
    inside: BoolArray,
    count: int,
    slots: IntArray,
    left: IntArray,
    outer_nodes: FloatArray,
    finest: FloatArray,
    broken: bool,
    boundary: bool,
    spectral: BoolArray,
    max_degree: int,
) -> tuple[int, int, bool]:
    """Return the new count, how many slots were dealt with, and whether any was refused."""
    dim = points.shape[1]
    refused = False
    for done in range(len(slots)):
        target, axis, side = slots[done] // (2 * dim), slots[done] // 2 % dim, slots[done] % 2
        if target >= count or links[target, axis, CHILD + side] != MISSING:
            continue
        x, bound = points[target, axis], links[target, axis, side]
        low, high = outer_nodes[axis, 0, 0], outer_nodes[axis, 1, 0]
        step, last = False, False
        if spectral[axis]:
            new = x + 1
        elif bound >= 0:
            new = x / 2 + points[bound, axis] / 2
        elif not boundary:
            new = x / 2 + outer_nodes[axis, side, 0] / 2
        else:
            shell = 0
            while (outer_nodes[axis, side, shell] - x) * (2 * side - 1) <= 0:
                shell += 1
            new, step = outer_nodes[axis, side, shell], broken and shell == 1
            last = shell + 1 == outer_nodes.shape[2] or np.isnan(outer_nodes[axis, side, shell + 1])
        within = spectral[axis] or low <= new <= high
        inward = outward = MISSING
        if abs(new - x) / 2 < max(finest[axis, 0 if within else 1], 2 * EPS * abs(new)):
            inward = outward = TOO_FINE
        if spectral[axis]:
            inward, outward = VOID, MISSING if new < max_degree else TOO_FINE
        elif bound < 0 and boundary:
            inward, outward = VOID if step else inward, VOID if last else MISSING

        start = count
        while links[target, axis, CHILD + side] == MISSING:
            # Climb to a node whose parents along the other axes all have this child already.
            node, k = target, 0
            while k < dim:
                parent = links[node, k, PARENT]
                if k != axis and parent >= 0 and links[parent, axis, CHILD + side] == MISSING:
                    node, k = parent, 0
                else:
                    k += 1
            zone = 0 if within and inside[node] else 1
            if left[zone] <= 0 or count == len(points):
                # Ancestors are of no use without the node that they were added for.
                spent = left[zone] <= 0
                while count > start:
                    count -= 1
                    left[0 if inside[count] else 1] += 1
                    for k in range(dim):
                        parent = links[count, k, PARENT]
                        if parent >= 0:
                            links[parent, k, CHILD + int(points[count, k] > points[parent, k])] = -1
                if not spent:
                    return count, done, refused
                left[zone], refused = 0, True
                break

            for k in range(dim):
                points[count, k], levels[count, k] = points[node, k], levels[node, k]
                for link in range(LINKS):
                    links[count, k, link] = min(links[node, k, link], MISSING)
                parent = links[node, k, PARENT]
                if k == axis:
                    points[count, k] = new
                    levels[count, k] += 0 if step else 1
                    parent = node
                elif parent >= 0:
                    parent = links[parent, axis, CHILD + side]
                else:
                    continue
                upper = int(points[count, k] > points[parent, k])
                links[parent, k, CHILD + upper] = count
                links[count, k, PARENT] = links[count, k, 1 - upper] = parent
                links[count, k, upper] = links[parent, k, upper]
                if links[parent, k, upper] >= 0:
                    links[count, k, THIRD] = links[parent, k, 1 - upper]
                    links[count, k, FOURTH] = links[parent, k, THIRD]
            links[count, axis, CHILD + side], links[count, axis, CHILD + 1 - side] = outward, inward
            inside[count] = zone == 0
            left[zone] -= 1
            count += 1
    return count, len(slots), refused
