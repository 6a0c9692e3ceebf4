"""Drift, correlated diffusion and jumps in four and six dimensions, beside quasi-Monte Carlo."""

import time
from functools import partial

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers import quasi_monte_carlo
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases.general_problems import BUMP_JUMP, BUMP_RATE, bump
from experiments.support.norms import exact

TOL = 1e-3
POINTS = 1000
SCRAMBLES = 8

METHOD = f"""\
## Drift and diffusion in many dimensions

A Gaussian bump of deviation ½ on the whole space, under a drift, a diffusion of correlation ½ and
Gaussian jumps with σ = {BUMP_JUMP} and λ = {BUMP_RATE:g}, to T = ½. The task is u at {POINTS:,}
random points of the unit cube, and errors are the mean absolute ones there. Our time is that of one
solve with tol = {TOL:g}, error estimate included, and of evaluating it. Quasi-Monte Carlo samples
the end of each path directly, and gets the fewest Sobol' paths that reach our error on average over
{SCRAMBLES} scrambles. It has no such shortcut for a nonlinear forcing. The last column is the
number of points from which the solve is the quicker.
"""


def row(dim: int) -> list[str]:
    problem, x = bump(dim), np.random.default_rng(0).random((POINTS, dim))
    truth = exact(problem, x)
    ag.solve(problem, grid=ag.Adaptive(0.1))(x)  # Loads the compiled code.
    start = time.perf_counter()
    solution = ag.solve(problem, tol=TOL)
    solving, error = time.perf_counter() - start, np.abs(solution(x) - truth).mean()

    sample = partial(quasi_monte_carlo.solve, problem, BUMP_JUMP, x)
    for paths in (2**power for power in range(4, 20)):
        theirs = np.mean([np.abs(sample(paths, seed) - truth) for seed in range(SCRAMBLES)])
        if theirs <= error:
            break
    evaluating, sampling = best_times(partial(solution, x), partial(sample, paths))
    ours, saved = solving + evaluating, (sampling - evaluating) / POINTS
    return [
        str(dim),
        f"{error:.1e} / {theirs:.1e}",
        f"{solution.stats.peak_points:,} / {paths:,}",
        f"{milliseconds(ours)} / {milliseconds(sampling)}",
        f"{sampling / ours:.2g}×",
        f"{float(f'{solving / saved:.2g}'):,.0f}" if saved > 0 else "never",
    ]


def main() -> None:
    print(METHOD)
    header = ["d", "Error: ours / theirs", "Nodes / paths", "Time, ms", "Speed-up", "Break-even"]
    print_table(header, map(row, (4, 6)))


if __name__ == "__main__":
    main()
