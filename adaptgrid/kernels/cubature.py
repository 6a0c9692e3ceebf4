"""Discrete laws that stand for continuous ones: Gauss rules, their products, and spheres."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import TypeAlias

import numpy as np

from adaptgrid.core import legendre
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.line import TERMS, Line

#: Offsets, of shape (n,) along a line and (n, d) in space, and their probabilities.
Cloud: TypeAlias = tuple[FloatArray, FloatArray]


def gauss(line: Line, count: int) -> Cloud:
    """Return the Gauss rule whose weight function is the law itself.

    Fat tails have no moments to match, so they get Gauss–Legendre nodes in the probability.
    """
    if line.fat:
        z, weights = legendre.gauss(count)
        return line.quantile((1 + z) / 2), weights / 2
    return gauss_of(*line.rule(TERMS // 2 + count), count)


def gauss_of(offsets: FloatArray, chances: FloatArray, count: int) -> Cloud:
    """Return the Gauss rule of a discrete law, by the Lanczos process."""
    chances = np.maximum(chances, 0.0)
    centre = chances @ offsets / chances.sum()
    vectors = np.sqrt(chances / chances.sum())[None]
    for _ in range(count - 1):
        new = (offsets - centre) * vectors[-1]
        for _ in range(2):
            new -= (vectors @ new) @ vectors
        vectors = np.vstack([vectors, new / np.linalg.norm(new)])
    nodes, modes = np.linalg.eigh(vectors * (offsets - centre) @ vectors.T)
    return centre + nodes, modes[0] ** 2


def tensor(rules: Sequence[Cloud]) -> Cloud:
    """Return the product of one rule per axis."""
    grid = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = reduce(np.multiply.outer, (weights for _, weights in rules))
    return np.stack(grid, axis=-1).reshape(-1, len(rules)), weights.ravel()


def smolyak(families: Sequence[Callable[[int], Cloud]], level: int) -> Cloud:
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
    keys = np.round((nodes - nodes[0]) / (np.ptp(nodes, axis=0) + 1e-300) * 2.0**36)
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return nodes[first], np.bincount(same.ravel(), weights)


def smolyak_size(dim: int, level: int) -> int:
    """Return a bound on the number of nodes of `smolyak`."""
    return math.comb(2 * dim + level, level)


def joined(clouds: Sequence[Cloud]) -> Cloud:
    """Return the sum of rules."""
    return np.concatenate([e for e, _ in clouds]), np.concatenate([p for _, p in clouds])


@cache
def sphere(dim: int, count: int) -> Cloud:
    """Return directions and their probabilities, exact for polynomials of degree 2 `count` − 1."""
    if dim == 2:
        angles = np.pi * (np.arange(2 * count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(2 * count, 0.5 / count)
    if dim == 3:
        heights, weights = legendre.gauss(count)
        ring, chances = sphere(2, count)
        flat = np.multiply.outer(np.sqrt(1 - heights**2), ring).reshape(-1, 2)
        directions = np.column_stack([flat, np.repeat(heights, len(ring))])
        return directions, np.outer(weights / 2, chances).ravel()
    # A normal vector is a direction times a length, so a rule for it is one for the direction.
    level = max(count - 1, 1)
    nodes, weights = smolyak([np.polynomial.hermite_e.hermegauss] * dim, level)
    lengths = np.linalg.norm(nodes, axis=1)
    nodes, weights, lengths = (array[lengths > 1e-6] for array in (nodes, weights, lengths))
    weights = weights * lengths ** (2 * level)
    return nodes / lengths[:, None], weights / weights.sum()
