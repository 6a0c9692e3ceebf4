"""Points that fill a box evenly, and are the same in every run."""

import numpy as np

from adaptgrid.core.types import FloatArray


def kronecker(count: int, dim: int) -> FloatArray:
    """Return the multiples, modulo 1, of the square roots of the first `dim` primes."""
    sieve = np.ones(20 * dim, bool)
    for factor in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[factor * factor :: factor] = False
    primes = np.flatnonzero(sieve)[2 : dim + 2]
    return np.asarray(np.outer(np.arange(1, count + 1), np.sqrt(primes)) % 1, dtype=float)


def scattered(box: FloatArray, count: int) -> FloatArray:
    """Return `count` points in the box: evenly spaced on a line, quasi-random otherwise."""
    line = (np.arange(count)[:, None] + 1 / np.pi) / count
    unit = line if len(box) == 1 else kronecker(count, len(box))
    points: FloatArray = box[:, 0] + (box[:, 1] - box[:, 0]) * unit
    return points
