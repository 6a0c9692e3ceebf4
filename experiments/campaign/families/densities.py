"""Forward equations: layers, a density that a linear drift gathers or spreads, and a wave."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick
from experiments.campaign.families.sides import exact_case, wave
from experiments.cases.sides import layers


def draw(random: Generator) -> Case:
    return pick(random, [_layers] * 4 + [_linear_drift] * 3 + [partial(wave, form="forward")])(
        random
    )


def _layers(random: Generator) -> Case:
    count = random.integers(2, 5)
    edges = np.concatenate([[0.0], np.sort(random.random(count - 1)), [1.0]])
    dispersions = np.array([log_uniform(random, 1e-3, 1) for _ in range(count)])
    # Talbot's contour loses digits at larger Péclet numbers.
    speeds = dispersions * random.uniform(-8, 8, count)
    ends = [
        pick(random, [None, None, (1.0, 0.0, 0.5), (1.0, 0.2, 2.0), (0.0, 1.0, 0.0)]) for _ in "ab"
    ]
    problem = layers(edges, speeds, dispersions, ends, 1.0, log_uniform(random, 0.01, 3))
    return exact_case(problem, log_uniform(random, 1e-7, 1e-3), f"{count} layers, ends {ends}")


def _linear_drift(random: Generator) -> Case:
    """The Ornstein–Uhlenbeck process, from a Gaussian that may lie outside the domain."""
    t_end, rate = (
        log_uniform(random, 0.1, 5),
        pick(random, [1, 1, -0.3]) * log_uniform(random, 0.2, 2),
    )
    centre, width = random.uniform(-4, 4), log_uniform(random, 0.1, 1)
    diffusion = pick(random, [0, 1, 1, 1]) * log_uniform(random, 0.01, 1)
    t_end = t_end if diffusion else min(t_end, 1.0)

    def truth(t: float, x: Array) -> Any:
        variance = width**2 * np.exp(-2 * rate * t) - diffusion / rate * np.expm1(-2 * rate * t)
        z = x - centre * np.exp(-rate * t)
        return width / np.sqrt(variance) * np.exp(-(z**2) / (2 * variance))

    problem = ag.Problem(
        None,
        partial(truth, 0.0),
        (-2, 2),
        t_end,
        drift=lambda t, x: -rate * x,
        diffusion=diffusion or None,
        form="forward",
    )
    about = f"rate {rate:.2g}, diffusion {diffusion:.2g}, width {width:.2g} at {centre:.2g}"
    return Case(problem, truth, log_uniform(random, 1e-8, 1e-3), about)
