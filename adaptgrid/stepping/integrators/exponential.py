"""Exponential time differencing: Krogstad's method of order 4, with Richardson extrapolation.

It solves dv/dt = L v + N(t, v) for a diagonal L, which it takes exactly, however stiff. One whole
step and two half steps take eleven evaluations of N, and give an error estimate and order 5.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.types import ComplexArray
from adaptgrid.stepping.integrators.radau import inside_step

#: The error estimate falls with this power of the step.
ERROR_ORDER = 5

#: A step is stable if its length times the rate at which N damps is within this.
STABILITY_LIMIT = 5.0

# Half the step leaves 2⁻⁴ of the error, so the difference is this many times what is left.
_RICHARDSON = 2**4 - 1

# Within this radius the φ functions are summed as series, of as many terms as reach round-off.
# Beyond it their recurrence loses less than two digits.
_SERIES_RADIUS, _SERIES_TERMS = 0.5, 13

Remainder: TypeAlias = Callable[[float, ComplexArray], ComplexArray]


class ExponentialStep:
    """The step of length h for the eigenvalues L. It can be taken any number of times."""

    def __init__(self, eigenvalues: ComplexArray, h: float) -> None:
        quarter = phi_functions(h / 4 * eigenvalues)
        half = _doubled(quarter)
        self._short, self._long = (
            _Krogstad(quarter, half, h / 2),
            _Krogstad(half, _doubled(half), h),
        )

    def __call__(
        self, remainder: Remainder, start: float, v: ComplexArray, end: float, first: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """Return v at `end` and its estimated error. `first` is N at the start."""
        early, middle, late, last = inside_step(start, end, np.arange(1, 5) / 4).tolist()
        halfway = self._short(remainder, v, first, early, middle)
        fine = self._short(remainder, halfway, remainder(middle, halfway), late, last)
        error = (fine - self._long(remainder, v, first, middle, last)) / _RICHARDSON
        return fine + error, error


class _Krogstad:
    """One step, from the φ functions of hL/2 and of hL (Krogstad, 2005)."""

    def __init__(self, half: list[ComplexArray], whole: list[ComplexArray], h: float) -> None:
        self._half = half[0], h / 2 * half[1], h * half[2]
        self._whole = whole[0], h * whole[1], 2 * h * whole[2]
        self._inner, self._last = h * (2 * whole[2] - 4 * whole[3]), h * (4 * whole[3] - whole[2])

    def __call__(
        self, remainder: Remainder, v: ComplexArray, first: ComplexArray, middle: float, end: float
    ) -> ComplexArray:
        euler = self._half[0] * v + self._half[1] * first
        second = remainder(middle, euler) - first
        third = remainder(middle, euler + self._half[2] * second) - first
        euler = self._whole[0] * v + self._whole[1] * first
        fourth = remainder(end, euler + self._whole[2] * third) - first
        return euler + self._inner * (second + third) + self._last * fourth


def phi_functions(z: ComplexArray) -> list[ComplexArray]:
    """Return φ_0, ..., φ_3, where φ_0 = exp and φ_{k+1}(z) = (φ_k(z) − 1/k!) / z."""
    near = np.abs(z) < _SERIES_RADIUS
    small, large = z[near], np.where(near, 1.0, z)
    phis = [np.exp(z)]
    for k in range(3):
        phis.append((phis[-1] - 1 / math.factorial(k)) / large)
    series = np.zeros_like(small)
    for k in range(_SERIES_TERMS + 2, 0, -1):
        series = series * small + 1 / math.factorial(k)
        if k <= 3:
            phis[k][near] = series
    return phis


def _doubled(phis: list[ComplexArray]) -> list[ComplexArray]:
    """Return the φ functions of 2z from those of z."""
    exponential, first, second, third = phis
    factor = exponential + 1
    return [
        exponential * exponential,
        factor * first / 2,
        (factor * second + first) / 4,
        (factor * third + second + first / 2) / 8,
    ]
