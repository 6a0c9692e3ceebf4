"""Problems with an obstacle, and their values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import adaptgrid as ag

STRIKE, RATE, VOLATILITY, MATURITY = 40.0, 0.06, 0.2, 1.0

#: Prices of the asset, and the American put there, by QuantLib's QdFpAmericanEngine.
SPOTS = np.array([36.0, 40.0, 44.0])
PUT_VALUES = np.array([4.4866744, 2.3195743, 1.1129621])


def payoff(x: NDArray[np.float64]) -> Any:
    return STRIKE * np.maximum(1 - np.exp(x), 0)


def american_put(t_end: float = MATURITY, half_width: float = 0.3) -> ag.Problem:
    """Return the put in x = log(S / K)."""
    return ag.Problem(
        kernel=None,
        initial=payoff,
        domain=(-half_width, half_width),
        t_end=t_end,
        forcing=lambda t, x, u: -RATE * u,
        drift=RATE - VOLATILITY**2 / 2,
        diffusion=VOLATILITY**2 / 2,
        obstacle=lambda t, x: payoff(x),
    )


def geometric_put(correlation: float, half_width: float = 0.2) -> ag.Problem:
    """Return the put on the geometric mean of two assets, which moves as that one asset does."""
    variance = 2 * VOLATILITY**2 / (1 + correlation)
    return ag.Problem(
        kernel=None,
        initial=lambda x: payoff(x.mean(axis=1)),
        domain=[(-half_width, half_width)] * 2,
        t_end=MATURITY,
        forcing=lambda t, x, u: -RATE * u,
        drift=[RATE - VOLATILITY**2 / 2] * 2,
        diffusion=variance / 2 * np.array([[1, correlation], [correlation, 1]]),
        obstacle=lambda t, x: payoff(x.mean(axis=1)),
    )


def travelling_contact(
    diffusion: float, drift: float, speed: float, start: float, wave: float, t_end: float
) -> ag.Problem:
    """Return a problem on (0, 1) whose free boundary is at `start` + `speed` · t, with `exact`.

    The obstacle is h = sin(wave · (x + t)) / 2, and the forcing is such that w = u − h solves
    w_t = D w″ + b w′ − 1 where it is positive. That has a travelling wave if b + speed > 0.
    """
    k = drift + speed

    def obstacle(t: float, x: Any) -> Any:
        return np.sin(wave * (x + t)) / 2

    def forcing(t: float, x: Any, u: Any) -> Any:
        slope = wave * np.cos(wave * (x + t)) / 2
        return (1 - drift) * slope + diffusion * wave**2 * obstacle(t, x) - 1

    def exact(t: float, x: Any) -> Any:
        z = np.maximum(x - start - speed * t, 0)
        return obstacle(t, x) + (z + diffusion / k * np.expm1(-k * z / diffusion)) / k

    return ag.Problem(
        None,
        lambda x: exact(0.0, x),
        (0, 1),
        t_end,
        forcing,
        exact=exact,
        drift=drift,
        diffusion=diffusion,
        obstacle=obstacle,
    )
