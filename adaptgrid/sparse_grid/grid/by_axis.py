"""Refinement by axis: which children to add, if each axis has a basis of its own.

All the 2d children of each node with η > 1, and their ancestors, would multiply a grid in many
dimensions by about d. Here the child of a node along an axis is added in any of these cases.

1. Its η is predicted to exceed 1. Let p_l be the largest η at the level l of that axis. For a
   product of one function per axis, the child of a node at level l has η · p_(l+1) / p_l.
2. The node has p_l itself, so that p_(l+1) becomes known.
3. All the child's parents have η > 1, which is the rule of Gerstner and Griebel.
4. The node has η > 1 and is off the centre of a local axis, which is the paper's rule.

An odd function has no surplus at any even degree. So in 1 and 2 the node's parent counts too, and
p_(l+1) is the largest of all the higher levels, or past the top that of the last two.
"""

import numpy as np

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.tree import CHILD, MISSING, PARENT, Links, Tree


def wanted_slots(tree: Tree, eta: FloatArray, spectral: BoolArray) -> IntArray:
    """Return the empty slots to fill, given the indicator of each node."""
    peaks = _peaks(tree.levels, np.ascontiguousarray(eta))
    following = np.zeros(peaks.shape)
    following[:, :-1] = np.maximum.accumulate(peaks[:, :0:-1], axis=1)[:, ::-1]
    for axis, top in enumerate(tree.levels.max(axis=0).tolist()):
        following[axis, top] = peaks[axis, max(top - 1, 1) : top + 1].max(initial=0.0)
    return np.flatnonzero(_wanted(tree.links, tree.levels, eta, spectral, peaks, following))


@compiled
def _peaks(levels: Links, eta: FloatArray) -> FloatArray:
    """Return p_l for each axis. The centre, which holds an arbitrary constant, is left out."""
    peaks = np.zeros((levels.shape[1], levels.max() + 1))
    for node in range(1, len(levels)):
        for axis in range(levels.shape[1]):
            peaks[axis, levels[node, axis]] = max(peaks[axis, levels[node, axis]], eta[node])
    return peaks


@compiled
def _wanted(
    links: Links,
    levels: Links,
    eta: FloatArray,
    spectral: BoolArray,
    peaks: FloatArray,
    following: FloatArray,
) -> BoolArray:
    count, dim = levels.shape
    wanted = np.zeros((count, dim, 2), np.bool_)
    inverses = 1 / (np.maximum(peaks, following) + 1e-300)
    for node in range(count):
        for axis in range(dim):
            if links[node, axis, CHILD] != MISSING and links[node, axis, CHILD + 1] != MISSING:
                continue
            level, parent, large = levels[node, axis], links[node, axis, PARENT], eta[node] > 1
            if level and not spectral[axis]:
                chosen = large
            else:
                share = eta[node] * inverses[axis, level]
                chosen = large and eta[node] == peaks[axis, level]
                if level:
                    share = max(share, min(eta[parent] * inverses[axis, level - 1], 1.0))
                    chosen |= eta[parent] > 1 and eta[parent] == peaks[axis, level - 1]
                chosen |= share * following[axis, level] > 1
                chosen = chosen or (large and _all_parents_are_large(links, eta, node, axis))
            for side in range(2):
                wanted[node, axis, side] = chosen and links[node, axis, CHILD + side] == MISSING
    return wanted


@compiled
def _all_parents_are_large(links: Links, eta: FloatArray, node: int, axis: int) -> bool:
    """Return whether the other parents of a node's child along an axis exist, and have η > 1."""
    for other in range(links.shape[1]):
        parent = links[node, other, PARENT]
        if other != axis and parent >= 0:
            lower, upper = links[parent, axis, CHILD], links[parent, axis, CHILD + 1]
            if not ((lower >= 0 and eta[lower] > 1) or (upper >= 0 and eta[upper] > 1)):
                return False
    return True
