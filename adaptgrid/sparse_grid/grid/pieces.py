"""The interpolant in one dimension, as one polynomial per cell."""

import numpy as np

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import EXTERIOR_ORDER, Rules
from adaptgrid.sparse_grid.grid.tree import Links, Tree


def piecewise(tree: Tree, ascending: IntArray, values: FloatArray, rules: Rules) -> Piecewise:
    """Return the interpolant of `values`, given the nodes in `ascending` order."""
    values = np.ascontiguousarray(values, dtype=float)
    if values.ndim != 2 or len(values) != len(tree):
        raise ValueError(f"values of shape {values.shape} do not fit {len(tree)} nodes")
    edges = tree.points[ascending, 0]
    low, high = rules.box[0]
    terms = 1 + (rules.order if tree.inside.all() else EXTERIOR_ORDER)
    coefficients = np.zeros((len(tree) - 1, terms, values.shape[1]))
    broken = bool(rules.region.broken)
    _expand(
        tree.points, tree.links, ascending, low, high, rules.order, broken, values, coefficients
    )
    if rules.boundary:
        return Piecewise(edges, coefficients)
    # The cell at each face has the line through the outermost node and its parent.
    outermost, ends = ascending[[0, -1]], np.zeros((2, *coefficients.shape[1:]))
    parents, halves = tree.parents[outermost, 0], (rules.box[0] - edges[[0, -1]])[:, None] / 2
    slopes = (values[outermost] - values[parents]) / (tree.points[outermost] - tree.points[parents])
    ends[:, 0], ends[:, 1] = values[outermost] + halves * slopes, np.abs(halves) * slopes
    return Piecewise(np.r_[low, edges, high], np.concatenate([ends[:1], coefficients, ends[1:]]))


@compiled
def _expand(
    points: FloatArray,
    links: Links,
    ascending: IntArray,
    low: float,
    high: float,
    order: int,
    broken: bool,
    values: FloatArray,
    out: FloatArray,
) -> None:
    stencil, z, newton = np.empty(4, np.int64), np.empty(4), np.empty(4)
    for cell in range(len(out)):
        stencil[0], stencil[1] = ascending[cell], ascending[cell + 1]
        start, stop = points[stencil[0], 0], points[stencil[1], 0]
        # The polynomial passes through the younger end of the cell and that node's zeros.
        node, size = max(stencil[0], stencil[1]), 2
        degree = order if low <= start < high else EXTERIOR_ORDER
        for link in range(degree if degree > 1 else 0):
            zero = links[node, 0, link]
            if zero >= 0 and zero != stencil[0] and zero != stencil[1]:
                stencil[size] = zero
                size += 1
        if broken and (stop == low or start == high):
            size = 1
        for a in range(4):
            z[a] = 2 * ((points[stencil[a], 0] - start) / (stop - start)) - 1 if a < size else 0.0
        for column in range(values.shape[1]):
            for a in range(4):
                newton[a] = values[stencil[a], column] if a < size else 0.0
            for a in range(1, size):
                for b in range(size - 1, a - 1, -1):
                    newton[b] = (newton[b] - newton[b - 1]) / (z[b] - z[b - a])
            # From Newton's form to powers of z, and from those to Legendre polynomials.
            for a in range(size - 2, -1, -1):
                for b in range(a, size - 1):
                    newton[b] -= z[a] * newton[b + 1]
            newton[0] += newton[2] / 3
            newton[1] += newton[3] * 0.6
            newton[2] *= 2 / 3
            newton[3] *= 0.4
            for a in range(size):
                out[cell, a, column] = newton[a]
