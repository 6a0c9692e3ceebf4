"""Galerkin integrals ∫∫ v(x) (u(y) − u(x)) γ(y − x) dy dx over pairs of cells, for y > x.

u and v are Legendre polynomials. Each function returns blocks of shape (pairs, terms, 2 · terms),
with a row for each v: first the columns of u on the far cell, then those of u on the cell of v.

Where γ is smooth, a tensor Gauss rule serves. Elsewhere the integral at a fixed jump e = y − x is
a piecewise polynomial in e, which product integration takes exactly. If the cells touch or are the
same, that polynomial is c·e + O(e²), and ∫ e γ may diverge. The caller says what stands for it.
"""

from functools import cache

import numpy as np

from adaptgrid.methods.line_elements.galerkin.half_kernel import HalfKernel
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import BoolArray, FloatArray

# The tensor rule takes cells that are at least this share of their widths apart. Its error falls
# by a factor of 2.5 or more with each degree.
_SEPARATION = 0.24

# Its nodes beyond the number of terms. They bring that error to 1e-13 for smooth u and v.
_EXTRA_NODES = 6

# Two closer cells are cut into so many pieces each. The first of these that will do is taken; with
# more pieces, product integration is cheaper.
_PIECES = ((1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1), (1, 4), (4, 1))

# Each piece is this many times nearer to the gap than the last.
_PIECE_RATIO = 3.0


def distinct_cells(
    kernel: HalfKernel, near: FloatArray, far: FloatArray, gap: FloatArray, terms: int
) -> FloatArray:
    """Return the blocks of cells of the widths `near` and `far`, a positive `gap` apart."""
    blocks, left = np.empty((len(gap), terms, 2 * terms)), np.arange(len(gap))
    for pieces in _PIECES:
        smooth = _are_smooth(kernel, near[left], far[left], gap[left], pieces)
        if len(own := left[smooth]):
            blocks[own] = smooth_cells(kernel, near[own], far[own], gap[own], terms, pieces)
        if not len(left := left[~smooth]):
            return blocks
    near, far, gap = near[left], far[left], gap[left]
    weights = kernel.weights(gap, np.minimum(near, far), 2 * terms)
    blocks[left] = _near_corner(weights, near, far) + _rest(kernel, near, far, gap, terms)
    return blocks


def smooth_cells(
    kernel: HalfKernel,
    near: FloatArray,
    far: FloatArray,
    gap: FloatArray,
    terms: int,
    pieces: tuple[int, int] = (1, 1),
) -> FloatArray:
    """Return the same by a tensor Gauss rule on so many `pieces` of either cell."""
    (behind, weights), (ahead, far_weights) = (_composite_rule(count, terms) for count in pieces)
    table = legendre.vandermonde(1 - 2 * behind, terms)
    jumps = (gap[:, None] + near[:, None] * behind)[:, :, None] + far[:, None, None] * ahead
    inner = kernel(jumps) @ (far_weights[:, None] * legendre.vandermonde(2 * ahead - 1, terms))
    both = np.concatenate([inner, -inner[:, :, :1] * table], axis=2)
    return np.asarray((near * far)[:, None, None] * ((table.T * weights) @ both))


def adjacent_cells(
    kernel: HalfKernel, near: FloatArray, far: FloatArray, moment: FloatArray, terms: int
) -> FloatArray:
    """Return the blocks of cells that touch. `moment` stands for ∫ e γ up to the lesser width."""
    weights, at_zero = _from_zero(kernel, np.minimum(near, far), moment, terms)
    first, last = legendre.at_ends(terms)
    jump = at_zero[:, None, None] * np.outer(last, np.append(first, -last))
    longer = _rest(kernel, near, far, 0 * near, terms)
    return np.asarray(jump + _near_corner(weights, near, far) + longer)


def same_cell(kernel: HalfKernel, width: FloatArray, moment: FloatArray, terms: int) -> FloatArray:
    """Return the square blocks of the jumps within a cell, with `moment` as above."""
    weights, at_zero = _from_zero(kernel, width, moment, terms)
    jumps, (z, gauss) = _shares(2 * terms)[:, None], legendre.gauss(terms)
    x = (1 - jumps) * (1 + z) - 1
    start, end = legendre.vandermonde(x, terms), legendre.vandermonde(x + 2 * jumps, terms)
    by_jump = (start * ((1 - jumps) * gauss / 2)[:, :, None]).swapaxes(1, 2) @ (end - start)
    own = np.tensordot(weights * width[:, None], by_jump, 1)
    own += at_zero[:, None, None] * _slope_products(terms)
    return own


