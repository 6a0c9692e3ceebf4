"""Steady states that arrive late: from upstream, by invasion, or in a slow component."""

from typing import Any

import numpy as np
from numpy.random import Generator

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick


def draw(random: Generator) -> Case:
    kind = pick(random, [_arrival, _invasion, _slow_component, _slow_source, _walls])
    return kind(random, log_uniform(random, 1e-5, 1e-2))


def _ones(t: float, x: Array) -> Any:
    return np.ones_like(x)


def _arrival(random: Generator, tol: float) -> Case:
    far, speed = log_uniform(random, 2, 20), log_uniform(random, 0.1, 10)
    problem = ag.Problem(None, lambda x: x > far, (0, 1), np.inf, drift=speed)
    return Case(problem, _ones, tol, f"a step from {far:.2g}")


def _invasion(random: Generator, tol: float) -> Case:
    far, kernel = random.uniform(1, 4), ag.kernels.gaussian(random.uniform(0.1, 0.3), 1.0)
    problem = ag.Problem(kernel, lambda x: x < -far, (0, 1), np.inf, lambda t, x, u: u * (1 - u))
    return Case(problem, _ones, tol, f"an invasion from {far:.2g}")


def _slow_component(random: Generator, tol: float) -> Case:
    rates = np.array([1.0, log_uniform(random, 1e-6, 1e-2)])
    problem = ag.Problem(
        None, lambda x: np.zeros((len(x), 2)), (0, 1), np.inf, lambda t, x, u: (1 - u) * rates
    )
    return Case(problem, lambda t, x: np.ones((len(x), 2)), tol, f"rates 1 and {rates[1]:.1g}")


def _slow_source(random: Generator, tol: float) -> Case:
    slow = log_uniform(random, 1e2, 1e6)
    problem = ag.Problem(
        None, np.zeros_like, (0, 1), np.inf, lambda t, x, u: 1 - np.exp(-t / slow) - u
    )
    return Case(problem, _ones, tol, f"a source that takes {slow:.1g}")


def _walls(random: Generator, tol: float) -> Case:
    diffusion, peclet = log_uniform(random, 1e-4, 10), random.uniform(-20, 20)
    problem = ag.Problem(
        None,
        np.zeros_like,
        (0, 1),
        np.inf,
        exterior=ag.VolumeConstraint(lambda t, x: x > 0.5),
        drift=-peclet * diffusion,
        diffusion=diffusion,
    )
    about = f"walls, Péclet number {peclet:.2g}"
    return Case(problem, lambda t, x: np.expm1(peclet * x) / np.expm1(peclet), tol, about)
