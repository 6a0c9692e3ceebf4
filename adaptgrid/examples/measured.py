"""Dispersal in the plane by a kernel that is known only as a table of distances."""

from functools import partial
from os import PathLike

import numpy as np

from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.problem import Problem

#: Made-up catches: the distance of each trap from the release in metres, and the catch per m².
DISTANCES = (0.0, 3.0, 6.0, 12.0, 20.0, 35.0)
CATCHES = (18.0, 14.0, 6.5, 1.6, 0.3, 0.0)


def dispersal(
    table: str | PathLike[str] | None = None,
    rate: float = 1.0,
    patch: float = 5.0,
    t_end: float = 3.0,
) -> Problem:
    """Insects leave a patch by flights whose lengths come from a table of trap catches.

    They start with the density exp(−|x|² / (2 patch²)).

    Args:
        table: A CSV file of distances and catches per unit area. The default is a made-up one.
        rate: The flights per insect and unit of time.
        patch: The standard deviation of the patch.
        t_end: The last time. The domain grows with it, so that it holds the population.
    """
    rate, patch = checks.positive(rate, "rate"), checks.positive(patch, "patch")
    if table is None:
        profile = partial(np.interp, xp=DISTANCES, fp=CATCHES)
        kernel = Kernel.radial(profile, DISTANCES[-1], dim=2, breaks=DISTANCES)
        kernel *= rate / kernel.rate
    else:
        kernel = Kernel.from_csv(table, kind="distances", dim=2, rate=rate)
    spread = np.sqrt(patch**2 + rate * checks.positive(t_end, "t_end") * kernel.variance[0])
    half_width = float(np.ceil(4 * spread))
    return Problem(kernel, partial(_patch, patch), [(-half_width, half_width)] * 2, t_end)


def _patch(width: float, x: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-(x**2).sum(axis=1) / (2 * width**2)))