def half_line(kernel: HalfKernel, width: FloatArray, gap: FloatArray, terms: int) -> FloatArray:
    """Return the blocks of the jumps past a `gap`, beyond which only P_0 has a meaning.

    Where the gap is 0, u must be continuous.
    """
    weights = kernel.weights(gap + width * (gap == 0), width, 2 * terms)
    if (touch := gap == 0).any():
        weights[touch], _ = _from_zero(kernel, width[touch], gap[touch], terms)
    blocks = _near_corner(weights, width, width)
    mass = np.diag(1 / (2 * np.arange(terms) + 1))
    whole = np.hstack([mass * (np.arange(terms) == 0), -mass])
    return np.asarray(blocks + (width * kernel.tail(gap + width))[:, None, None] * whole)


def _are_smooth(
    kernel: HalfKernel, near: FloatArray, far: FloatArray, gap: FloatArray, pieces: tuple[int, int]
) -> BoolArray:
    """Return for which pairs the tensor rule is accurate on every two of their pieces."""
    behind = near[:, None, None] * _piece_edges(pieces[0])[:, None]
    ahead = far[:, None, None] * _piece_edges(pieces[1])
    jumps = gap[:, None, None] + behind + ahead
    shortest, longest = jumps[:, :-1, :-1], jumps[:, 1:, 1:]
    apart = shortest >= _SEPARATION * np.maximum(np.diff(behind, axis=1), np.diff(ahead))
    return np.asarray((apart & kernel.is_smooth(shortest, longest)).all(axis=(1, 2)))


def _piece_edges(count: int) -> FloatArray:
    return np.append(0.0, _PIECE_RATIO ** np.arange(1.0 - count, 1))


@cache
def _composite_rule(count: int, terms: int) -> tuple[FloatArray, FloatArray]:
    """Return the nodes and weights on [0, 1] of a Gauss rule on each of `count` pieces."""
    edges, nodes = _piece_edges(count)[:, None], terms + _EXTRA_NODES
    widths = np.diff(edges, axis=0)
    weights = widths * legendre.gauss(nodes)[1] / 2
    return (edges[:-1] + widths * _shares(nodes)).ravel(), weights.ravel()


def _slope_products(terms: int) -> FloatArray:
    """Return ∫ P_a P_b′ over a cell of any width."""
    a, b = np.indices((terms, terms))
    return np.asarray(2.0 * ((b > a) & ((a + b) % 2 == 1)))


def _from_zero(
    kernel: HalfKernel, span: FloatArray, moment: FloatArray, terms: int
) -> tuple[FloatArray, FloatArray]:
    """Return a rule for ∫ C γ on [0, span], where C(0) = 0: weights on C, and that on C′(0)."""
    jumps = span[:, None] * _shares(2 * terms)
    weights = kernel.weights_from_zero(span, 2 * terms) / jumps
    return weights / jumps, moment - weights.sum(axis=1)


def _near_corner(weights: FloatArray, near: FloatArray, far: FloatArray) -> FloatArray:
    """Sum over the jumps that pass the gap by less than either width."""
    terms, least = weights.shape[1] // 2, np.minimum(near, far)[:, None, None]
    length, along = least * _shares(2 * terms)[:, None], _shares(terms)
    behind, ahead = length * along / near[:, None, None], length * (1 - along) / far[:, None, None]
    return _summed(weights[:, :, None] * length, behind, ahead)


def _rest(
    kernel: HalfKernel, near: FloatArray, far: FloatArray, gap: FloatArray, terms: int
) -> FloatArray:
    """Sum over the longer jumps: those that all of the narrower cell can make, and the others."""
    least, most = np.minimum(near, far), np.maximum(near, far)
    middle = kernel.weights(gap + least, most - least, 2 * terms)[:, :, None]
    last = kernel.weights(gap + most, least, 2 * terms)[:, :, None]
    near, far, least, most = (a[:, None, None] for a in (near, far, least, most))
    shares, along = _shares(2 * terms)[:, None], _shares(terms)
    wide = (least * (1 - along) + (most - least) * shares) / most
    narrow_first = near <= far
    band = _summed(
        middle * least, np.where(narrow_first, along, wide), np.where(narrow_first, wide, along)
    )
    length = least * (1 - shares)
    return band + _summed(last * length, 1 - length * along / near, 1 - length * (1 - along) / far)


def _summed(weights: FloatArray, behind: FloatArray, ahead: FloatArray) -> FloatArray:
    """Sum v(x) (u(y) − u(x)) over points of shape (pairs, jumps, Gauss nodes of a segment).

    x lies the share `behind` of its cell before the gap, and y the share `ahead` of its own after.
    """
    pairs, _, terms = behind.shape
    start = legendre.vandermonde(1 - 2 * behind.reshape(pairs, -1), terms)
    end = legendre.vandermonde(2 * ahead.reshape(pairs, -1) - 1, terms)
    weights = weights * legendre.gauss(terms)[1] / 2
    tested = (start * weights.reshape(pairs, -1, 1)).swapaxes(1, 2)
    return np.concatenate([tested @ end, -(tested @ start)], axis=2)


def _shares(count: int) -> FloatArray:
    """Return the Gauss nodes of [0, 1]."""
    return (1 + legendre.gauss(count)[0]) / 2
