"""A linear equation from a product of one factor per axis, in four to ten dimensions.

One factor may jump or kink. After m Gaussian jumps u is still a product, of closed forms.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output


def _factor(kind: str, z: Array, variance: float) -> Any:
    """Return the mean of a factor at z plus a normal step."""
    deviation = np.sqrt(variance) + 1e-100
    if kind in ("step", "kink"):
        ratio = (z / deviation).clip(-40, 40)
        step, density = special.ndtr(ratio), np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
        return step if kind == "step" else z * step + deviation * density
    if kind == "bump":
        return np.exp(-(z**2) / (2 + 2 * variance)) / np.sqrt(1 + variance)
    if kind == "growth":
        return np.exp(z / 2 + variance / 8)
    wave = np.sin(z) if kind == "sine" else np.cos(z)
    return np.exp(-variance / 2) * wave if kind != "constant" else 1.0


def draw(random: Generator) -> Case:
    dim, t_end = int(random.integers(4, 11)), log_uniform(random, 0.2, 2)
    kinds = [pick(random, ["bump", "bump", "cosine", "growth", "constant"]) for _ in range(dim)]
    waves = random.uniform(1, 2.5) * pick(random, [0.8, 0.5]) ** np.arange(dim)
    centres = pick(random, [np.zeros(dim), random.uniform(-0.4, 0.4, dim)])
    kinds[0], axes = pick(random, ["step", "kink", "sine", "bump"]), random.permutation(dim)
    half = 0.5 if kinds[0] in ("step", "kink") else log_uniform(random, 0.01, 0.5)
    drift = pick(random, [0.0, 0.0, 0.2]) * random.normal(size=dim) / t_end
    diffusion = pick(random, [0.0, 0.005, 0.02]) * random.uniform(0.3, 1, dim) / t_end
    rate, sigma = log_uniform(random, 0.3, 6) / t_end, log_uniform(random, 0.03, 0.15)
    decay = pick(random, [0.0, 1.0, -0.5]) / t_end

    def after(jumps: int, t: float, x: Array) -> Any:
        total = np.ones(len(x))
        for kind, wave, centre, k in zip(kinds, waves, centres, axes, strict=True):
            variance = wave**2 * (2 * t * diffusion[k] + jumps * sigma**2)
            total *= _factor(kind, wave * (x[:, k] + t * drift[k] - centre), variance)
        return total

    def truth(t: float, x: Array) -> Any:
        chances = np.exp(-decay * t) * stats.poisson.pmf(np.arange(30), rate * t)
        return sum(chance * after(jumps, t, x) for jumps, chance in enumerate(chances))

    problem = ag.Problem(
        ag.kernels.gaussian(sigma, rate, dim=dim),
        lambda x: after(0, 0.0, x),
        [(-half, half)] * dim,
        t_end,
        (lambda t, x, u: -decay * u) if decay else None,
        drift=drift if drift.any() else None,
        diffusion=diffusion if diffusion.any() else None,
    )
    about = f"d = {dim}, {kinds[0]}, ±{half:.2g}, b {drift.any()}, D {diffusion.any()}"
    tol = log_uniform(random, 10 ** (-12 / dim - 1.5), 1e-2)
    return with_output(Case(problem, truth, tol, about), random)
