"""What theory says of the gallery's examples. None of it comes from the solver.

The keywords and their defaults are those of the examples.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, integrate, optimize, special

import adaptgrid as ag
from experiments.cases.problems import poisson_mixture

Array = NDArray[np.float64]


def front_speed(t: Any, growth: float = 1.0, sigma: float = 1.0, rate: float = 1.0) -> Any:
    """Return the speed of a pulled front at a late time t, up to terms in 1/t^1.5.

    A leading edge exp(−sx) grows at the rate ω(s). The front selects the s of least ω(s)/s, and
    lags by Bramson's delay, 3 ln(t) / 2s.
    """

    def omega(s: float) -> float:
        return float(rate * np.expm1((sigma * s) ** 2 / 2) + growth)

    s = optimize.minimize_scalar(lambda s: omega(s) / s, bounds=(1e-4 / sigma, 10 / sigma)).x
    return omega(s) / s - 1.5 / (s * t)


def invasion(
    t: float, growth: float = 1.0, sigma: float = 1.0, rate: float = 1.0
) -> tuple[Array, Array]:
    """Return points and the population at them, by the method of lines on even cells.

    The cells have an edge at the jump, so the midpoint rule is of order 2, and extrapolation from
    a third of the width gives order 4. A direct sum keeps the tiny values ahead of the front free
    of the round-off that an FFT would seed there.
    """
    ahead = np.ceil(2 * front_speed(np.inf, growth, sigma, rate) * t / sigma) + 10

    def on_cells(per_sigma: int) -> tuple[Array, Array]:
        x = (np.arange(-20 * per_sigma, ahead * per_sigma) + 0.5) * sigma / per_sigma
        reach = 9 * per_sigma
        weights = np.exp(-((np.arange(-reach, reach + 1) / per_sigma) ** 2) / 2)

        def change(t: float, u: Array) -> Array:
            mean = np.convolve(np.pad(u, reach, "edge"), weights / weights.sum(), "valid")
            return np.asarray(rate * (mean - u) + growth * u * (1 - u))

        start = np.where(x < 0, 1.0, 0.0)
        return x, integrate.solve_ivp(change, (0, t), start, "DOP853", rtol=1e-9, atol=1e-20).y[
            :, -1
        ]

    (x, coarse), (_, fine) = on_cells(8), on_cells(24)
    return x, (9 * fine[1::3] - coarse) / 8


def plume(
    t: float,
    x: Array,
    downstream: float = 2.0,
    upstream: float = 0.25,
    rate: float = 1.0,
    decay: float = 0.02,
) -> Array:
    """Return the concentration, from its characteristic function by the midpoint rule."""
    width = 0.01
    k = width * (np.arange(2000) + 0.5)
    jump = 1 / ((1 - 1j * k * downstream) * (1 + 1j * k * upstream))
    spectrum = np.exp(-(k**2) / 8 + t * (rate * (jump - 1) - decay))
    return np.asarray((np.exp(-1j * np.outer(x, k)) @ spectrum).real * width / np.pi)


def claims(t: float, x: Array, rate: float = 3.0, mean: float = 1.0, shape: float = 2.0) -> Array:
    """Return the distribution function of the total. A sum of gamma sizes is gamma again."""

    def after(m: int) -> Array:
        scaled = np.maximum(x, 0) * shape / mean
        return special.gammainc(m * shape, scaled) if m else np.where(x >= 0, 1.0, 0.0)

    return poisson_mixture(rate * t, after)


def competition(
    problem: ag.Problem,
    on_native: float = 2.0,
    on_invader: float = 0.5,
    sigma: float = 0.5,
    rate: float = 1.0,
) -> tuple[Array, Array]:
    """Return an axis across the domain, and both species on its mesh grid at the last time.

    The Fourier method runs on a periodic box that is half as wide again as the domain.
    """
    count, spacing = 120, 0.2
    axis = spacing * (np.arange(count) - count // 2)
    start = problem.initial(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)).T
    k = 2 * np.pi * fft.fftfreq(count, spacing)
    symbol = rate * np.expm1(-(sigma**2) * (k[:, None] ** 2 + k[: count // 2 + 1] ** 2) / 2)

    def change(t: float, flat: Array) -> Array:
        native, invader = u = flat.reshape(2, count, count)
        room = np.stack([1 - native - on_native * invader, 1 - invader - on_invader * native])
        return np.ravel(fft.irfft2(symbol * fft.rfft2(u)) + u * room)

    end = problem.t_end
    path = integrate.solve_ivp(change, (0, end), start.ravel(), t_eval=[end], rtol=1e-7, atol=1e-10)
    inside = np.abs(axis) < 8 + spacing / 2
    return axis[inside], np.moveaxis(path.y.reshape(2, count, count), 0, -1)[inside][:, inside]
