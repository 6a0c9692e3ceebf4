"""A curved discontinuity in the plane: cut cells, the sparse grid, and the FFT method of lines."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from scipy import stats

import adaptgrid as ag
from experiments.benchmarks.peers import periodic_fft
from experiments.benchmarks.peers.task import Function, Task
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import disc

METHOD = """\
## A curved discontinuity

A disc of radius 0.3 in the unit square spreads under Gaussian jumps with σ = 0.1, up to λT = 1. In
the second case it starts at ½ and has the forcing u(1 − u). Errors are against a radial solve, at
more than 1e-7 from the circle. Cut cells are asked for a largest error of 1e-6, and their time
includes finding the circle and a second run that checks the first. The others get no largest error
below about the height of the jump, so they are asked for a mean error of 1e-4. Each makes a single
run, with about the cheapest settings that reach it.
"""

#: For each case: the sparse grid's threshold, finest level and steps; the FFT's cells and steps.
CASES = {
    "Disc": (disc.SpreadingDisc(), (3e-8, 12, 1), (3000, 1)),
    "Logistic growth": (disc.SpreadingDisc(0.5, 1.0), (4e-8, 11, 8), (1900, 2)),
}
PADDING = 0.15


def rows() -> Iterator[list[str]]:
    for name, (case, (threshold, level, steps), (cells, fft_steps)) in CASES.items():
        problem, jump = case.problem(), stats.norm(0, disc.SIGMA)
        reaction = partial(problem.forcing, 0.0, None) if problem.forcing else None
        task = Task(jump, disc.RATE, problem.initial, disc.T_END, reaction)
        grid, scheme = ag.Adaptive(threshold, 1, max_level=level, norm="l1"), ag.Theta(steps)
        ag.solve(problem, grid=ag.Adaptive(1e-2, 1, max_level=4), scheme=scheme)  # Compiles.
        entries: dict[str, Callable[[], Function]] = {
            "Cut cells": partial(ag.solve, problem, tol=1e-6, norm="max"),
            "FFT method of lines": partial(periodic_fft.solve, task, cells, PADDING, fft_steps),
            "`Adaptive`": partial(ag.solve, problem, grid=grid, scheme=scheme),
        }
        ours, fft = best_times(*list(entries.values())[:2], seconds=0, repeats=2)
        for (method, entry), best in zip(entries.items(), (ours, fft, None), strict=True):
            start, u = time.perf_counter(), entry()
            seconds = best or time.perf_counter() - start
            points = u.stats.points if isinstance(u, ag.Solution) else cells**2
            errors = [f"{error:.1e}" for error in case.errors(u)]
            yield [
                name,
                method,
                f"{points:,}",
                *errors,
                milliseconds(seconds),
                f"{seconds / ours:.1f}×",
            ]


def main() -> None:
    print(METHOD)
    header = [
        "Case",
        "Method",
        "Points",
        "Largest error",
        "Mean error",
        "Time, ms",
        "Against cut cells",
    ]
    print_table(header, rows())


if __name__ == "__main__":
    main()
