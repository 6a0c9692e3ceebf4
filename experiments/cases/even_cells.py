"""Two forcings with an edge, and their solutions by the method of lines on fine even cells."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import fft

import adaptgrid as ag
from experiments.cases.problems import Array

SIGMA = 0.05
RATE = 2.0


def bump(x: Array) -> Array:
    return np.exp(-((x - 0.45) ** 2) / 0.02)


def problem(
    forcing: Callable[..., Any], initial: Callable[..., Any] = bump, **others: Any
) -> ag.Problem:
    return ag.Problem(ag.kernels.gaussian(SIGMA, RATE), initial, (0, 1), 1.0, forcing, **others)


def _cells(edge: float, width: float) -> tuple[Array, Callable[[Array], Array]]:
    """Return the centres of cells that have an edge at `edge`, and the jump term on them."""
    count = fft.next_fast_len(int(2 / width), real=True)
    x = edge + width * (np.arange(count) - int((edge + 0.5) / width) + 0.5)
    symbol = RATE * np.expm1(-((2 * np.pi * fft.rfftfreq(count, width) * SIGMA) ** 2) / 2)
    return x, lambda u: fft.irfft(symbol * fft.rfft(u), count)


def habitat(t: float, x: Array, u: Array) -> Array:
    return u * (np.where(np.abs(x - 0.4 - 0.3 * t) < 0.15, 1.5, -1) - u)


@cache
def habitat_by_cells(cells: int = 800) -> tuple[Array, Array]:
    """Runge–Kutta steps that end whenever the two edges reach the centre of a cell."""
    x, jumps = _cells(0.25, 0.3 / cells)
    times, u = np.r_[0, (np.arange(cells) + 0.5) / cells, 1], bump(x)
    for t, h in zip(times, np.diff(times), strict=False):

        def slope(v: Array, middle: float = t + h / 2) -> Array:
            return jumps(v) + habitat(middle, x, v)

        k2 = slope(u + h / 2 * (k1 := slope(u)))
        k4 = slope(u + h * (k3 := slope(u + h / 2 * k2)))
        u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return _in_domain(x, u)


def ignition(t: float, x: Array, u: Array) -> Array:
    return (u > 0.4) - u / 2


@cache
def ignition_by_cells(cells: int = 600, steps: int = 500) -> tuple[Array, Array]:
    """Heun's method, with the share of each step that u spends above the threshold."""
    half = np.sqrt(0.02 * np.log(2.5))
    x, jumps = _cells(0.45 - half, half / cells)
    u, h = bump(x), 1 / steps
    for _ in range(steps):
        first = jumps(u) - u / 2
        guess = u + h * (first + (u > 0.4))
        crossed = (u > 0.4) != (guess > 0.4)
        late = np.where(crossed, (guess - 0.4) / np.where(crossed, guess - u, 1), 0)
        share = np.where(u > 0.4, 1 - late, late)
        guess = u + h * (first + share)
        u = u + h * ((first + jumps(guess) - guess / 2) / 2 + share)
    return _in_domain(x, u)


def _in_domain(x: Array, u: Array) -> tuple[Array, Array]:
    inside = (x > 0) & (x < 1)
    return x[inside], u[inside]
