"""Nonlinear equations with every term varying, and the forcing that makes a wave their solution."""

from typing import Any

import numpy as np
from numpy.random import Generator

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output
from experiments.campaign.processes import Course


def draw(random: Generator) -> Case:
    t_end, k = log_uniform(random, 0.2, 3), 2 * np.pi * random.integers(1, 3)
    speed, fading, reaction = random.uniform([-6, -0.5, -2], [6, 1, 2]) / t_end
    smooth = ("constant", "ramp", "season")
    drift = Course.draw(random, pick(random, [0, 1]) * random.uniform(-1, 1), t_end, smooth)
    diffusion = Course.draw(random, log_uniform(random, 1e-3, 0.05), t_end, smooth)
    sigma, rate = random.uniform(0.03, 0.15), pick(random, [0, 1]) * random.uniform(1, 3) / t_end
    steering = pick(random, [0, 0, 0, 1]) * random.uniform(-0.02, 0.02) / t_end

    def b(t: float, x: Array) -> Any:
        return drift(t) * (1 + 0.5 * np.cos(2 * np.pi * x))

    def d(t: float, x: Array) -> Any:
        return diffusion(t) * (1 + 0.7 * np.sin(2 * np.pi * x))

    def wave(t: float, x: Array) -> Any:
        return np.exp(1j * (k * x + speed * t) - fading * t) / 2

    def truth(t: float, x: Array) -> Any:
        return wave(t, x).real

    def forcing(t: float, x: Array, u: Array, gradient: Any = None) -> Any:
        symbol = 1j * k * b(t, x) - k * k * d(t, x) + rate * np.expm1(-((sigma * k) ** 2) / 2)
        w = wave(t, x)
        g = ((1j * speed - fading - symbol) * w).real + reaction * (np.sin(u) - np.sin(w.real))
        return g if gradient is None else g + steering * (np.sin(gradient) + np.sin(k * w.imag))

    exteriors: list[Any] = [ag.WholeSpace(), ag.Periodic(), ag.VolumeConstraint(truth)]
    exterior = pick(random, exteriors)
    problem = ag.Problem(
        ag.kernels.gaussian(sigma, rate) if rate else None,
        lambda x: truth(0.0, x),
        (0, 1),
        t_end,
        forcing,
        exterior,
        drift=b if drift.total else None,
        diffusion=d,
        inputs=[ag.Gradient()] if steering else [],
    )
    about = f"{type(exterior).__name__}, drift {drift}, diffusion {diffusion}, {rate:.1g} jumps"
    about += ", gradient" if steering else ""
    return with_output(Case(problem, truth, log_uniform(random, 1e-7, 1e-2), about), random)
