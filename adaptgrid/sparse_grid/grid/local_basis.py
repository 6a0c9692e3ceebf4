"""The piecewise polynomial hierarchical basis of one axis: its surpluses and its functions.

`interpolant.HierarchicalInterpolant` defines these functions, and evaluates their products.
"""

from functools import partial

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import EXTERIOR_ORDER, Rules
from adaptgrid.sparse_grid.grid.tree import LEFT, PARENT, RIGHT, THIRD, Links, Tree

# The fewest nodes that are worth handing to a thread.
_GRAIN = 32768


def hierarchise(tree: Tree, values: FloatArray, rules: Rules) -> FloatArray:
    """Return the surpluses of `values`, both of shape (n, m), by one sweep along each axis.

    Along an axis, the functions of a node's ancestors sum on its support to the polynomial through
    the nearest order + 1 of them. So a surplus takes at most four values, however deep the node is.
    """
    for axis in range(tree.dim):
        values = hierarchise_axis(tree, values, rules, axis)
    return values


def hierarchise_axis(tree: Tree, values: FloatArray, rules: Rules, axis: int) -> FloatArray:
    """Return the result of the sweep along one local axis."""
    values, (low, high) = _nodal(values, tree), rules.box[axis].tolist()
    out, order = np.empty_like(values), rules.order_of(axis)
    block = partial(_subtract, tree.points, tree.links, axis, low, high, order, values, out)
    in_blocks(block, len(tree), _GRAIN)
    return out


def _nodal(values: FloatArray, tree: Tree) -> FloatArray:
    """Return the values as the compiled loops take them, which check no bounds."""
    values = np.ascontiguousarray(values, dtype=float)
    if values.ndim != 2 or len(values) != len(tree):
        raise ValueError(f"values of shape {values.shape} do not fit {len(tree)} nodes")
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


def axis_nodes(tree: Tree, axis: int) -> IntArray:
    """Return one node for each function of an axis, by increasing coordinate."""
    pole = tree.pole(axis)
    return pole[np.argsort(tree.points[pole, axis])]


def axis_basis(tree: Tree, axis: int, rules: Rules) -> Basis:
    """Return the functions in use on an axis, by increasing node. The nodes are the edges."""
    nodes = axis_nodes(tree, axis)
    x = tree.points[nodes, axis]
    low, high = tree.supports(axis, nodes)
    slopes = _slopes(tree, axis, nodes, rules)
    first = np.searchsorted(x, low)
    stop = np.minimum(np.searchsorted(x, high), len(x) - 1)
    if rules.region.broken:
        # A cell holds its lower edge, so the upper face's cell still belongs to the inside.
        first[(low == rules.box[axis, 1]) & np.isinf(high)] += 1

    counts = stop - first
    starts = np.concatenate([[0], counts.cumsum()])
    functions = np.repeat(np.arange(len(x)), counts)
    cells = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)

    terms = 1 + (rules.order if tree.inside[nodes].all() else EXTERIOR_ORDER)
    # Offsets from the node, not coordinates, which could not tell apart points of a tiny cell.
    fractions = (legendre.gauss(terms)[0][:, None] + 1) / 2
    offsets = (x[cells] - x[functions]) + fractions * np.diff(x)[cells]
    halves = 2 * functions + (cells >= functions)
    values = np.ones_like(offsets)
    degrees = np.zeros(len(cells), np.int8)
    for factor in slopes.reshape(3, -1)[: terms - 1]:
        slope = factor[halves]
        values *= 1 + slope * offsets
        degrees += slope != 0
    entries = np.einsum("kg,gp->pk", legendre.from_gauss(terms), values)
    entries[degrees == 0, 0] = 1.0
    used = np.arange(terms) <= degrees[:, None]
    rows = (terms * cells[:, None] + np.arange(terms))[used]
    columns = np.concatenate([[0], np.cumsum(degrees + 1, dtype=np.int64)])[starts]
    shape = (terms * (len(x) - 1), len(x))
    return Basis(x, x, sparse.csc_array((entries[used], rows, columns), shape=shape).tocsr())


def _slopes(tree: Tree, axis: int, nodes: IntArray, rules: Rules) -> FloatArray:
    """Return s, shape (3, functions, 2): on each side of its node a function is ∏(1 + s·Δx)."""
    x = tree.points[nodes, axis]
    zeros = tree.links[nodes, axis, : THIRD + 1].T
    factors = 1 / np.where(zeros < 0, np.inf, x - tree.points[zeros, axis])
    orders = np.where(tree.inside[nodes], rules.order, EXTERIOR_ORDER)
    factors[THIRD, orders < 3] = 0.0
    slopes: FloatArray = np.repeat(factors[:, :, None], 2, axis=2)
    # Hats and ramps are linear on each side of the node, with the zero of that side.
    linear = (orders == 1) | (zeros[:2] < 0).any(axis=0)
    slopes[0, linear, 1] = factors[1, linear]
    slopes[1, linear] = 0.0
    if rules.region.broken:
        slopes[:, ~tree.inside[nodes] & (tree.levels[nodes, axis] == 1)] = 0.0
    return slopes


def piecewise(tree: Tree, ascending: IntArray, values: FloatArray, rules: Rules) -> Piecewise:
    """Return the interpolant on a line, cell by cell, given the nodes in `ascending` order."""
    values = _nodal(values, tree)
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
