"""Reactions from a smooth periodic function of a·x in four to ten dimensions.

u stays a function of y = a·x, in which the equation is solved by a Fourier series.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.integrate import solve_ivp

import adaptgrid as ag
from experiments.campaign.case import Array, Case, log_uniform, pick, with_output

_MODES = 64


def draw(random: Generator) -> Case:
    dim, t_end = int(random.integers(4, 11)), log_uniform(random, 0.2, 1.5)
    a = random.normal(size=dim) * pick(random, [1.0, 0.7, 0.4]) ** random.permutation(dim)
    a /= np.linalg.norm(a)
    spread, half = log_uniform(random, 0.05, 0.6), log_uniform(random, 0.001, 0.7)
    root = np.eye(dim) + pick(random, [0.0, 0.3]) * random.normal(size=(dim, dim))
    diffusion = root @ root.T * spread**2 / (2 * t_end * np.sum((a @ root) ** 2))
    drift = pick(random, [0.0, 0.5, 3.0]) * random.normal(size=dim) / t_end
    rate, sigma = pick(random, [0.0, 1.0, 4.0]) / t_end, log_uniform(random, 0.03, 0.2)
    mean = pick(random, [0.0, 0.1]) * random.normal(size=dim)
    growth, steepening = pick(random, [(0.0, 0.0), (1.0, 0.0), (2.0, 0.0), (1.0, 0.3)])
    phase = pick(random, [0.0, np.pi / 2, random.uniform(0, 2 * np.pi)])

    def initial(y: Array) -> Any:
        return 0.5 + 0.4 * np.cos(y + phase)

    def g(u: Array, slope: Any) -> Any:
        return (growth * u * (1 - u) + steepening * u * slope) / t_end

    k = np.arange(_MODES // 2 + 1)
    symbol = 1j * k * (a @ drift) - k**2 * (a @ diffusion @ a)
    symbol += rate * np.expm1(1j * k * (a @ mean) - (sigma * k) ** 2 / 2)

    def rates(t: float, series: Array) -> Any:
        u, slope = np.fft.irfft([series, 1j * k * series])
        return symbol * series + np.fft.rfft(g(u, slope))

    start = np.fft.rfft(initial(2 * np.pi * np.arange(_MODES) / _MODES))
    series = solve_ivp(
        rates, (0, t_end), start, "DOP853", rtol=1e-10, atol=1e-10, dense_output=True
    )

    def truth(t: float, x: Array) -> Any:
        return (
            np.exp(1j * np.outer(x @ a, k)) @ (series.sol(t) * np.minimum(k + 1, 2))
        ).real / _MODES

    forcing: Any = (lambda t, x, u: g(u, 0.0)) if growth else None
    problem = ag.Problem(
        ag.kernels.gaussian(sigma, rate, mean, dim=dim) if rate else None,
        lambda x: initial(x @ a),
        [(-half, half)] * dim,
        t_end,
        (lambda t, x, u, z: g(u, z @ a)) if steepening else forcing,
        drift=drift if drift.any() else None,
        diffusion=diffusion,
        inputs=[ag.Gradient()] if steepening else [],
    )
    about = f"d = {dim}, growth {growth}, {steepening} u u_y, spread {spread:.2g}, ±{half:.2g}"
    tol = log_uniform(random, 10 ** (-16 / dim - 1.5), 1e-2)
    return with_output(Case(problem, truth, tol, about), random)
