"""A column with mobile and immobile water, and its breakthrough curve from the Laplace transform.

    c_t = −c_x + D c_xx − α (c − s),    β s_t = α (c − s)

on (0, 1), with an inlet that carries the concentration 1 until `PULSE`, and a free outflow.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import adaptgrid as ag

Array: TypeAlias = NDArray[np.float64]

PULSE = 0.5
TIMES = np.linspace(0.1, 4.0, 40)

#: D, α and β of the made-up observations.
TRUE = np.array([0.02, 1.0, 0.5])

#: Where a fit starts.
GUESS = np.array([0.03, 0.6, 0.7])

# The Fourier series that inverts the transform has this period, by which the tracer has left.
_PERIOD = 64.0

# Its terms fall like exp(−√(ω / 2D)), so these reach round-off up to D = 0.1.
_TERMS = 4096


def problem(parameters: Array) -> ag.Problem:
    dispersion, exchange, capacity = parameters

    def forcing(t: float, x: Array, u: Array) -> Array:
        return np.asarray(exchange * (u[:, :1] - u[:, 1:]) * [-1, 1 / capacity])

    inlet = ag.Robin(1.0, dispersion, lambda t, x: 1.0 * (t < PULSE))
    return ag.Problem(
        None,
        lambda x: np.zeros((len(x), 2)),
        (0, 1),
        TIMES[-1],
        forcing,
        ag.Sides(inlet, ag.Robin(0, 1)),
        drift=ag.PerComponent(-1.0, None),
        diffusion=ag.PerComponent(dispersion, None),
    )


def breakthrough(parameters: Array) -> Array:
    """Return c at the outflow at `TIMES`."""
    dispersion, exchange, capacity = parameters
    p = (4 + 2j * np.pi * np.arange(_TERMS)) / _PERIOD
    memory = p * (1 + exchange * capacity / (exchange + capacity * p))
    root = np.sqrt(1 + 4 * dispersion * memory)
    echo = (1 - root) ** 2 * np.exp(-root / dispersion)
    transfer = 4 * root * np.exp((1 - root) / (2 * dispersion)) / ((1 + root) ** 2 - echo)
    terms = transfer * -np.expm1(-PULSE * p) / p
    terms[0] /= 2
    return np.asarray(2 / _PERIOD * (np.exp(np.outer(TIMES, p)) @ terms).real)


def observations() -> Array:
    return breakthrough(TRUE) + 0.003 * np.random.default_rng(0).standard_normal(len(TIMES))


def fit(curve: Callable[[Array], Array]) -> Array:
    """Return the parameters for which `curve` is nearest to the observations."""
    observed = observations()
    result = least_squares(lambda logs: curve(np.exp(logs)) - observed, np.log(GUESS))
    return np.asarray(np.exp(result.x))


def fit_with_like(tol: float) -> Array:
    first = ag.solve(problem(GUESS), tol=tol, save_at=TIMES)
    return fit(lambda parameters: ag.solve(problem(parameters), like=first)(1.0, TIMES)[:, 0])
