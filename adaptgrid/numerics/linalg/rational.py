"""The action of the exponential of a stiff operator, by a restricted Padé approximant.

Nørsett's approximant has one real pole, so one real factorisation serves all of its solves. With
w = γz / (γz − 1) it is (1 − w) Σ L_k(1/γ) w^k, where the L_k are Laguerre's polynomials. It is
L-stable, so the norm of the operator does not limit the step.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import laguerre

from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.types import FloatArray, Sampler

#: The highest order at which a restricted Padé approximant can be A-stable.
ORDER = 7

# It is so for 0.1567 ≤ γ ≤ 0.2029 (Hairer and Wanner). The error is least at the lower end.
_GAMMA = 0.16

_COEFFICIENTS = laguerre.lagvander(1 / _GAMMA, ORDER)[0]

# A duration is taken in so many equal parts, or in the next of these until the error is met. With
# the first, the error is below 3e-9 all along the negative axis; a travelling wave may need more.
_PARTS = (8, 16, 64, 256, 1024)


def pade_shift(duration: float) -> float:
    """Return the σ for which a step of that duration solves with σ − A."""
    return 1 / (_GAMMA * duration)


def pade_steps(
    solve: Sampler, shift: float, values: FloatArray, count: int, source: FloatArray | float = 0.0
) -> tuple[list[FloatArray], FloatArray]:
    """Return u after each of `count` steps of du/dt = A u + `source`, and the error of the last.

    `solve` is v ↦ (`shift` − A)⁻¹ v.
    """
    path = []
    for _ in range(count):
        values = solve(shift * values + source)
        power = values - solve(shift * values + source)
        values = values + _COEFFICIENTS[1] * power
        for coefficient in _COEFFICIENTS[2:]:
            power = power - solve(shift * power)
            values = values + coefficient * power
        path.append(values)
    # All steps commute, so each adds to the result the error that the last one does.
    return path, count * np.abs(_COEFFICIENTS[-1] * power)


class RationalExponential:
    """exp(duration · A), which keeps its factorisations for the latest duration.

    Args:
        resolvent: For a shift σ > 0, returns the function v ↦ (σ − A)⁻¹ v.
        allowed: For the values at the start, returns the error that each entry may have.
    """

    def __init__(self, resolvent: Callable[[float], Sampler], allowed: Sampler) -> None:
        self._resolvent, self._allowed = resolvent, allowed
        self._duration = np.nan
        self._solvers: dict[int, Sampler] = {}

    def __call__(self, duration: float, values: FloatArray) -> FloatArray:
        if not duration or not np.isfinite(values).all():
            return values.copy()
        return self._stepped(duration, values, lambda solve, shift: solve, self._allowed(values))

    def response(self, duration: float, sources: FloatArray) -> FloatArray:
        """Return u (n, 1) after `duration`, for du/dt = A u + Σ sources[:, k] (t / duration)^k.

        It starts from 0. The powers of t are further unknowns, which makes the equation linear.
        """
        count, degrees = sources.shape
        lowering = np.diag(np.arange(1.0, degrees), -1) / duration

        def augmented(solve: Sampler, shift: float) -> Sampler:
            inverse = np.linalg.inv(shift * np.eye(degrees) - lowering)

            def whole(sides: FloatArray) -> FloatArray:
                powers = inverse @ sides[count:]
                return np.vstack([solve(sides[:count] + sources @ powers), powers])

            return whole

        allowed = np.vstack([self._allowed(np.zeros((count, 1))), np.full((degrees, 1), np.inf)])
        return self._stepped(duration, np.eye(count + degrees, 1, -count), augmented, allowed)[
            :count
        ]

    def _stepped(
        self,
        duration: float,
        values: FloatArray,
        extended: Callable[[Sampler, float], Sampler],
        allowed: FloatArray,
    ) -> FloatArray:
        """Return the exponential, with each shift's solver `extended` to the rows of `values`."""
        duration = float(f"{duration:.13e}")  # Equal steps differ in their last digits.
        if duration != self._duration:
            self._duration, self._solvers = duration, {}
        for parts in _PARTS:
            shift = pade_shift(duration / parts)
            if parts not in self._solvers:
                self._solvers[parts] = self._resolvent(shift)
            path, error = pade_steps(extended(self._solvers[parts], shift), shift, values, parts)
            if (error <= allowed).all():
                return path[-1]
        warn_inaccurate(
            "a step carries u over thousands of its own wavelengths, so its expectation is not "
            "accurate. Take more steps."
        )
        return path[-1]
