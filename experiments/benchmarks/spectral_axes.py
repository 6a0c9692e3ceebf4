"""Spectral axes beside local ones and full grids, and the growth of their cost."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases.general_problems import bump
from experiments.cases.many_dimensions import growing_bump, growing_step
from experiments.support.norms import exact

METHOD = """\
## Spectral axes

Our times are those of a solve with `tol` alone, error estimate included, and errors are mean ones
at random points. The first row is the bump of the section above. Its peer is the same solve on
local axes with margins. The second is logistic growth from a bump under Gaussian jumps. Its peer is
the first of ever finer `Uniform` grids, with `Theta(4)`, that is as accurate or else slower. The
third is that growth from a step along one axis, and its peer is the same solve in the plane.
"""
GROWTH = """\
The logistic bump on a spectral grid that spends a budget of nodes, with `Theta(2)`. Memory is the
peak of what the solve allocates, from `tracemalloc`.
"""


def timed(solve: Callable[[], ag.Solution]) -> tuple[ag.Solution, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start


def error(problem: ag.Problem, solution: ag.Solution) -> float:
    x = np.random.default_rng(0).random((1000, len(solution.domain)))
    return float(np.abs(solution(x) - exact(problem, x)).mean())


def comparisons() -> Iterator[list[str]]:
    def ours(problem: ag.Problem, tol: float) -> tuple[ag.Solution, float]:
        solve = partial(ag.solve, problem, tol=tol)
        return solve(), best_times(solve, seconds=0, repeats=2)[0]

    def row(name: str, *runs: tuple[ag.Problem, ag.Solution, float]) -> list[str]:
        return [
            name,
            " / ".join(f"{error(problem, solution):.1e}" for problem, solution, _ in runs),
            " / ".join(f"{solution.stats.peak_points:,}" for _, solution, _ in runs),
            " / ".join(milliseconds(seconds) for _, _, seconds in runs),
            f"{runs[1][2] / runs[0][2]:.2g}×",
        ]

    problem = bump(6)
    local = replace(problem, features=[[0.45] * 6])  # A named feature makes every axis local.
    ag.solve(local, grid=ag.Adaptive(0.1))  # Loads the compiled code.
    theirs = timed(partial(ag.solve, local, tol=1e-3))
    yield row("Drift and diffusion, d = 6, 1e-3", (problem, *ours(problem, 1e-3)), (local, *theirs))

    problem = growing_bump(6)
    solution, seconds = ours(problem, 1e-4)
    for points in range(3, 8):
        grid = ag.Uniform(points, points - 1)
        theirs = timed(partial(ag.solve, problem, grid=grid, scheme=ag.Theta(4)))
        if theirs[1] > seconds or error(problem, theirs[0]) <= error(problem, solution):
            break
    yield row("Logistic bump, d = 6, 1e-4", (problem, solution, seconds), (problem, *theirs))

    line = ag.solve(growing_step(1), tol=1e-7)
    steps = (replace(growing_step(dim), exact=lambda t, x: line(x[:, 0])) for dim in (10, 2))
    yield row("Logistic step, d = 10, 1e-4", *((step, *ours(step, 1e-4)) for step in steps))


def growth(dim: int, nodes: int = 8000) -> list[str]:
    def solve(budget: int) -> None:
        grid = ag.Adaptive(1e-12, "spectral", max_points=budget, norm="l1")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ag.AccuracyWarning)  # The budget is meant to run out.
            ag.solve(growing_bump(dim), grid=grid, scheme=ag.Theta(2))

    def peak(budget: int) -> int:
        tracemalloc.start()
        solve(budget)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    memory = peak(nodes), peak(10 * nodes)
    times = best_times(partial(solve, nodes), partial(solve, 10 * nodes), seconds=0, repeats=1)
    return [
        str(dim),
        f"{nodes:,} / {10 * nodes:,}",
        " / ".join(map(milliseconds, times)),
        f"{times[1] / times[0]:.1f}×",
        " / ".join(f"{own / 1e6:,.0f}" for own in memory),
        f"{memory[1] / memory[0]:.1f}×",
    ]


def main() -> None:
    print(METHOD)
    print_table(
        ["Problem, tol", "Error: ours / peer", "Nodes", "Time, ms", "Speed-up"], comparisons()
    )
    print(GROWTH)
    print_table(["d", "Nodes", "Time, ms", "Growth", "Memory, MB", "Growth"], map(growth, (6, 10)))


if __name__ == "__main__":
    main()
