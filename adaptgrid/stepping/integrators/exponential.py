"""Exponential time differencing: Krogstad's method of order 4, with Richardson extrapolation.

It solves dv/dt = L v + N(t, v) for a diagonal L, which it takes exactly, however stiff. One whole
step and two half steps take eleven evaluations of N, and give an error estimate and order 5.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step

#: The error estimate falls with this power of the step.
ERROR_ORDER = 5

#: A step is stable if its length times the rate at which N damps is within this.
STABILITY_LIMIT = 5.0

# Half the step leaves 2⁻⁴ of the error, so the difference is this many times what is left.
_RICHARDSON = 2**4 - 1

# Within this radius the φ functions are summed as series. Beyond it their recurrence loses less
# than two digits.
_SERIES_RADIUS = 0.5

# So many terms of the series reach round-off.
_SERIES_TERMS = 13

# Each half step is cut into so many parts for output, whose polynomial has twice that degree.
_PARTS = 4

Remainder: TypeAlias = Callable[[float, ComplexArray], ComplexArray]

# N at the start of a step, and its changes up to the middle and up to the end.
_Stages: TypeAlias = tuple[ComplexArray, ComplexArray, ComplexArray]


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenbasis of L in which a step is taken.

    Attributes:
        remainder: N.
        to_values: Takes v to the values at the nodes.
    """

    remainder: Remainder
    to_values: Callable[[ComplexArray], FloatArray]


class ExponentialStep:
    """The step of length h for the eigenvalues L. It can be taken any number of times."""

    def __init__(self, eigenvalues: ComplexArray, h: float) -> None:
        quarter = phi_functions(h / 4 * eigenvalues)
        half = _doubled(quarter)
        self._eigenvalues, self._h = eigenvalues, h
        self._short, self._long = (
            _Krogstad(quarter, half, h / 2),
            _Krogstad(half, _doubled(half), h),
        )

    def __call__(
        self,
        modes: Modes,
        start: float,
        v: ComplexArray,
        end: float,
        first: ComplexArray,
        norm: Callable[[FloatArray], float],
    ) -> Step:
        """Take the step, whose error is the `norm` of its estimate. `first` is N at the start."""
        early, middle, late, last = inside_step(start, end, np.arange(1, 5) / 4).tolist()
        remainder = modes.remainder
        halfway, before = self._short(remainder, v, first, early, middle)
        fine, after = self._short(remainder, halfway, remainder(middle, halfway), late, last)
        error = (fine - self._long(remainder, v, first, middle, last)[0]) / _RICHARDSON

        def polynomial() -> NodalPolynomial:
            shares = np.linspace(0.0, 1.0, 2 * _PARTS + 1)
            path = [v, *self._within(v, before), *self._within(halfway, after)]
            values = [modes.to_values(w + s * error) for w, s in zip(path, shares, strict=True)]
            return NodalPolynomial.over(start, end, shares, np.array(values))

        size = norm(modes.to_values(error))
        return Step(modes.to_values(fine + error), size, ERROR_ORDER, polynomial=polynomial)

    def _within(self, v: ComplexArray, stages: _Stages) -> Iterator[ComplexArray]:
        """Yield v after each part of a half step, for the parabola through the stages of N."""
        first, middle, last = stages
        # N = first + slope · j + curvature · j² / 2 after j parts.
        slope, curvature = (4 * middle - last) / _PARTS, (4 * last - 8 * middle) / _PARTS**2
        phi, length = self._phi_of_part, self._h / (2 * _PARTS)
        for j in range(_PARTS):
            value = first + j * (slope + j / 2 * curvature)
            source = phi[1] * value + phi[2] * (slope + j * curvature) + phi[3] * curvature
            yield (v := phi[0] * v + length * source)

    @cached_property
    def _phi_of_part(self) -> list[ComplexArray]:
        return phi_functions(self._h / (2 * _PARTS) * self._eigenvalues)


class _Krogstad:
    """One step, from the φ functions of hL/2 and of hL (Krogstad, 2005)."""

    def __init__(self, half: list[ComplexArray], whole: list[ComplexArray], h: float) -> None:
        self._half = half[0], h / 2 * half[1], h * half[2]
        self._whole = whole[0], h * whole[1], 2 * h * whole[2]
        self._inner, self._last = h * (4 * whole[2] - 8 * whole[3]), h * (4 * whole[3] - whole[2])

    def __call__(
        self, remainder: Remainder, v: ComplexArray, first: ComplexArray, middle: float, end: float
    ) -> tuple[ComplexArray, _Stages]:
        euler = self._half[0] * v + self._half[1] * first
        second = remainder(middle, euler) - first
        third = remainder(middle, euler + self._half[2] * second) - first
        euler = self._whole[0] * v + self._whole[1] * first
        fourth = remainder(end, euler + self._whole[2] * third) - first
        mean = (second + third) / 2
        return euler + self._inner * mean + self._last * fourth, (first, mean, fourth)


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
