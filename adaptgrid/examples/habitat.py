"""A population on an island with a lake: a region with a hole, and edges in the data."""

from functools import partial

import numpy as np

from adaptgrid import kernels
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.problem import Problem

#: Discs, each as its centre and its radius.
LAKE, RELEASE, BARREN = ((0.1, 0.05), 0.3), ((-0.68, -0.2), 0.2), ((0.3, -0.85), 0.42)


def island(
    growth: float = 1.5,
    decline: float = 1.5,
    sigma: float = 0.14,
    rate: float = 3.0,
    t_end: float = 6.0,
) -> Problem:
    """A population is released on a disc, and spreads around a lake. It never enters the water.

    The forcing is u(r − growth · u), where r is `growth` on good ground and −`decline` on a barren
    patch. So u jumps at the edge of the patch, at that of the release, and at the shores.

    Args:
        growth: The rate of growth of a sparse population on good ground.
        decline: Its rate of decline on barren ground.
        sigma: The standard deviation of a jump along each axis. The island is about 2.4 by 1.7.
        rate: The jumps that each individual attempts in a unit of time.
        t_end: The last time.
    """
    return Problem(
        kernels.gaussian(sigma, rate, dim=2),
        partial(within, RELEASE),
        [(-1.4, 1.4), (-1.05, 1.05)],
        t_end,
        forcing=partial(
            _growth, checks.positive(growth, "growth"), checks.real(decline, "decline")
        ),
        exterior=NoFlux(region=land),
    )


def coast(angle: FloatArray) -> FloatArray:
    """Return the distance of the coast from the origin."""
    waves = 0.16 * np.cos(2 * angle) + 0.09 * np.sin(3 * angle + 0.6) + 0.05 * np.cos(5 * angle)
    return np.asarray(1 + waves)


def land(x: FloatArray) -> BoolArray:
    """Return which points lie on the island and not in its lake."""
    ashore = np.hypot(*x.T) < coast(np.arctan2(x[:, 1], x[:, 0]))
    return np.asarray(ashore & ~within(LAKE, x))


def within(disc: tuple[tuple[float, float], float], x: FloatArray) -> BoolArray:
    centre, radius = disc
    return np.asarray(np.hypot(*(x - centre).T) < radius)


def _growth(growth: float, decline: float, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
    return u * (np.where(within(BARREN, x), -decline, growth) - growth * u)
