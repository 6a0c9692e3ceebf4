"""Time scales up to a million apart, in systems whose waves follow a matrix exponential."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import expm

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output


def draw(random: Generator) -> Case:
    t_end, ratio = log_uniform(random, 1e-2, 1e4), log_uniform(random, 1e2, 1e6)
    kind = pick(random, [_exchange, _exchange, _relaxation, _many_jumps])
    return with_output(kind(random, t_end, ratio, log_uniform(random, 1e-7, 1e-2)), random)


def _exchange(random: Generator, t_end: float, ratio: float, tol: float) -> Case:
    """Return a mobile and an immobile phase with a fast exchange and a slow decay."""
    k, fast = 2 * np.pi * random.integers(1, 3), ratio / t_end
    back, decay = fast * log_uniform(random, 0.1, 10), random.uniform(0, 2) / t_end
    drift, diffusion = random.uniform(-3, 3) / t_end, log_uniform(random, 1e-3, 0.05) / t_end
    rates = np.array([[-fast, back], [fast, -back - decay]])
    symbol = rates + np.diag([1j * k * drift - diffusion * k * k, 0])

    def truth(t: float, x: Array) -> Any:
        return np.real(np.exp(1j * k * x)[:, None] * expm(t * symbol)[:, 0])

    exteriors: list[Any] = [ag.Periodic(), ag.WholeSpace()]
    problem = ag.Problem(
        None,
        lambda x: np.column_stack([np.cos(k * x), 0 * x]),
        (0, 1),
        t_end,
        lambda t, x, u: u @ rates.T,
        pick(random, exteriors),
        drift=ag.PerComponent(drift, None),
        diffusion=ag.PerComponent(diffusion, None),
    )
    return Case(problem, truth, tol, f"exchange at {ratio:.1g}")


def _relaxation(random: Generator, t_end: float, ratio: float, tol: float) -> Case:
    """Return a wave that is drawn quickly to a target that oscillates slowly."""
    k, fast, slow = random.uniform(1, 10), ratio / t_end, random.uniform(1, 20) / t_end
    sigma, rate = random.uniform(0.05, 0.3), random.uniform(0.5, 5) / t_end
    decay = fast - rate * np.expm1(-((sigma * k) ** 2) / 2)

    def truth(t: float, x: Array) -> Any:
        forced = fast * (np.exp(1j * slow * t) - np.exp(-decay * t)) / (decay + 1j * slow)
        return (forced.real - np.exp(-decay * t)) * np.cos(k * x)

    problem = ag.Problem(
        ag.kernels.gaussian(sigma, rate),
        lambda x: -np.cos(k * x),
        (0, 1),
        t_end,
        lambda t, x, u: fast * (np.cos(slow * t) * np.cos(k * x) - u),
    )
    return Case(problem, truth, tol, f"relaxation at {ratio:.1g}")


def _many_jumps(random: Generator, t_end: float, ratio: float, tol: float) -> Case:
    """Return a wave under very many short jumps with a mean, beside a rare long one."""
    k, rare = random.uniform(1, 10), log_uniform(random, 1e-3, 1)
    short, mean, far = 1 / k / ratio**0.5, random.uniform(-3, 3) / ratio, random.uniform(1, 5)
    exponent = ratio * np.expm1(1j * k * mean - (short * k) ** 2 / 2)
    exponent += rare * np.expm1(-((far * k) ** 2) / 2)
    kernel = ag.kernels.gaussian(short, ratio / t_end, mean) + ag.kernels.gaussian(
        far, rare / t_end
    )
    return Case(
        ag.Problem(kernel, lambda x: np.cos(k * x), (0, 1), t_end),
        lambda t, x: np.exp(1j * k * x + exponent * t / t_end).real,
        tol,
        f"{ratio:.1g} jumps",
    )
