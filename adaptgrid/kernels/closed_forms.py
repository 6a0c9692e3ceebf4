"""The symbols ∫ (exp(ike) − 1) γ(e) de of the named kernels, free of cancellation at small k."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from adaptgrid.numerics.types import ComplexArray, FloatArray

# Taylor coefficients of (sin z / z − 1) / z² in z². Nine reach round-off for |z| < 1.
_SINC_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 10)]

# For |z| below this, (1 + z)^y − 1 − yz cancels, so its binomial series is summed.
_BINOMIAL_RADIUS = 0.25

# Its terms: 0.25⁴⁰ is far below round-off.
_BINOMIAL_TERMS = 40


@dataclass(frozen=True)
class ClosedForm:
    """`weight` times the symbol of scale · e + shift, where e has the symbol formula(k) + ik·mean.

    Only a probability law can have a shift.
    """

    formula: Callable[[FloatArray], NDArray[Any]]
    weight: float = 1.0
    scale: float = 1.0
    shift: float = 0.0
    mean: float = 0.0

    def __call__(self, k: FloatArray) -> ComplexArray:
        symbol = self.formula(self.scale * k) + 1j * (self.scale * self.mean) * k
        if self.shift:
            symbol += (1 + symbol) * np.expm1(1j * self.shift * k)
        return np.asarray(self.weight * symbol)


def transformed(
    forms: Sequence[ClosedForm], weight: float = 1.0, scale: float = 1.0, shift: float = 0.0
) -> tuple[ClosedForm, ...]:
    """Return the closed forms for `weight` times the measure of scale · e + shift."""
    return tuple(
        replace(f, weight=weight * f.weight, scale=scale * f.scale, shift=scale * f.shift + shift)
        for f in forms
    )


def normal(k: FloatArray) -> FloatArray:
    """The symbol of the standard normal law."""
    return np.expm1(-(k**2) / 2)


def two_sided_exponential(k: FloatArray) -> FloatArray:
    """The symbol of the density exp(−|e|) / 2."""
    return -((k / np.hypot(1, k)) ** 2)


def centred_uniform(k: FloatArray) -> FloatArray:
    """The symbol of the uniform law on [−1, 1]: sin(k) / k − 1."""
    small = np.abs(k) < 1
    squares, large = np.where(small, k, 0.0) ** 2, np.where(small, 1.0, k)
    return np.where(small, squares * polyval(squares, _SINC_SERIES), np.sin(large) / large - 1)


def stable(s: float, k: FloatArray) -> FloatArray:
    """The symbol of −(−Δ)^s."""
    return np.asarray(-(np.abs(k) ** (2 * s)))


def cgmy_compensated(g: float, m: float, y: float, k: FloatArray) -> ComplexArray:
    """The symbol of the compensated CGMY kernel with c = 1."""
    above, below = (a**y * _binomial_remainder(z / a, y) for a, z in ((m, -1j * k), (g, 1j * k)))
    return np.asarray(math.gamma(2 - y) * (above + below))


def cgmy_mean(g: float, m: float, y: float) -> float:
    """The principal value of ∫ e γ(e) de for the CGMY kernel with c = 1."""
    ratio = math.log(g / m)
    factor = ratio if y == 1 else math.expm1((y - 1) * ratio) / (y - 1)
    return float(math.gamma(2 - y) * m ** (y - 1) * factor)


def _binomial_remainder(z: NDArray[Any], y: float) -> ComplexArray:
    """Return ((1 + z)^y − 1 − yz) / (y (y − 1)), with its limits at y = 0 and y = 1."""
    logarithm = np.log(1 + z)

    def box_cox(power: float) -> NDArray[Any]:
        return np.asarray(np.expm1(power * logarithm) / power if power else logarithm)

    direct = ((1 + z) * box_cox(y - 1) - z) / y if y > 0.5 else (box_cox(y) - z) / (y - 1)
    n = np.arange(2, _BINOMIAL_TERMS)
    series = np.cumprod(np.append(0.5, (y - n) / (n + 1)))
    small = np.abs(z) < _BINOMIAL_RADIUS
    z = np.where(small, z, 0.0)
    return np.asarray(np.where(small, z**2 * polyval(z, series), direct))
