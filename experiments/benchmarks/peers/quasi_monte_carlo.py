"""Quasi-Monte Carlo for constant coefficients: u(t, x) is the mean of u0(x + X_t)."""

import numpy as np
from scipy import special, stats

import adaptgrid as ag
from experiments.benchmarks.peers.task import Array

#: Points at a time, times paths: few enough for their values to stay in the cache.
BATCH = 2**14


def solve(problem: ag.Problem, deviation: float, x: Array, paths: int, seed: int = 0) -> Array:
    """Return u at the points x, for centred Gaussian jumps of that `deviation` and no forcing.

    Given the number of jumps, X_t is Gaussian. So a path takes no steps, and only d + 1
    coordinates of a scrambled Sobol' sequence. All the points share the paths.
    """
    t, dim = problem.t_end, x.shape[1]
    uniform = stats.qmc.Sobol(dim + 1, seed=seed).random(paths)
    jumps = stats.poisson.ppf(uniform[:, :1], problem.kernel.rate * t)
    spreads, axes = np.linalg.eigh(2 * t * problem.diffusion)
    normal = np.sqrt(spreads + jumps * deviation**2) * special.ndtri(uniform[:, 1:])
    moves = t * problem.drift + normal @ axes.T
    parts = np.array_split(x, min(1 + len(x) * paths // BATCH, len(x)))
    values = (problem.initial((part[:, None] + moves).reshape(-1, dim)) for part in parts)
    return np.concatenate([own.reshape(-1, paths).mean(axis=1) for own in values])
