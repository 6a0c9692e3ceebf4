"""Sets of points in a box, which are the same in every run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Protocol, runtime_checkable

import numpy as np

from adaptgrid.numerics.types import FloatArray, Sampler

# A solve asks for the same few short sequences many times. They are kept up to so many numbers.
_KEPT = 2**14

#: The even points of a quasi-random rule. They give a mean to about 1 %, as an estimate needs.
EVEN_POINTS = 2**14


@runtime_checkable
class TensorFunction(Protocol):
    """A function that is quicker to evaluate on a tensor grid than point by point."""

    def on_axes(self, axes: Sequence[FloatArray], /) -> FloatArray:
        """Return the values (n, m) at `tensor_points(axes)`."""


@dataclass(frozen=True, eq=False)
class PointSet:
    """Points at which to compare functions, or with weights a rule ∫ f dx ≈ weights @ f(points).

    Attributes:
        factors: One array (n, d), or for a tensor grid the coordinates along each of d ≥ 2 axes.
        quasi_random: Whether the rule is only good for a few digits.
    """

    factors: Sequence[FloatArray]
    weights: FloatArray = field(default_factory=lambda: np.empty(0))
    quasi_random: bool = False

    @classmethod
    def product(cls, rules: Sequence[tuple[FloatArray, FloatArray]]) -> "PointSet":
        """Return the tensor product of the nodes and weights along each axis."""
        axes, weights = ([part.ravel() for part in parts] for parts in zip(*rules, strict=True))
        return cls(axes, reduce(np.multiply.outer, weights).ravel())

    @classmethod
    def stratified(cls, box: FloatArray, nodes: FloatArray, count: int = EVEN_POINTS) -> "PointSet":
        """Return a quasi-random rule, dense where the `nodes` are."""
        points, shares = stratified(box, nodes, count)
        return cls([points], shares * np.diff(box).prod(), quasi_random=True)

    @property
    def points(self) -> FloatArray:
        return self.factors[0] if len(self.factors) == 1 else tensor_points(self.factors)

    def values(self, function: Sampler) -> FloatArray:
        """Return the values (n, m) of a function at the points."""
        if len(self.factors) > 1 and isinstance(function, TensorFunction):
            return function.on_axes(self.factors)
        return function(self.points)


def kronecker(count: int, dim: int) -> FloatArray:
    """Return the multiples, modulo 1, of the square roots of the first `dim` primes."""
    return _kept(count, dim).copy() if count * dim <= _KEPT else _multiples(count, dim)


def _multiples(count: int, dim: int) -> FloatArray:
    sieve = np.ones(20 * dim, bool)
    for factor in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[factor * factor :: factor] = False
    primes = np.flatnonzero(sieve)[2 : dim + 2]
    multiples = np.outer(np.arange(1, count + 1), np.sqrt(primes))
    return np.asarray(multiples - np.floor(multiples), dtype=float)


_kept = lru_cache(maxsize=32)(_multiples)


def scattered(box: FloatArray, count: int) -> FloatArray:
    """Return `count` points in the box: evenly spaced on a line, quasi-random otherwise."""
    line = (np.arange(count)[:, None] + 1 / np.pi) / count
    unit = line if len(box) == 1 else kronecker(count, len(box))
    points: FloatArray = box[:, 0] + (box[:, 1] - box[:, 0]) * unit
    return points


def tensor_points(axes: Sequence[FloatArray]) -> FloatArray:
    """Return the points of a tensor grid, in C order."""
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(axes))


def stratified(box: FloatArray, nodes: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return a rule for the mean over a box: about `count` even points, and more among `nodes`.

    Cells are halved, axis after axis, while they hold several nodes, and each gets one point. So
    the thin layer along a discontinuity, which even points would miss, is sampled like the rest.
    """
    dim = len(box)
    unit = np.concatenate([(nodes - box[:, 0]) / (box[:, 1] - box[:, 0]), kronecker(count, dim)])
    cell, corners, widths = np.zeros(len(unit), np.int64), np.zeros((1, dim)), np.ones(dim)
    lows, sizes = [], []
    for depth in range(40 * dim + 1):
        crowded = np.bincount(cell, minlength=len(corners)) > (2 if depth < 40 * dim else len(unit))
        lows.append(corners[~crowded])
        sizes.append(np.tile(widths, (len(lows[-1]), 1)))
        if not crowded.any():
            break
        axis, unit = depth % dim, unit[crowded[cell]]
        cell = 2 * (np.cumsum(crowded) - 1)[cell[crowded[cell]]]
        widths[axis] /= 2
        corners = np.repeat(corners[crowded], 2, axis=0)
        corners[1::2, axis] += widths[axis]
        cell += unit[:, axis] >= corners[cell + 1, axis]
    low, size = np.concatenate(lows), np.concatenate(sizes)
    points = low + size * kronecker(len(low), dim)
    return box[:, 0] + (box[:, 1] - box[:, 0]) * points, size.prod(axis=1)
