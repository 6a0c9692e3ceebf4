"""Exponential time differencing: Krogstad's method of order 4, with Richardson extrapolation.

It solves dv/dt = L v + N(t, v) for a diagonal L, which it takes exactly, however stiff. One whole
step and two half steps take eleven evaluations of N, and give an error estimate and order 5.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import Integrator, NodalPolynomial, Step, inside_step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: The error estimate falls with this power of the step.
ERROR_ORDER = 5

#: A step is stable if its length times the rate at which N damps is within this.
STABILITY_LIMIT = 5.0

# The relative error of a step on v' = N = v is about (h / this)⁶.
_GROWTH_SCALE = 4.0

#: A diffusion is split at its largest value, which may be this many times that in the domain.
#: Steps shorten in proportion.
DIFFUSION_RATIO = 30

# Half the step leaves 2⁻⁴ of the error, so the difference is this many times what is left.
_RICHARDSON = 2**4 - 1

# Within this radius the φ functions are summed as series. Beyond it their recurrence loses less
# than two digits.
_SERIES_RADIUS = 0.5

# So many terms of the series reach round-off.
_SERIES_TERMS = 13

# Each half step is cut into so many parts for output, whose polynomial has twice that degree.
_PARTS = 4

#: Coordinates in the eigenbasis of L. Real ones stay real.
Modes: TypeAlias = NDArray[Any]

#: N as a function of t and v.
Remainder: TypeAlias = Callable[[float, Modes], Modes]

# N at the start of a step, and its changes up to the middle and up to the end.
_Stages: TypeAlias = tuple[Modes, Modes, Modes]


def growth_span(relative: float) -> float:
    """Return the most e-foldings by N that one step follows to that `relative` error."""
    return float(_GROWTH_SCALE * relative ** (1 / (ERROR_ORDER + 1)))


@dataclass(frozen=True, eq=False)
class Splitting:
    """The equations of one step as dv/dt = L v + N(t, v).

    Attributes:
        eigenvalues: Those of L.
        start: v at the start of the step.
        to_values: Takes v to the values at the nodes.
        remainder: N, or None if it is 0. The step is then exact.
        first: N at the start, if it is known already.
    """

    eigenvalues: Modes
    start: Modes
    to_values: Callable[[Modes], FloatArray]
    remainder: Remainder | None = None
    first: Modes | None = None

    def decayed(self, duration: float) -> FloatArray:
        """Return the values of exp(duration · L) v."""
        return self.to_values(np.exp(duration * self.eigenvalues) * self.start)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExponentialIntegrator(Integrator):
    """Exponential steps, for a discretisation that supplies the splitting and the error's norm.

    Attributes:
        relative: The error allowed in a step, as a share of |u|.
    """

    relative: float

    @abstractmethod
    def splitting(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Splitting:
        """Return the equations of the step from `state` to `end`."""

    @abstractmethod
    def error_norm(
        self, system: System, state: State, amplification: ErrorAmplification
    ) -> Callable[[FloatArray], float]:
        """Return the size of errors at the nodes, as a multiple of the allowed one."""

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        """A disturbance that is too small for the estimate to see has to grow correctly too."""
        return growth_span(self.relative) / max(amplification.growth_rate, 1e-300)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        split, h = self.splitting(system, state, end, amplification), end - state.time
        v, remainder = split.start, split.remainder
        if remainder is None:
            return Step(split.decayed(h))
        start, early, middle, late, last = inside_step(state.time, end, np.arange(5) / 4).tolist()
        quarter = phi_functions(h / 4 * split.eigenvalues)
        half = _doubled(quarter)
        short, long = _Krogstad(quarter, half, h / 2), _Krogstad(half, _doubled(half), h)
        first = remainder(start, v) if split.first is None else split.first
        halfway, before = short(remainder, v, first, early, middle)
        fine, after = short(remainder, halfway, remainder(middle, halfway), late, last)
        error = (fine - long(remainder, v, first, middle, last)[0]) / _RICHARDSON

        def polynomial() -> NodalPolynomial:
            shares, part = np.linspace(0.0, 1.0, 2 * _PARTS + 1), h / (2 * _PARTS)
            phi = phi_functions(part * split.eigenvalues)
            path = [v, *_parts(phi, part, v, before), *_parts(phi, part, halfway, after)]
            values = [split.to_values(w + s * error) for w, s in zip(path, shares, strict=True)]
            return NodalPolynomial.over(state.time, end, shares, np.array(values))

        errors, norm = split.to_values(error), self.error_norm(system, state, amplification)
        size = norm(errors) if np.isfinite(errors).all() else np.inf
        return Step(split.to_values(fine + error), size, ERROR_ORDER, polynomial=polynomial)

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        """Only exact steps have no polynomial of their own."""
        split = self.splitting(system, state, float(times[-1]), amplification)
        return np.array([split.decayed(t - state.time) for t in times])


def _parts(phi: list[Modes], length: float, v: Modes, stages: _Stages) -> Iterator[Modes]:
    """Yield v after each part of a half step, for the parabola through the stages of N."""
    first, middle, last = stages
    # N = first + slope · j + curvature · j² / 2 after j parts.
    slope, curvature = (4 * middle - last) / _PARTS, (4 * last - 8 * middle) / _PARTS**2
    for j in range(_PARTS):
        value = first + j * (slope + j / 2 * curvature)
        source = phi[1] * value + phi[2] * (slope + j * curvature) + phi[3] * curvature
        yield (v := phi[0] * v + length * source)


class _Krogstad:
    """One step, from the φ functions of hL/2 and of hL (Krogstad, 2005)."""

    def __init__(self, half: list[Modes], whole: list[Modes], h: float) -> None:
        self._half = half[0], h / 2 * half[1], h * half[2]
        self._whole = whole[0], h * whole[1], 2 * h * whole[2]
        self._inner, self._last = h * (4 * whole[2] - 8 * whole[3]), h * (4 * whole[3] - whole[2])

    def __call__(
        self, remainder: Remainder, v: Modes, first: Modes, middle: float, end: float
    ) -> tuple[Modes, _Stages]:
        euler = self._half[0] * v + self._half[1] * first
        second = remainder(middle, euler) - first
        third = remainder(middle, euler + self._half[2] * second) - first
        euler = self._whole[0] * v + self._whole[1] * first
        fourth = remainder(end, euler + self._whole[2] * third) - first
        mean = (second + third) / 2
        return euler + self._inner * mean + self._last * fourth, (first, mean, fourth)


def phi_functions(z: Modes) -> list[Modes]:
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


def _doubled(phis: list[Modes]) -> list[Modes]:
    """Return the φ functions of 2z from those of z."""
    exponential, first, second, third = phis
    factor = exponential + 1
    return [
        exponential * exponential,
        factor * first / 2,
        (factor * second + first) / 4,
        (factor * third + second + first / 2) / 8,
    ]
