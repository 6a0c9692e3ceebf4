"""Breakage: a size distribution in which particles of each size come from all the larger ones."""

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.problem import Problem


def breakage(largest: float = 25.0, t_end: float = 2.0) -> Problem:
    """Particles break in two, at a uniformly random place and at a rate equal to their size.

    The number density solves n_t = −x n + 2 ∫ n dy over y > x, from n = exp(−x). With no largest
    size it is (1 + t)² exp(−x (1 + t)).

    Args:
        largest: The largest size that is present.
        t_end: The last time.
    """
    return Problem(
        kernel=None,
        inputs=[Integral(limits=_larger_sizes)],
        forcing=_birth_less_death,
        initial=_exponential,
        domain=(0.0, checks.positive(largest, "largest")),
        t_end=t_end,
    )


def _larger_sizes(x: FloatArray) -> tuple[FloatArray, float]:
    return x, np.inf


def _birth_less_death(t: float, x: FloatArray, n: FloatArray, larger: FloatArray) -> FloatArray:
    return 2 * larger - x * n


def _exponential(x: FloatArray) -> FloatArray:
    return np.exp(-x)
