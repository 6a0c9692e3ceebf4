"""Cauchy's process with a drift, which brings a block or a bump from far upstream."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick
from experiments.campaign.processes import Shape


def draw(random: Generator) -> Case:
    t_end, spread = log_uniform(random, 0.1, 10), log_uniform(random, 0.02, 2)
    way = pick(random, [0, -1, 1, 1]) * log_uniform(random, 1, 30)
    width = log_uniform(random, 0.05, 0.5)
    shape = Shape(pick(random, ["block", "bump"]), way + random.random(), width)

    def truth(t: float, x: Array) -> Any:
        z, scale = (x + way * t / t_end - shape.centre) / width, spread * t / t_end / width
        if shape.kind == "bump":
            return np.sqrt(2 * np.pi) * special.voigt_profile(z, 1.0, scale)
        return (np.arctan(z / scale) - np.arctan((z - 2) / scale)) / np.pi

    kernel = spread / t_end * ag.kernels.fractional(0.5)
    problem = ag.Problem(kernel, lambda x: shape(x), (0, 1), t_end, drift=way / t_end or None)
    about = f"{shape}, spread {spread:.2g}, drift {way:.2g}"
    return Case(problem, truth, log_uniform(random, 1e-5, 1e-2), about)
