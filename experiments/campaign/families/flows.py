"""Drifts and diffusions that depend on x: linear flows, lognormal prices and characteristics."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.integrate import solve_ivp

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import Course, Shape


def draw(random: Generator) -> Case:
    t_end, tol = log_uniform(random, 0.1, 10), log_uniform(random, 1e-6, 1e-2)
    kind = pick(random, [_linear, _linear, _lognormal, _characteristics, _characteristics])
    return with_output(kind(random, t_end, tol), random)


def _linear(random: Generator, t_end: float, tol: float) -> Case:
    """Return an Ornstein–Uhlenbeck process, which draws paths to a far point or repels them."""
    rate, centre = random.uniform(-4, 2.5) / t_end, random.uniform(-1, 1) * pick(random, [1, 8])
    diffusion = pick(random, [0, 1, 1]) * log_uniform(random, 1e-3, 1) / t_end

    def moved(t: float, x: Any) -> Any:
        return centre + (x - centre) * np.exp(rate * t)

    def variance(t: float) -> float:
        return float(diffusion * np.expm1(2 * rate * t) / rate)

    width = max(np.exp(rate * t_end), 0.3) * log_uniform(random, 0.05, 1)
    kind = pick(random, ["wave", "bump", "front", "step"])
    shape = Shape(kind, moved(t_end, random.random()), width)
    problem = ag.Problem(
        None,
        lambda x: shape(x),
        (0, 1),
        t_end,
        drift=lambda t, x: rate * (x - centre),
        diffusion=diffusion or None,
    )
    about = f"{shape}, drift {rate * t_end:.2g} (x − {centre:.2g}), D {diffusion * t_end:.2g}"
    return Case(problem, lambda t, x: shape(moved(t, x), variance(t)), tol, about)


def _lognormal(random: Generator, t_end: float, tol: float) -> Case:
    """Return a geometric Brownian motion whose volatility varies in time."""
    variance = Course.draw(random, log_uniform(random, 0.01, 0.5), t_end)
    rate, width = random.uniform(-0.5, 0.5) / t_end, log_uniform(random, 0.05, 0.5)
    shape = Shape(pick(random, ["bump", "front", "step"]), random.uniform(-0.7, 0.7), width)

    def truth(t: float, x: Array) -> Any:
        return shape(np.log(x) + rate * t - variance.integral(t) / 2, variance.integral(t))

    problem = ag.Problem(
        None,
        lambda x: shape(np.log(np.maximum(x, 1e-100))),
        (0.8, 1.25),
        t_end,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: variance(t) * x * x / 2,
    )
    return Case(problem, truth, tol, f"lognormal, {shape}, variance {variance}")


def _characteristics(random: Generator, t_end: float, tol: float) -> Case:
    """Return logistic growth along b = s(t) (1 + a sin kx), which is a steady flow in ∫ s dt."""
    speed = Course.draw(random, pick(random, [-1, 1]) * log_uniform(random, 0.5, 12), t_end)
    ripple, k = random.uniform(0.1, 0.6), log_uniform(random, 0.3, 3)
    growth = pick(random, [0, 1]) * random.uniform(-2, 2) / t_end

    def foot(t: float, x: Array) -> Any:
        way = speed.integral(t)

        def slope(_: float, y: Array) -> Any:
            return way * (1 + ripple * np.sin(k * y))

        return solve_ivp(slope, (0, 1), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    centre = foot(t_end, random.random(1))[0]
    shape = Shape(pick(random, ["wave", "bump", "front"]), centre, log_uniform(random, 0.1, 1))

    def initial(x: Array) -> Any:
        return 0.5 + 0.4 * shape(x)

    problem = ag.Problem(
        None,
        initial,
        (0, 1),
        t_end,
        (lambda t, x, u: growth * u * (1 - u)) if growth else None,
        drift=lambda t, x: speed(t) * (1 + ripple * np.sin(k * x)),
    )
    return Case(
        problem,
        lambda t, x: 1 / (1 + (1 / initial(foot(t, x)) - 1) * np.exp(-growth * t)),
        tol,
        f"{shape}, rippled drift {speed}, growth {growth * t_end:.2g}",
    )
