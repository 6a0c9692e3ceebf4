"""Problems on the whole space with exact solutions, under Gaussian kernels.

After m jumps the displacement is Gaussian again, so each solution is a Poisson mixture over m.
The domain is the unit interval or cube, and points have the library's shapes: (n,) or (n, d).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

import adaptgrid as ag

Array = NDArray[np.float64]

#: A place for the step that is no node of any grid.
STEP_AT = 1 / np.pi


def poisson_mixture(mean: float, after: Callable[[int], Array]) -> Array:
    """Return the sum of P(N = m)·after(m), where N is Poisson with the given mean."""
    spread = 9 * np.sqrt(mean) + 12
    counts = np.arange(max(0, int(mean - spread)), int(mean + spread))
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    chances /= chances.sum()  # At a large mean the logarithms above lose digits.
    terms = (p * after(int(m)) for m, p in zip(counts, chances, strict=True) if p > 1e-18)
    return np.asarray(sum(terms))


def step(
    at: float = STEP_AT,
    mean: float = 0.02,
    sigma: float = 0.1,
    rate: float = 2.0,
    t_end: float = 0.5,
) -> ag.Problem:
    """Return the problem that starts from 1 left of `at` and 0 right of it."""

    def initial(x: Array) -> Array:
        return np.where(x < at, 1.0, 0.0)

    def exact(t: float, x: Array) -> Array:
        def after(m: int) -> Array:
            return special.ndtr((at - x - m * mean) / (sigma * m**0.5)) if m else initial(x)

        return poisson_mixture(rate * t, after)

    kernel = ag.kernels.gaussian(sigma, rate, mean)
    return ag.Problem(kernel, initial, (0.0, 1.0), t_end, exact=exact)


def bump(
    dim: int = 1,
    width: float = 0.1,
    centre: float = 0.5,
    sigma: float = 0.1,
    rate: float = 2.0,
    t_end: float = 0.5,
) -> ag.Problem:
    """Return the problem that starts from exp(−‖x − centre‖² / 2·width²)."""

    def after(m: int, square: Array) -> Array:
        variance = width**2 + m * sigma**2
        return np.asarray((width**2 / variance) ** (dim / 2) * np.exp(-square / (2 * variance)))

    return _radial(after, dim, centre, sigma, rate, t_end)


def ball(
    dim: int = 2,
    radius: float = 0.3,
    centre: float = 0.5,
    sigma: float = 0.1,
    rate: float = 2.0,
    t_end: float = 0.5,
) -> ag.Problem:
    """Return the problem that starts from 1 where ‖x − centre‖ < radius and 0 elsewhere."""

    def after(m: int, square: Array) -> Array:
        if m == 0:
            return np.where(square < radius**2, 1.0, 0.0)
        variance = m * sigma**2
        return np.asarray(special.chndtr(radius**2 / variance, dim, square / variance))

    return _radial(after, dim, centre, sigma, rate, t_end)


def _radial(
    after: Callable[[int, Array], Array],
    dim: int,
    centre: float,
    sigma: float,
    rate: float,
    t_end: float,
) -> ag.Problem:
    """Return the problem whose mean after m jumps is after(m, ‖x − centre‖²)."""

    def square(x: Array) -> Array:
        offsets = (x - centre) ** 2
        return offsets if dim == 1 else offsets.sum(axis=-1)

    def exact(t: float, x: Array) -> Array:
        distances = square(x)
        return poisson_mixture(rate * t, lambda m: after(m, distances))

    kernel = ag.kernels.gaussian(sigma, rate, dim=dim)
    domain = (0.0, 1.0) if dim == 1 else [(0.0, 1.0)] * dim
    return ag.Problem(kernel, lambda x: after(0, square(x)), domain, t_end, exact=exact)
