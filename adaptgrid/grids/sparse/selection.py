"""Which nodes a grid should gain and which it can lose.

Both follow from each node's *merit*: its surplus, weighted, in units of the tolerance.
"""

import numpy as np

from adaptgrid.core.types import EPS, BoolArray, FloatArray, IntArray
from adaptgrid.grids.sparse.growth import room
from adaptgrid.grids.sparse.ranking import largest_first
from adaptgrid.grids.sparse.rules import Rules
from adaptgrid.grids.sparse.tree import MISSING, Tree

#: A surplus of this share of the value is noise.
ROUND_OFF = 16 * EPS
#: A node gets children above merit 1 and keeps them down to this, so that they do not flicker.
HYSTERESIS = 0.25
#: Over two levels surpluses fall to a quarter at a kink, and not at all at a jump.
DECAY = 1 / 3
#: Large surpluses form a surface if they would fill this share of a face at the rough level.
SURFACE_SHARE = 1 / 16
#: The further levels allowed to surpluses that do not decay and form no surface.
GRACE = 4


def magnitudes(surpluses: FloatArray, values: FloatArray) -> FloatArray:
    """Return the largest surplus of each node, leaving out those that are mere round-off."""
    sizes = np.abs(surpluses)
    sizes[sizes <= ROUND_OFF * np.abs(values)] = 0.0
    return sizes[:, 0] if sizes.shape[1] == 1 else np.asarray(sizes.max(axis=1))


def volumes(tree: Tree, rules: Rules) -> FloatArray:
    """Return the factor that the norm gives to each surplus: 1, or the volume of the support."""
    result = np.ones(len(tree))
    if rules.norm == "max":
        return result
    for axis, (start, stop) in enumerate(rules.box):
        levels, x = tree.levels[:, axis], tree.points[:, axis]
        lengths = np.ldexp(1.0, np.where(levels > 1, 1 - levels, -levels))
        outside = np.flatnonzero((x < start) | (x > stop))
        low, high = tree.supports(axis, outside)
        below, above = rules.region.margins[axis]
        extent = np.minimum(high, stop + above.reach) - np.maximum(low, start - below.reach)
        lengths[outside] = np.minimum(extent / (stop - start), 1.0)
        result *= lengths
    return result


def scales(tree: Tree, rules: Rules) -> FloatArray:
    """Return the merit of a surplus of 1 at each node."""
    result = volumes(tree, rules) / rules.tol
    outside = np.flatnonzero(~tree.inside)
    if len(outside):
        weights = np.ones(len(outside))
        for axis, (start, stop) in enumerate(rules.box):
            x = tree.points[outside, axis]
            beyond = np.flatnonzero((x < start) | (x > stop))
            weight = rules.region.weight(axis, *tree.supports(axis, outside[beyond]))
            weights[beyond] = np.minimum(weights[beyond], weight)
        result[outside] *= rules.exterior_gain * weights
    return result


def wanted_slots(tree: Tree, merits: FloatArray, rules: Rules) -> IntArray:
    """Return the empty slots of the significant nodes, on the axes along which anything varies."""
    nodes = np.flatnonzero(merits > 1)
    empty = tree.children[nodes] == MISSING
    if tree.dim > 1:
        empty[:, ~tree.levels[nodes].any(axis=0)] = False
    if rules.rough_level < rules.max_level:
        for axis, (start, stop) in enumerate(rules.box):
            x = tree.points[nodes, axis]
            levels = np.where((start <= x) & (x <= stop), tree.levels[nodes, axis], 0)
            empty[levels >= _last_level(levels, merits[nodes], rules), axis] = False
    rows, places = np.divmod(np.flatnonzero(empty), 2 * tree.dim)
    slots: IntArray = 2 * tree.dim * nodes[rows] + places
    return slots


def _last_level(levels: IntArray, merits: FloatArray, rules: Rules) -> int:
    """Return the first level, from `rough_level` on, whose surpluses are those of a discontinuity.

    These do not decay. Nor do those of a narrow peak until it is resolved, but they are few.
    """
    peaks = np.zeros(rules.max_level + 1)
    np.maximum.at(peaks, levels, merits)
    large = np.bincount(levels[8 * merits >= peaks[levels]], minlength=len(peaks))
    many = SURFACE_SHARE * 2.0 ** ((rules.region.dim - 1) * rules.rough_level)
    for level in range(rules.rough_level, rules.max_level):
        persistent = peaks[level] > DECAY * peaks[level - 2]
        if persistent and (large[level] >= many or level >= rules.rough_level + GRACE):
            return level
    return rules.max_level


def claims(tree: Tree, merits: FloatArray) -> FloatArray:
    """Return what each node is kept for: its own merit or that of a parent."""
    result, padded = merits, np.append(merits, 0.0)
    for parents in tree.parents.T:
        result = np.maximum(result, padded[parents])
    return result


def outbid(tree: Tree, merits: FloatArray, removable: BoolArray, rules: Rules) -> BoolArray:
    """Return the leaves that should leave their share of a spent budget to far larger surpluses."""
    bidders = wanted_slots(tree, merits, rules) // (2 * tree.dim)
    leaves = removable & (tree.children < 0).all(axis=(1, 2))
    held = claims(tree, merits)
    losers = np.zeros(len(tree), bool)
    for zone, free in zip((tree.inside, ~tree.inside), room(tree, rules), strict=True):
        holders = np.flatnonzero(leaves & zone)
        holders = holders[np.argsort(held[holders], kind="stable")]
        bids = merits[bidders[zone[bidders]]]
        bids = bids[largest_first(bids, free + len(holders))[free:]]
        holders = holders[: len(bids)]
        losers[holders] = held[holders] < HYSTERESIS * bids
    return losers
