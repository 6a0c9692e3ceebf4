"""A plume in an aquifer, by the fractional advection–dispersion equation."""

import math
from functools import partial

import numpy as np

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.problem import Problem


def heavy_plume(
    order: float = 1.5, velocity: float = 1.0, dispersion: float = 0.2, t_end: float = 10.0
) -> Problem:
    """A spill that fast channels carry far ahead: c_t = −velocity c_x + dispersion ∂^order c.

    A unit mass starts as a normal density of width ½ at x = 0. Ahead of the plume the concentration
    falls like x^(−1 − order).

    Args:
        order: Of the derivative: above 1, and at most 2, which gives Fick's Gaussian plume.
        velocity: The mean speed of the water.
        dispersion: The coefficient of the derivative.
        t_end: The last time. The domain grows with it, so that it holds the plume.
    """
    order, velocity = checks.positive(order, "order"), checks.positive(velocity, "velocity")
    dispersion, t_end = checks.positive(dispersion, "dispersion"), checks.positive(t_end, "t_end")
    if not 1 < order <= 2:
        raise InputError(f"`order` must be above 1 and at most 2, but it is {order:g}.")
    spread = 0.5 + (dispersion * t_end) ** (1 / order)
    domain = -float(np.ceil(2 * spread)), float(np.ceil(velocity * t_end + 14 * spread))
    if order == 2:
        return Problem(
            None, _spill, domain, t_end, drift=velocity, diffusion=dispersion, form="forward"
        )
    downstream = Kernel(partial(_jumps, order, dispersion), (0, np.inf))
    return Problem(downstream.compensated(), _spill, domain, t_end, drift=velocity, form="forward")


def _jumps(order: float, dispersion: float, e: FloatArray) -> FloatArray:
    return dispersion / math.gamma(-order) * e ** (-1 - order)


def _spill(x: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-2 * x**2) * np.sqrt(2 / np.pi))
