"""A short pulse at the inlet of a column, against the solution of Ogata and Banks."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick
from experiments.campaign.processes import SHORTEST, draw_units


def draw(random: Generator) -> Case:
    length, height, t_end = draw_units(random)
    speed = random.uniform(0, 0.6) * length / t_end
    diffusion = log_uniform(random, 1e-3, 0.1) * length**2 / t_end
    share = log_uniform(random, SHORTEST, 0.1)
    start = t_end * random.uniform(0.01, 0.6)
    end, strength = start + share * t_end, height / share / 10

    def opened(age: float, x: Array) -> Any:
        """Return u on the half-line, if the value at 0 has been 1 for that long."""
        if age <= 0:
            return np.zeros_like(x)
        behind, ahead = ((x + s * speed * age) / np.sqrt(4 * diffusion * age) for s in (-1, 1))
        return (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2

    def truth(t: float, x: Array) -> Any:
        return strength * (opened(t - start, x) - opened(t - end, x))

    def outside(t: float, x: Array) -> Any:
        return np.where(x < length / 2, strength * (start < t < end), truth(t, np.abs(x)))

    problem = ag.Problem(
        None,
        np.zeros_like,
        (0, length),
        t_end,
        exterior=ag.VolumeConstraint(outside),
        drift=-speed,
        diffusion=diffusion,
    )
    tol = height * log_uniform(random, 1e-6, 1e-2)
    case = Case(problem, truth, tol, f"pulse of {share:.1g}", size=height)
    later = tuple(np.sort(random.uniform(end + t_end / 50, t_end, 3)).tolist())
    return replace(case, times=pick(random, [(), later]))
