"""Four applications. What moves by e is stated in the forward form.

Their functions stand at the top level, so that the problems pickle and any process pool takes them.
"""

import math
from functools import partial

import numpy as np

from adaptgrid import kernels
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.problem import Problem


def invasion(
    growth: float = 1.0, sigma: float = 1.0, rate: float = 1.0, t_end: float = 15.0
) -> Problem:
    """A species invades empty land: logistic growth, and dispersal by Gaussian jumps.

    It starts at its capacity, 1, on x < 0. The speed of the front tends to the least value of
    (rate · (exp(σ²s²/2) − 1) + growth) / s over s > 0.

    Args:
        growth: The rate of growth of a sparse population.
        sigma: The standard deviation of a jump.
        rate: The jumps per individual and unit of time.
        t_end: The last time. The domain grows with it, so that it holds the front.
    """
    growth, sigma = checks.positive(growth, "growth"), checks.positive(sigma, "sigma")
    kernel, t_end = kernels.gaussian(sigma, rate), checks.positive(t_end, "t_end")
    s = np.geomspace(1e-4, 10, 200)
    speed = sigma * np.min((kernel.rate * np.expm1(s**2 / 2) + growth) / s)
    return Problem(
        kernel=kernel,
        initial=_settled,
        forcing=partial(_logistic, growth),
        domain=(-5 * sigma, float(np.ceil(speed * t_end / sigma + 5)) * sigma),
        t_end=t_end,
    )


def _settled(x: FloatArray) -> BoolArray:
    return x < 0


def _logistic(growth: float, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return growth * u * (1 - u)


def plume(
    downstream: float = 2.0,
    upstream: float = 0.25,
    rate: float = 1.0,
    decay: float = 0.02,
    t_end: float = 5.0,
) -> Problem:
    """A spill in an aquifer: long jumps downstream, short ones upstream, and decay.

    A unit mass starts as a normal density of width ½ at x = 0. The density of a jump falls off
    exponentially on each side of 0.

    Args:
        downstream: The mean length of a jump to the right.
        upstream: The mean length of a jump to the left.
        rate: The jumps per particle and unit of time.
        decay: The share of the contaminant that degrades per unit of time.
        t_end: The last time. The domain grows with it, so that it holds the plume.
    """
    down, up = checks.positive(downstream, "downstream"), checks.positive(upstream, "upstream")
    rate, t_end = checks.positive(rate, "rate"), checks.positive(t_end, "t_end")
    decay = _nonnegative(decay, "decay")
    density = partial(_two_sided, rate, down, up)

    def reach(length: float) -> float:
        """Return how far the jumps to one side add up, for nearly all of the mass."""
        jumps = rate * t_end * length / (down + up)
        return float(np.ceil(length * (np.sqrt(jumps) + 2.5) ** 2 + 1.5))

    return Problem(
        kernel=Kernel(density, (-np.inf, np.inf), breaks=[0.0]),
        form="forward",
        initial=_spill,
        forcing=partial(_degrading, decay) if decay else None,
        domain=(-reach(up), reach(down)),
        t_end=t_end,
    )


def _two_sided(rate: float, down: float, up: float, e: FloatArray) -> FloatArray:
    return np.asarray(rate / (down + up) * np.exp(-np.abs(e) / np.where(e > 0, down, up)))


def _spill(x: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-2 * x**2) * np.sqrt(2 / np.pi))


def _degrading(decay: float, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return -decay * u


def claims(rate: float = 3.0, mean: float = 1.0, shape: float = 2.0, t_end: float = 1.0) -> Problem:
    """An insurer's total claims: u(t, x) is the chance that they come to at most x by time t.

    Claims arrive as a Poisson process, with sizes from a gamma distribution. The solution jumps
    at x = 0 by the chance of no claim at all.

    Args:
        rate: The claims per unit of time.
        mean: The mean size of a claim.
        shape: The gamma distribution's shape. 1 gives exponential sizes, and less a longer tail.
        t_end: The period.
    """
    rate, t_end = checks.positive(rate, "rate"), checks.positive(t_end, "t_end")
    shape = checks.positive(shape, "shape")
    scale = checks.positive(mean, "mean") / shape
    density = partial(_gamma, rate, shape, scale)
    high = scale * (np.sqrt(shape * rate * t_end) + 2 * np.sqrt(1 + shape)) ** 2
    return Problem(
        kernel=Kernel(density, (0.0, np.inf), breaks=[mean]),
        form="forward",
        initial=_no_claims,
        domain=(-high / 16, high),
        t_end=t_end,
    )


def _gamma(rate: float, shape: float, scale: float, size: FloatArray) -> FloatArray:
    logarithm = (shape - 1) * np.log(size / scale) - size / scale - math.lgamma(shape)
    return np.asarray(rate / scale * np.exp(logarithm))


def _no_claims(x: FloatArray) -> BoolArray:
    return x >= 0


def competition(
    on_native: float = 2.0,
    on_invader: float = 0.5,
    sigma: float = 0.5,
    rate: float = 1.0,
    t_end: float = 6.0,
) -> Problem:
    """Two species compete in the plane: a native, u₁, and an invader, u₂, released in two spots.

    Both grow logistically at rate 1 to a capacity of 1, and hold each other back as in the model
    of Lotka and Volterra. The invader takes over if on_invader < 1 < on_native; if both are
    below 1, the two coexist.

    Args:
        on_native: How much an invader crowds a native, against another native.
        on_invader: How much a native crowds an invader, against another invader.
        sigma: The standard deviation of a Gaussian jump, along each axis.
        rate: The jumps per individual and unit of time.
        t_end: The last time.
    """
    crowding = np.array(
        [[1, _nonnegative(on_native, "on_native")], [_nonnegative(on_invader, "on_invader"), 1]]
    )
    return Problem(
        kernel=kernels.gaussian(checks.positive(sigma, "sigma"), rate, dim=2),
        initial=_release,
        forcing=partial(_lotka_volterra, crowding),
        domain=[(-8.0, 8.0), (-8.0, 8.0)],
        t_end=checks.positive(t_end, "t_end"),
    )


def _release(x: FloatArray) -> FloatArray:
    first, second = (np.exp(-((x - spot) ** 2).sum(axis=1)) for spot in ((-2, -2), (3, 2)))
    invader = 0.8 * first + 0.2 * second
    return np.column_stack([1 - invader, invader])


def _lotka_volterra(crowding: FloatArray, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return u * (1 - u @ crowding.T)


def _nonnegative(value: float, name: str) -> float:
    if checks.real(value, name) < 0:
        raise InputError(f"`{name}` must be 0 or more, not {value:g}.")
    return float(value)
