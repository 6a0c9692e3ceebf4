"""The hierarchical functions of one axis, as piecewise polynomials."""

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import EXTERIOR_ORDER, Rules
from adaptgrid.sparse_grid.grid.tree import THIRD, Tree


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


def axis_integrals(tree: Tree, axis: int, rules: Rules) -> FloatArray:
    """Return the integral of each function of an axis, for a tree with no nodes outside the box."""
    basis, (start, stop) = axis_basis(tree, axis, rules), rules.box[axis]
    widths = np.zeros((len(basis.edges) - 1, basis.terms))
    widths[:, 0] = np.diff(basis.edges)
    integrals = np.asarray(basis.expansion.T @ widths.ravel())
    # The constant and the ramps reach the faces, whether or not the nodes do.
    low, high = tree.supports(axis, axis_nodes(tree, axis))
    for ramps, zeros, face in ((np.isinf(low), high, start), (np.isinf(high), low, stop)):
        ramps &= np.isfinite(zeros)
        lengths = face - zeros[ramps]
        integrals[ramps] = np.abs(lengths) / 2 * (lengths / (basis.nodes[ramps] - zeros[ramps]))
    integrals[np.isinf(low) & np.isinf(high)] = stop - start
    return integrals
