"""Cubature rules for laws: Golub–Welsch, tensor products, Smolyak, spheres, moment matching."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import TypeAlias

import numpy as np

from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import FloatArray, IntArray

#: Offsets, of shape (n,) along a line and (n, d) in space, and their probabilities.
CubatureRule: TypeAlias = tuple[FloatArray, FloatArray]

# Nodes that agree to 1 / this of the rule's width differ by round-off, and are one node.
_NODE_RESOLUTION = 2.0**36

# The highest degree of the moments that a compressed rule keeps: that of the finest lattice.
_MAX_DEGREE = 7

# The most moments that it keeps, since it needs a node for each.
_MAX_MOMENTS = 130

# Its nodes are chosen among this many random ones, enough for positive weights to exist.
_CANDIDATES = 3000


def gauss(line: PiecewiseDensity, count: int) -> CubatureRule:
    """Return the Gauss rule whose weight function is the law itself.

    Heavy tails have no moments to match, so they get Gauss–Legendre nodes in the probability.
    """
    if line.is_atom:
        return np.zeros(1), np.ones(1)
    if line.heavy_tailed:
        z, weights = legendre.gauss(count)
        return line.quantile((1 + z) / 2), weights / 2
    return gauss_of(*line.rule(TERMS // 2 + count), count)


def gauss_of(offsets: FloatArray, probabilities: FloatArray, count: int) -> CubatureRule:
    """Return the Gauss rule of a discrete law, by the Lanczos process."""
    probabilities = np.maximum(probabilities, 0.0)
    centre = probabilities @ offsets / probabilities.sum()
    vectors = np.sqrt(probabilities / probabilities.sum())[None]
    for _ in range(count - 1):
        new = (offsets - centre) * vectors[-1]
        for _ in range(2):
            new -= (vectors @ new) @ vectors
        vectors = np.vstack([vectors, new / np.linalg.norm(new)])
    nodes, modes = np.linalg.eigh(vectors * (offsets - centre) @ vectors.T)
    return centre + nodes, modes[0] ** 2


def binned(offsets: FloatArray, probabilities: FloatArray, bins: IntArray) -> CubatureRule:
    """Return the Gauss rule of two nodes for the offsets in each bin. Weights must be positive."""
    masses = np.bincount(bins, probabilities)
    shares = probabilities / masses[bins]
    means = np.bincount(bins, shares * offsets)
    away = offsets - means[bins]
    second, third = (np.bincount(bins, shares * away**k)[masses > 0] for k in (2, 3))
    skew = third / (2 * second + 1e-300)
    half = np.sqrt(skew**2 + second) + 1e-300
    nodes = means[masses > 0] + skew + np.array([-half, half])
    return nodes.ravel(), (masses[masses > 0] / 2 * (1 + np.array([skew, -skew]) / half)).ravel()


def tensor(rules: Sequence[CubatureRule]) -> CubatureRule:
    """Return the product of one rule per axis."""
    weights = reduce(np.multiply.outer, (weights for _, weights in rules))
    return tensor_points([nodes for nodes, _ in rules]), weights.ravel()


def smolyak(families: Sequence[Callable[[int], CubatureRule]], level: int) -> CubatureRule:
    """Return Smolyak's combination of the rules with 1 to `level` + 1 nodes of each axis."""
    dim, parts = len(families), []
    rules = [[family(count) for count in range(1, level + 2)] for family in families]
    for total in range(max(0, level - dim + 1), level + 1):
        factor = (-1) ** (level - total) * math.comb(dim - 1, level - total)
        for raised in itertools.combinations_with_replacement(range(dim), total):
            nodes, weights = tensor([rules[k][raised.count(k)] for k in range(dim)])
            parts.append((nodes, factor * weights))
    nodes, weights = joined(parts)
    # Symmetric rules share their middle node, up to round-off.
    keys = np.round((nodes - nodes[0]) / (np.ptp(nodes, axis=0) + 1e-300) * _NODE_RESOLUTION)
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return nodes[first], np.bincount(same.ravel(), weights).astype(float)


def smolyak_size(dim: int, level: int) -> int:
    """Return a bound on the number of nodes of `smolyak`."""
    return math.comb(2 * dim + level, level)


def joined(rules: Sequence[CubatureRule]) -> CubatureRule:
    """Return the sum of rules."""
    return np.concatenate([e for e, _ in rules]), np.concatenate([p for _, p in rules])


@cache
def sphere(dim: int, count: int) -> CubatureRule:
    """Return directions and their probabilities, exact for polynomials of degree 2 `count` − 1."""
    if dim == 2:
        angles = np.pi * (np.arange(2 * count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(2 * count, 0.5 / count)
    if dim == 3:
        heights, weights = legendre.gauss(count)
        ring, probabilities = sphere(2, count)
        flat = np.multiply.outer(np.sqrt(1 - heights**2), ring).reshape(-1, 2)
        directions = np.column_stack([flat, np.repeat(heights, len(ring))])
        return directions, np.outer(weights / 2, probabilities).ravel()
    # A normal vector is a direction times a length, so a rule for it is one for the direction.
    level = max(count - 1, 1)
    nodes, weights = smolyak([np.polynomial.hermite_e.hermegauss] * dim, level)
    lengths = np.linalg.norm(nodes, axis=1)
    nodes, weights, lengths = (array[lengths > 1e-6] for array in (nodes, weights, lengths))
    weights = weights * lengths ** (2 * level)
    return nodes / lengths[:, None], weights / weights.sum()


def compressed(rule: CubatureRule) -> CubatureRule:
    """Return at most about 200 of the offsets, with positive weights that keep the low moments.

    This is Carathéodory–Tchakaloff compression, by nonnegative least squares.
    """
    from scipy.optimize import nnls

    offsets, probabilities = (array[rule[1] > 0] for array in rule)
    mass, dim = probabilities.sum(), offsets.shape[1]
    probabilities, random = probabilities / mass, np.random.default_rng(0)
    degree = max(
        k for k in range(1, _MAX_DEGREE + 1) if k < 3 or math.comb(dim + k, k) <= _MAX_MOMENTS
    )
    z = offsets - offsets[probabilities.argmax()]
    z /= 30 * (probabilities @ np.abs(z) ** 0.5) ** 2
    z /= (1 + (z**2).sum(axis=1, keepdims=True) ** 4) ** (1 / 8)  # Heavy tails have no moments.
    z -= probabilities @ z
    z /= np.sqrt(probabilities @ z**2)
    # High moments depend on rare jumps, so those get more than their share of the candidates.
    odds = probabilities * (1 + (z**2).mean(axis=1) ** 3)
    picks = np.unique(random.choice(len(z), _CANDIDATES, p=odds / odds.sum()))
    rows, moments = [], []
    pending = [(np.ones(len(z)), 0, 0)]
    while pending:
        monomial, first, power = pending.pop()
        size = np.sqrt(monomial[picks] @ monomial[picks]) / 4.0 ** (degree - power)
        rows.append(monomial[picks] / size)
        moments.append(probabilities @ monomial / size)
        if power < degree:
            pending += [(monomial * z[:, k], k, power + 1) for k in range(first, dim)]
    weights = nnls(np.array(rows), np.array(moments), maxiter=100_000)[0]
    return offsets[picks[weights > 0]], mass * weights[weights > 0] / weights.sum()
