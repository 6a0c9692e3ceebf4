"""Solutions under non-integrable kernels on a line, by Fourier integrals of closed-form symbols."""

import numpy as np
from scipy.special import gamma


def stable(s):
    """The symbol of −(−Δ)^s, continued from k > 0."""
    return lambda k: -(k ** (2 * s))


def tempered(c, rate, y, sign=1):
    """The symbol of c exp(−rate |e|) / |e|^(1 + y) on one side, compensated if y > 1."""

    def symbol(k):
        z = -1j * sign * k
        slope = y * rate ** (y - 1) if y > 1 else 0
        return c * gamma(-y) * ((rate + z) ** y - rate**y - slope * z)

    return symbol


def bump(symbol, t, x):
    """The solution from exp(−x²), by the trapezoidal rule in log k."""
    k = np.exp(np.arange(-36, 2.6, 0.01))
    return (np.exp(1j * np.outer(x, k)) @ (k * np.exp(t * symbol(k) - k**2 / 4))).real / (
        100 * np.sqrt(np.pi)
    )


def step(symbol, t, x, angle=0.2):
    """The solution from [x > 0], by Gil-Pelaez's formula on a ray along which exp(ikx) decays."""
    u = np.empty(len(x))
    for side, turn in ((x >= 0, angle), (x < 0, -angle)):
        k = np.exp(np.arange(-150, 60, 0.04) + 1j * turn)
        integral = 0.04 * np.exp(1j * np.outer(x[side], k) + t * symbol(k)).imag.sum(axis=1)
        u[side] = 0.5 + (turn + integral) / np.pi
    return u


def torsion(s, x):
    """The solution of (−Δ)^s u = 1 on (−1, 1) that is 0 outside, by Getoor."""
    return ((1 - x) * (1 + x)) ** s / gamma(1 + 2 * s)


def towards(place, low, high, nearest=1e-9):
    """Points of [low, high]: even ones, and ever closer ones on both sides of each `place`."""
    distances = np.geomspace(nearest, 0.3, 25)
    x = np.append(np.linspace(low, high, 62)[1:-1], np.add.outer(place, [-distances, distances]))
    return x[(x > low) & (x < high)]
