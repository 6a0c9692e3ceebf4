"""Adding nodes to a tree, each with all the ancestors that it lacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import EPS, BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.tree import (
    CHILD,
    FOURTH,
    LEFT,
    LINKS,
    MISSING,
    PARENT,
    RIGHT,
    THIRD,
    TOO_FINE,
    VOID,
    Links,
    Tree,
)


def centre(rules: Rules) -> Tree:
    """Return the tree of one node."""
    dim = rules.region.dim
    links = np.full((1, dim, LINKS), MISSING, np.int32)
    points = (rules.box / 2).sum(axis=1)[None]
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
        on_pole = (tree.levels[nodes, axes] == totals) & rules.boundary
        grown, _ = grow(tree, slots[(totals < rules.min_level) | step | (outward & on_pole)], rules)
        if grown is tree:
            return tree
        tree = grown


def permanent(tree: Tree, rules: Rules) -> BoolArray:
    """Return the regular sparse grid, and the outward nodes on the lines through the centre."""
    on_pole = (tree.levels == tree.total_levels[:, None]) & rules.boundary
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
    count, spare, refused = len(tree), len(slots) + 64, False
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
        )  # fmt: skip
        slots, spare, refused = slots[done:], 2 * spare, refused or short
    if count == len(tree):
        return tree, refused
    return Tree(points[:count], links[:count], levels[:count], inside[:count]), refused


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
        if bound >= 0:
            new = x / 2 + points[bound, axis] / 2
        elif not boundary:
            new = x / 2 + outer_nodes[axis, side, 0] / 2
        else:
            shell = 0
            while (outer_nodes[axis, side, shell] - x) * (2 * side - 1) <= 0:
                shell += 1
            new, step = outer_nodes[axis, side, shell], broken and shell == 1
            last = shell + 1 == outer_nodes.shape[2] or np.isnan(outer_nodes[axis, side, shell + 1])
        within = low <= new <= high
        inward = outward = MISSING
        if abs(new - x) / 2 < max(finest[axis, 0 if within else 1], 2 * EPS * abs(new)):
            inward = outward = TOO_FINE
        if bound < 0 and boundary:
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
