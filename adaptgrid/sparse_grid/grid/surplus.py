"""Hierarchisation: from values at the nodes to surpluses.

Along one axis, the functions of a node's ancestors sum on its support to the polynomial through
the nearest order + 1 of them. So a surplus takes at most four values, however deep the node is.
"""

from functools import partial

import numpy as np

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.grid.rules import EXTERIOR_ORDER, Rules
from adaptgrid.sparse_grid.grid.tree import LEFT, PARENT, RIGHT, Links, Tree

# The fewest nodes that are worth handing to a thread.
_GRAIN = 32768


def hierarchise(tree: Tree, values: FloatArray, rules: Rules) -> FloatArray:
    """Return the surpluses of `values`, both of shape (n, m)."""
    values = np.ascontiguousarray(values, dtype=float)
    if values.ndim != 2 or len(values) != len(tree):
        raise ValueError(f"values of shape {values.shape} do not fit {len(tree)} nodes")
    for axis, (low, high) in enumerate(rules.box.tolist()):
        out = np.empty_like(values)
        block = partial(_subtract, tree.points, tree.links, axis, low, high, rules.order, values)
        in_blocks(partial(block, out), len(tree), _GRAIN)
        values = out
    return values


@compiled
def _subtract(
    points: FloatArray,
    links: Links,
    axis: int,
    low: float,
    high: float,
    order: int,
    values: FloatArray,
    out: FloatArray,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        x = points[i, axis]
        base = max(links[i, axis, LEFT], links[i, axis, RIGHT])
        for column in range(values.shape[1]):
            out[i, column] = values[i, column] - (values[base, column] if base >= 0 else 0.0)
        older = links[base, axis, PARENT] if base >= 0 else -1
        if low < x < high and older >= 0 and min(links[i, axis, LEFT], links[i, axis, RIGHT]) < 0:
            # Towards a face with no nodes, the ancestors' functions continue linearly.
            weight = (x - points[base, axis]) / (points[older, axis] - points[base, axis])
            for column in range(values.shape[1]):
                out[i, column] -= weight * (values[older, column] - values[base, column])
        # Differences from the parent's value make the surpluses of a constant exactly zero.
        size = 1 + (order if low <= x <= high else EXTERIOR_ORDER)
        for a in range(size):
            ancestor = links[i, axis, a]
            if ancestor < 0 or ancestor == base:
                continue
            weight = 1.0
            for b in range(size):
                if b != a and links[i, axis, b] >= 0:
                    zero = points[links[i, axis, b], axis]
                    weight *= (x - zero) / (points[ancestor, axis] - zero)
            for column in range(values.shape[1]):
                out[i, column] -= weight * (values[ancestor, column] - values[base, column])
