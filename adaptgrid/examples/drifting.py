"""Applications with a drift and a diffusion: an option, and a plume that sticks to the rock."""

from functools import partial

import numpy as np

from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.problem import Problem
from adaptgrid.problem.terms import PerComponent

# The mean and the standard deviation of a crash, in the logarithm of the price.
_CRASH_MEAN, _CRASH_SPREAD = -0.9, 0.45


def option(
    strike: float = 100.0,
    volatility: float = 0.15,
    interest: float = 0.05,
    rate: float = 0.1,
    t_end: float = 0.25,
) -> Problem:
    """A European put on a share that may crash (Merton's model), in the price of the share.

    u is the value of the put, and t the time left to its expiry.

    Args:
        strike: The price at which the holder may sell.
        volatility: Of the share between crashes.
        interest: The risk-free rate, of either sign.
        rate: The crashes per unit of time.
        t_end: The longest time to expiry.
    """
    strike, interest = checks.positive(strike, "strike"), checks.real(interest, "interest")
    crashes = gaussian(_CRASH_SPREAD, checks.positive(rate, "rate"), _CRASH_MEAN)
    return Problem(
        kernel=crashes.compensated(),
        initial=partial(_payoff, strike),
        domain=(0.7 * strike, 1.3 * strike),
        t_end=checks.positive(t_end, "t_end"),
        forcing=partial(_discount, interest),
        drift=partial(_power, interest, 1),
        diffusion=partial(_power, checks.positive(volatility, "volatility") ** 2 / 2, 2),
        jump_size=_crash,
    )


def sorption(
    velocity: float = 1.0,
    dispersion: float = 0.02,
    capture: float = 1.0,
    release: float = 0.5,
    t_end: float = 4.0,
) -> Problem:
    """A plume with a mobile phase, which the water carries, and an immobile one on the rock.

    At first the mobile phase is 1 on (0, 1), and there is nothing else.

    Args:
        velocity: Of the water.
        dispersion: The diffusion of the mobile phase.
        capture: The rate at which the mobile phase sticks.
        release: The rate at which the immobile phase comes loose.
        t_end: The last time. The domain grows with it, so that it holds the plume.
    """
    velocity, t_end = checks.positive(velocity, "velocity"), checks.positive(t_end, "t_end")
    dispersion = checks.positive(dispersion, "dispersion")
    rates = checks.positive(capture, "capture"), checks.positive(release, "release")
    spread = 3 * (2 * dispersion * t_end) ** 0.5
    return Problem(
        kernel=None,
        initial=_spill,
        domain=(-spread, 1 + velocity * t_end + spread),
        t_end=t_end,
        forcing=partial(_exchange, *rates),
        drift=PerComponent(-velocity, None),
        diffusion=PerComponent(dispersion, None),
    )


def _payoff(strike: float, price: FloatArray) -> FloatArray:
    return np.maximum(strike - price, 0.0)


def _discount(interest: float, t: float, price: FloatArray, u: FloatArray) -> FloatArray:
    return -interest * u


def _power(factor: float, exponent: int, t: float, price: FloatArray) -> FloatArray:
    return factor * price**exponent


def _crash(t: float, price: FloatArray, e: FloatArray) -> FloatArray:
    return price * np.expm1(e)


def _spill(x: FloatArray) -> FloatArray:
    return np.outer((x > 0) & (x < 1), [1.0, 0.0])


def _exchange(capture: float, release: float, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return np.outer(capture * u[:, 0] - release * u[:, 1], [-1.0, 1.0])
