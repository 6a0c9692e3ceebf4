"""Problems with exact or independently computed solutions, which owe nothing to the solver."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp

import adaptgrid as ag
from experiments.truths.nystrom import NystromSolution


def jump_counts(mean):
    """Return the numbers of jumps from 1 on that matter, and their probabilities."""
    spread = 9 * np.sqrt(mean) + 12
    counts = np.arange(max(1, int(mean - spread)), int(mean + spread))
    chances = stats.poisson.pmf(counts, mean)
    return counts, chances * -np.expm1(-mean) / (chances.sum() or 1.0)


def step(at=1 / np.pi, mean=0.02, sigma=0.1, rate=2.0, domain=(0.0, 1.0), t_end=0.5):
    """A unit step down, under a Gaussian kernel."""

    def exact(t, x):
        m, chances = jump_counts(rate * t)
        spread = special.ndtr((at - np.asarray(x)[..., None] - m * mean) / (sigma * np.sqrt(m)))
        return np.exp(-rate * t) * (x < at) + spread @ chances

    kernel = ag.kernels.gaussian(sigma, rate, mean)
    return ag.Problem(kernel, lambda x: x < at, domain, t_end, exact=exact)


def _radial(solution, centre, sigma, rate, dim, t_end):
    def exact(t, x):
        return solution(t, ((np.reshape(x, (-1, dim)) - centre) ** 2).sum(axis=1))

    kernel = ag.kernels.gaussian(sigma, rate, dim=dim)
    return ag.Problem(kernel, lambda x: exact(0.0, x), [(0.0, 1.0)] * dim, t_end, exact=exact)


def bump(width=0.1, centre=0.4, sigma=0.1, rate=2.0, dim=1, t_end=0.5):
    """A Gaussian bump on the unit cube, under a Gaussian kernel."""

    def solution(t, square):
        total = np.exp(-rate * t - square / (2 * width**2))
        for m, chance in zip(*jump_counts(rate * t), strict=True) if t else ():
            variance = width**2 + m * sigma**2
            total += chance * (width**2 / variance) ** (dim / 2) * np.exp(-square / (2 * variance))
        return total

    return _radial(solution, centre, sigma, rate, dim, t_end)


def ball(radius=0.3, centre=0.5, sigma=0.1, rate=2.0, dim=2, t_end=0.5):
    """The indicator of a ball in the unit cube, under a Gaussian kernel."""

    def solution(t, square):
        total = np.exp(-rate * t) * (square < radius**2)
        for m, chance in zip(*jump_counts(rate * t), strict=True) if t else ():
            total += chance * special.chndtr(radius**2 / m / sigma**2, dim, square / m / sigma**2)
        return total

    return _radial(solution, centre, sigma, rate, dim, t_end)


def mode(kernel, characteristic, k=5.0, domain=(0.0, 1.0), t_end=0.5):
    """The wave cos(k·x), given E[exp(i k·e)] for one jump e."""

    def exact(t, x):
        return np.exp(1j * np.dot(x, k) + t * kernel.rate * (characteristic - 1)).real

    return ag.Problem(kernel, lambda x: exact(0.0, x), domain, t_end, exact=exact)


def nonlinear(problem, f=lambda u: u * (1 - u), jumps=(1 / np.pi,)):
    """A step or a bump under the forcing f(u). Its `exact` is an independent numerical solve."""
    forced = replace(problem, forcing=lambda t, x, u: f(u), exact=None)
    exact = NystromSolution(forced, jumps) if problem.kernel.dim == 1 else _by_fft(forced)
    return replace(forced, exact=exact)


def _by_fft(problem, cells=128, low=-1.3, high=2.1):
    """The Fourier method of lines, for smooth data that vanish away from the unit square."""
    axis = np.linspace(low, high, cells, endpoint=False)
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    k = 2 * np.pi * np.fft.fftfreq(cells, axis[1] - axis[0])
    factors = np.exp(-np.outer(problem.kernel.variance, k**2) / 2)
    symbol = problem.kernel.rate * (np.outer(*factors) - 1)

    def rate_of_change(t, u):
        jumps = np.fft.ifft2(symbol * np.fft.fft2(u.reshape(cells, cells))).real
        return jumps.ravel() + problem.forcing(t, points, u)

    @cache
    def coefficients(t):
        start = problem.initial(points)
        run = solve_ivp(rate_of_change, (0, t), start, "DOP853", rtol=1e-11, atol=1e-13)
        return np.fft.fft2(run.y[:, -1].reshape(cells, cells)) / cells**2

    def exact(t, x):
        across, up = (np.exp(1j * np.outer(coordinate - low, k)) for coordinate in x.T)
        return ((across @ coefficients(t)) * up).sum(axis=1).real

    return exact
