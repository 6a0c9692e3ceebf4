"""Nonlinear problems in any dimension whose solutions reduce to one variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

import adaptgrid as ag
from experiments.truths.radial_chebyshev import SmoothRadialSolution

Array = NDArray[np.float64]

# The reference covers the domain and so many deviations of the paths, and √d more.
_DEVIATIONS = 9


def logistic(u: Array) -> Array:
    return u * (1 - u)


def radial(
    initial: Callable[[Array], Any],
    forcing: Callable[[Array], Any] | None,
    box: Any,
    t_end: float,
    *,
    centre: Any = 0.0,
    diffusion: float = 0.0,
    sigma: float = 0.0,
    rate: float = 0.0,
    drift: Any = None,
) -> ag.Problem:
    """Return the problem with u0 = `initial`(‖x − centre‖²), g(u) and Gaussian jumps."""
    dim, velocity = len(box), np.asarray(0.0 if drift is None else drift)
    farthest = np.abs(np.transpose(box) - centre).max(axis=0) + t_end * np.abs(velocity)
    spread = np.sqrt(t_end * (2 * diffusion + rate * sigma**2)) + sigma
    radius = float(np.linalg.norm(farthest) + (_DEVIATIONS + dim**0.5) * spread)
    truth = SmoothRadialSolution(
        dim, initial, forcing or np.zeros_like, t_end, radius, diffusion, sigma, rate
    )

    def squares(x: Array) -> Array:
        return np.asarray(np.einsum("nk,nk->n", x - centre, x - centre))

    return ag.Problem(
        kernel=ag.kernels.gaussian(sigma, rate, dim=dim) if rate else None,
        initial=lambda x: initial(squares(x)),
        domain=box,
        t_end=t_end,
        forcing=None if forcing is None else lambda t, x, u: forcing(u),
        exact=lambda t, x: truth(t, squares(x + t * velocity)),
        drift=drift,
        diffusion=diffusion or None,
    )


def growing_bump(dim: int) -> ag.Problem:
    """Return logistic growth from a broad bump on the unit cube, under Gaussian jumps."""
    box = [(0, 1)] * dim
    return radial(
        lambda s: 0.8 * np.exp(-s / 0.98), logistic, box, 1.0, centre=0.45, sigma=0.1, rate=2.0
    )


def fisher_kpp(dim: int) -> ag.Problem:
    """Return the Fisher–KPP equation on a small box around the peak of u0 = exp(−‖x‖²)."""
    return radial(lambda s: np.exp(-s), logistic, [(-0.01, 0.01)] * dim, 0.5, diffusion=0.005)


def growing_step(dim: int) -> ag.Problem:
    """Return logistic growth from a step along the first axis, under Gaussian jumps."""
    return ag.Problem(
        kernel=ag.kernels.gaussian(0.1, 2.0, dim=dim),
        initial=lambda x: 0.8 * (x.reshape(len(x), -1)[:, 0] < 1 / np.pi),
        domain=[(0, 1)] * dim,
        t_end=1.0,
        forcing=lambda t, x, u: logistic(u),
    )


def cut_bump(dim: int) -> ag.Problem:
    """Return a bump that is cut off along the first axis, under Gaussian jumps.

    Its widths grow from axis to axis. After m jumps each factor has a closed form.
    """
    widths, sigma, rate, edge = 0.5 * np.arange(1, dim + 1), 0.1, 2.0, 1 / np.pi

    def after(jumps: int, x: Array) -> Array:
        variances = widths**2 + jumps * sigma**2
        bump = (widths / np.sqrt(variances) * np.exp(-((x - 0.45) ** 2) / (2 * variances))).prod(1)
        if not jumps:
            return np.asarray(bump * (x[:, 0] > edge))
        share = widths[0] ** 2 / variances[0]
        mean = 0.45 + share * (x[:, 0] - 0.45)
        return np.asarray(bump * special.ndtr((mean - edge) / (sigma * np.sqrt(jumps * share))))

    def exact(t: float, x: Array) -> Array:
        chances = np.exp(-rate * t) * np.cumprod(np.r_[1, rate * t / np.arange(1, 20)])
        return np.asarray(sum(chance * after(m, x) for m, chance in enumerate(chances)))

    kernel = ag.kernels.gaussian(sigma, rate, dim=dim)
    return ag.Problem(kernel, lambda x: after(0, x), [(0, 1)] * dim, 0.5, exact=exact)
