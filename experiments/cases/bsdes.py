"""Standard BSDEs, with their values at the start."""

from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

import adaptgrid as ag


class Standard(NamedTuple):
    """A BSDE with its Y₀, which is known to within `doubt`, and its Z₀ if that is known."""

    bsde: ag.BSDE
    y0: float
    doubt: float = 0.0
    z0: float | None = None


def logistic() -> Standard:
    bsde = ag.BSDE(
        x0=0.0,
        maturity=1.0,
        terminal=lambda x: special.expit(x + 1),
        driver=lambda s, x, y, z: -(y**3) + 2.5 * y**2 - 1.5 * y,
        volatility=1.0,
        exact=lambda s, x: special.expit(x + s),
    )
    return Standard(bsde, 0.5, z0=0.25)


def trigonometric() -> Standard:
    bsde = ag.BSDE(
        x0=0.0,
        maturity=1.0,
        terminal=lambda x: np.sin(x + 1),
        driver=lambda s, x, y, z: y * z - z + 2.5 * y - np.sin(s + x) * (np.cos(s + x) + 2),
        volatility=1.0,
        exact=lambda s, x: np.sin(x + s),
    )
    return Standard(bsde, 0.0, z0=1.0)


def call_spread() -> Standard:
    """Borrowing costs more than lending. The values are from finite differences."""
    bsde = ag.BSDE(
        x0=100.0,
        maturity=0.25,
        terminal=lambda x: np.maximum(x - 95, 0) - 2 * np.maximum(x - 105, 0),
        driver=lambda s, x, y, z: -0.01 * y - 0.2 * z + 0.05 * np.maximum(z / 0.2 - y, 0),
        drift=lambda s, x: 0.05 * x,
        volatility=lambda s, x: 0.2 * x,
    )
    return Standard(bsde, 2.958454, 1e-6, 0.55326)


def default_risk(dim: int) -> Standard:
    """The least of 1 or 100 assets, whose issuer defaults at a rate that falls with the value."""
    safe, y0, doubt = {1: (120.0, 97.70448, 1e-5), 100: (70.0, 57.30, 0.02)}[dim]
    bsde = ag.BSDE(
        x0=np.full(dim, 100.0),
        maturity=1.0,
        terminal=lambda x: x.reshape(len(x), -1).min(axis=1),
        driver=lambda s, x, y, z: -(np.interp(y, [50, safe], [0.2, 0.02]) / 3 + 0.02) * y,
        drift=lambda s, x: 0.02 * x,
        volatility=lambda s, x: 0.2 * x,
    )
    return Standard(bsde, y0, doubt)


def allen_cahn(dim: int) -> Standard:
    """The values are from a Chebyshev solve in ‖x‖²."""
    bsde = ag.BSDE(
        x0=np.zeros(dim),
        maturity=0.3,
        terminal=lambda x: 1 / (2 + 0.4 * np.einsum("nd,nd->n", x, x)),
        driver=lambda s, x, y, z: y - y * y * y,
        volatility=np.sqrt(2),
    )
    return Standard(bsde, {4: 0.4533141, 6: 0.3975355, 10: 0.3165127, 100: 0.0527814}[dim], 1e-7)


def fisher_kpp(dim: int) -> Standard:
    """The values are from a Chebyshev solve in ‖x‖²."""
    bsde = ag.BSDE(
        x0=np.zeros(dim),
        maturity=0.5,
        terminal=lambda x: np.exp(-np.einsum("nd,nd->n", x, x)),
        driver=lambda s, x, y, z: y * (1 - y),
        volatility=0.1,
    )
    return Standard(bsde, {5: 0.98493121, 10: 0.96994745, 20: 0.94025040}[dim], 1e-8)


def hjb(dim: int) -> Standard:
    """By the Cole–Hopf transform, Y₀ = −log E exp(−φ(X_T))."""
    bsde = ag.BSDE(
        x0=np.zeros(dim),
        maturity=1.0,
        terminal=lambda x: np.log((1 + np.einsum("nd,nd->n", x, x)) / 2),
        driver=lambda s, x, y, z: -np.einsum("nm,nm->n", z, z) / 2,
        volatility=np.sqrt(2),
    )
    mean = integrate.quad(lambda p: 2 / (1 + 2 * stats.chi2.ppf(p, dim)), 0, 1)[0]
    return Standard(bsde, -np.log(mean), 1e-7)


def wave_with_jumps() -> ag.BSDE:
    """A nonlinear driver of Y, Z and Γ, made so that Y = sin(s + X)."""
    rate, mean, deviation, sigma = 2.0, 0.2, 0.3, 0.5
    symbol = rate * (np.exp(1j * mean - deviation**2 / 2) - 1)
    # ∫ (exp(ie) − 1) e γ(e) de
    weighted = (mean + 1j * deviation**2) * (symbol + rate) - rate * mean

    def nonlinear(y: Any, z: Any, gamma: Any) -> Any:
        return np.cos(y) * z / 2 + np.sin(gamma) / 2 - y**3 / 4

    def driver(s: float, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        wave = np.exp(1j * (s + x))
        linear = (wave * (1j * (1 - rate * mean) - sigma**2 / 2 + symbol)).imag
        true = nonlinear(wave.imag, sigma * wave.real, (wave * weighted).imag)
        return nonlinear(y, z, gamma) - true - linear

    return ag.BSDE(
        x0=0.3,
        maturity=1.0,
        terminal=lambda x: np.sin(1 + x),
        driver=driver,
        volatility=sigma,
        kernel=ag.kernels.gaussian(deviation, rate, mean).compensated(),
        gamma=ag.JumpIntegral(lambda e: e),
        exact=lambda s, x: np.sin(s + x),
    )
