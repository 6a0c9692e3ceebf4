"""The growth of time and memory with the points, in one dimension."""

import tracemalloc
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import problems

SCHEME = ag.Theta(1)
#: With linear interpolation, a hundredth of the threshold gives about ten times the points.
ADAPTIVE = [ag.Adaptive(tol, order=1, max_points=10**6) for tol in (2e-4, 2e-6, 2e-8, 2e-10)]
UNIFORM = [ag.Uniform(10**k, order=1) for k in range(2, 6)]

METHOD = """\
## Growth with the points

The step of the section on the baseline, with linear interpolation and `Theta(1)`. Points are those
in the domain. Memory is the peak of what the solve allocates, from `tracemalloc`. Growth is the
factor over the row above, scaled to exactly ten times the points, so 10 is linear.
"""


def solve(grid: ag.Adaptive | ag.Uniform) -> ag.Solution:
    return ag.solve(problems.step(), grid=grid, scheme=SCHEME)


def rows(grids: Sequence[ag.Adaptive | ag.Uniform]) -> Iterator[list[str]]:
    for grid in grids[:-1]:
        solve(grid)  # Small and large grids compile different loops.
    sizes = []
    for grid in grids:
        tracemalloc.start()
        sizes.append((solve(grid).stats.points, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    points, peaks = np.transpose(sizes)
    times = best_times(*(partial(solve, grid) for grid in grids), repeats=2)

    def growth(costs: problems.Array) -> list[str]:
        factors = np.round(10 ** (np.diff(np.log(costs)) / np.diff(np.log(points))), 1)
        return ["", *(f"{factor}×" for factor in factors)]

    columns = zip(points, times, growth(times), peaks, growth(peaks), strict=True)
    for count, seconds, slower, peak, larger in columns:
        name = f"`{type(grids[0]).__name__}`"
        yield [name, f"{count:,}", milliseconds(seconds), slower, f"{peak / 1e6:,.1f}", larger]


def main() -> None:
    print(METHOD)
    header = ["Grid", "Points", "Time, ms", "Growth", "Memory, MB", "Growth"]
    print_table(header, (row for grids in (ADAPTIVE, UNIFORM) for row in rows(grids)))


if __name__ == "__main__":
    main()
