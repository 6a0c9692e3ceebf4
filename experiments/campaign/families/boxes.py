"""Two and three dimensions: travel, seasons and small domains, and a rotation in the plane."""

from typing import Any

import numpy as np
from numpy.random import Generator

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import Course, Shape


def draw(random: Generator) -> Case:
    t_end, tol = log_uniform(random, 0.1, 10), log_uniform(random, 1e-5, 1e-2)
    dim = pick(random, [2, 2, 2, 3])
    if dim == 2 and random.random() < 0.25:
        return with_output(_rotation(random, t_end, tol), random)
    length, direction = log_uniform(random, 0.01, 3), random.normal(size=dim)
    drift = Course.draw(random, pick(random, [0, 1, 1]) * log_uniform(random, 0.5, 12 / dim), t_end)
    diffusion = Course.draw(random, log_uniform(random, 0.005, 0.3), t_end)
    centres = direction * drift.integral(t_end) + random.uniform(-1, 1, dim)
    kinds = pick(random, [["bump"], ["wave"], ["bump", "wave", "front"]])
    shapes = [Shape(pick(random, kinds), centre, random.uniform(0.5, 1.5)) for centre in centres]

    def truth(t: float, x: Array) -> Any:
        feet, variance = x + direction * drift.integral(t), 2 * diffusion.integral(t)
        return np.prod(
            [shape(y, variance) for shape, y in zip(shapes, feet.T, strict=True)], axis=0
        )

    problem = ag.Problem(
        None,
        lambda x: truth(0.0, x),
        [(0, length)] * dim,
        t_end,
        drift=drift.coefficient(direction),
        diffusion=diffusion.coefficient(),
    )
    about = f"{' × '.join(s.kind for s in shapes)} on {length:.2g}, drift {drift}, D {diffusion}"
    norm = pick(random, ["max", "mean"])
    return with_output(Case(problem, truth, tol, about, norm=norm), random)  # type: ignore[arg-type]


def _rotation(random: Generator, t_end: float, tol: float) -> Case:
    """Return a bump that comes round a centre outside the domain."""
    angle, diffusion = random.uniform(1, 5), log_uniform(random, 1e-3, 0.02) / t_end
    centre, width = complex(*random.uniform(-1, 0, 2)), random.uniform(0.3, 0.6)

    def foot(t: float, x: Array) -> Any:
        return (x @ [1, 1j] - centre) * np.exp(1j * angle * t / t_end)

    start = foot(t_end, random.random(2))

    def truth(t: float, x: Array) -> Any:
        variance = width**2 + 2 * diffusion * t
        return width**2 / variance * np.exp(-(np.abs(foot(t, x) - start) ** 2) / (2 * variance))

    def drift(t: float, x: Array) -> Any:
        return angle / t_end * np.column_stack([centre.imag - x[:, 1], x[:, 0] - centre.real])

    problem = ag.Problem(
        None, lambda x: truth(0.0, x), [(0, 1)] * 2, t_end, drift=drift, diffusion=diffusion
    )
    return Case(problem, truth, tol, f"rotation by {angle:.2g}")
