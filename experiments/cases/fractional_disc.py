"""(−Δ)^s u = 1 on the unit disc with u = 0 outside, and its closed form (Getoor, 1961)."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gamma

import adaptgrid as ag

Array = NDArray[np.float64]

#: By s, the L² error of PyNucleus's linear elements on a uniform mesh.
PYNUCLEUS_ERRORS = {0.25: 5.8e-2, 0.75: 2.2e-3}

#: The unknowns of that mesh.
PYNUCLEUS_UNKNOWNS = 2977


def disc(x: Array) -> NDArray[np.bool_]:
    return np.asarray((x**2).sum(axis=1) < 1)


def problem(s: float) -> ag.Problem:
    return ag.Problem(
        ag.kernels.fractional(s, dim=2),
        initial=lambda x: 0.0,
        domain=[(-1, 1)] * 2,
        t_end=np.inf,
        forcing=lambda t, x, u: 1.0,
        exterior=ag.VolumeConstraint(0.0, region=disc),
    )


def exact(s: float, x: Array) -> Array:
    return np.asarray((1 - (x**2).sum(axis=1)).clip(min=0.0) ** s / (4**s * gamma(1 + s) ** 2))


def errors(s: float, solution: ag.Solution) -> tuple[float, float]:
    """Return the mean and the L² error over the disc, by a polar rule graded to the circle."""
    z, weights = np.polynomial.legendre.leggauss(6)
    edges = 1 - np.append(np.geomspace(1, 1e-9, 45), 0.0)
    halves = np.diff(edges)[:, None] / 2
    r = (edges[:-1, None] + halves * (1 + z)).ravel()
    rings = 2 * np.pi * r * (halves * weights).ravel()
    angles = 0.1 + 2 * np.pi * np.arange(97) / 97
    x = (r[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
    error = np.abs(solution(x) - exact(s, x)).reshape(len(r), -1)
    return rings @ error.mean(axis=1) / np.pi, np.sqrt(rings @ (error**2).mean(axis=1))
