"""Marking for refinement and coarsening, by hierarchical surplus.

A node's error indicator is its surplus, weighted, in units of the tolerance.
"""

import numpy as np

from adaptgrid.numerics.types import EPS, BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.growth import remaining_budget
from adaptgrid.sparse_grid.grid.ranking import largest_first
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.tree import MISSING, Tree

#: A surplus of this share of the value is noise.
ROUND_OFF = 16 * EPS
#: A node gets children above indicator 1 and keeps them down to this, so that they do not flicker.
HYSTERESIS = 0.25
#: Over two levels surpluses fall to a quarter at a kink, and not at all at a jump.
DECAY = 1 / 3
#: Large surpluses form a surface if they would fill this share of a face at the rough level.
SURFACE_SHARE = 1 / 16
#: The further levels allowed to surpluses that do not decay and form no surface.
EXTRA_LEVELS = 4
#: A surplus counts as large from this share of the largest of its level on.
LARGE_SHARE = 1 / 8

# The points on each side of a node at which the weight of a margin is averaged.
_MARGIN_SAMPLES = 8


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


def scales(tree: Tree, rules: Rules) -> FloatArray:
    """Return the indicator of a surplus of 1 at each node."""
    result = volumes(tree, rules) / rules.tol
    outside = np.flatnonzero(~tree.inside)
    result[outside] *= rules.exterior_gain * _least_weights(tree, rules, outside)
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


def wanted_slots(tree: Tree, indicators: FloatArray, rules: Rules) -> IntArray:
    """Return the empty slots of the significant nodes, on the axes along which anything varies."""
    nodes = np.flatnonzero(indicators > 1)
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


def _last_level(levels: IntArray, indicators: FloatArray, rules: Rules) -> int:
    """Return the first level, from `rough_level` on, whose surpluses are those of a discontinuity.

    These do not decay. Nor do those of a narrow peak until it is resolved, but they are few.
    """
    peaks = np.zeros(rules.max_level + 1)
    np.maximum.at(peaks, levels, indicators)
    large = np.bincount(levels[indicators >= LARGE_SHARE * peaks[levels]], minlength=len(peaks))
    many = SURFACE_SHARE * 2.0 ** ((rules.region.dim - 1) * rules.rough_level)
    for level in range(rules.rough_level, rules.max_level):
        persistent = peaks[level] > DECAY * peaks[level - 2]
        if persistent and (large[level] >= many or level >= rules.rough_level + EXTRA_LEVELS):
            return level
    return rules.max_level


def inherited_indicators(tree: Tree, indicators: FloatArray) -> FloatArray:
    """Return what each node is kept for: its own indicator or that of a parent."""
    result, padded = indicators, np.append(indicators, 0.0)
    for parents in tree.parents.T:
        result = np.maximum(result, padded[parents])
    return result


def displaced_leaves(
    tree: Tree, indicators: FloatArray, removable: BoolArray, rules: Rules
) -> BoolArray:
    """Return the leaves to remove from a full grid, so that far larger surpluses get children."""
    parents = wanted_slots(tree, indicators, rules) // (2 * tree.dim)
    leaves = removable & (tree.children < 0).all(axis=(1, 2))
    held = inherited_indicators(tree, indicators)
    displaced = np.zeros(len(tree), bool)
    for zone, free in zip((tree.inside, ~tree.inside), remaining_budget(tree, rules), strict=True):
        candidates = np.flatnonzero(leaves & zone)
        candidates = candidates[np.argsort(held[candidates], kind="stable")]
        priorities = indicators[parents[zone[parents]]]
        priorities = priorities[largest_first(priorities, free + len(candidates))[free:]]
        candidates = candidates[: len(priorities)]
        displaced[candidates] = held[candidates] < HYSTERESIS * priorities
    return displaced
