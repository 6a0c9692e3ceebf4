"""Reactions from smooth radial data in four to ten dimensions, on domains of any size."""

import numpy as np
from numpy.random import Generator

from experiments.campaign.case import Case, log_uniform, pick, with_output
from experiments.cases.many_dimensions import radial

_PROFILES = {
    "Gaussian": lambda s: np.exp(-s / 2),
    "rational": lambda s: 1 / (1 + s / 4),
    "ring": lambda s: 0.2 + s / 2 * np.exp(-s / 4),
}

_REACTIONS = {
    "none": None,
    "logistic": lambda u: u * (1 - u),
    "Allen–Cahn": lambda u: u - u * u * u,
    "sine": lambda u: np.sin(3 * u) / 2,
}


def draw(random: Generator) -> Case:
    dim, t_end = int(random.integers(4, 11)), log_uniform(random, 0.2, 1.5)
    profile, reaction = pick(random, list(_PROFILES)), pick(random, list(_REACTIONS))
    # In units of the data's width, these are what polynomials of a modest degree can cover.
    spread, half = (log_uniform(random, low, 1.2 / dim**0.5) for low in (0.05, 0.001))
    by_jumps, rate = pick(random, [0.0, 0.0, 0.5, 1.0]), log_uniform(random, 1, 8) / t_end
    middle = pick(random, [0.0, 0.5]) * random.normal(size=dim)
    problem = radial(
        _PROFILES[profile],
        _REACTIONS[reaction],
        (middle[:, None] + [-half, half]).tolist(),
        t_end,
        diffusion=(1 - by_jumps) * spread**2 / (2 * t_end),
        sigma=spread * np.sqrt(by_jumps / (rate * t_end)),
        rate=rate if by_jumps else 0.0,
        drift=pick(random, [None, None, 0.3 * random.normal(size=dim) / t_end]),
    )
    assert problem.exact
    about = f"d = {dim}, {profile}, {reaction}, spread {spread:.2g}, half-width {half:.2g}"
    tol, norm = (
        log_uniform(random, 10 ** (-16 / dim - 1.5), 1e-2),
        pick(random, [None] * 4 + ["max"]),
    )
    return with_output(
        Case(problem, problem.exact, tol, about, norm="max" if norm else None), random
    )
