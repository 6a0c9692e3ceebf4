"""The solver in two to six dimensions: accuracy, the SciPy baseline, and the growth of its cost."""

import resource
import sys
import tracemalloc
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import adaptgrid as ag
from experiments.benchmarks.peers import full_grid
from experiments.benchmarks.peers.scipy_baseline import cell_masses, samples
from experiments.benchmarks.peers.task import Array, Function, Task
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import problems
from experiments.support.norms import exact

Grid = ag.Adaptive | ag.Uniform

SIGMA = 0.05
TARGET = 1e-3
SAMPLES = 100_000
#: For the bump, ever finer grids of each kind.
REFINEMENTS: dict[str, list[Grid]] = {
    "Adaptive": [ag.Adaptive(tol) for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)],
    "Uniform": [ag.Uniform(points, points - 1) for points in (4, 5, 6)],
}

ACCURACY = f"""\
## More dimensions

All problems are on the whole space, with a Gaussian kernel and λT = 1, and the answer is wanted on
the unit cube. The disc and the ball have radius 0.3 and σ = 0.1, and their error is the mean
absolute one. The bump has s² = ½ and σ = {SIGMA}, and its error is the root mean square. Errors
are against the exact solution, at {SAMPLES:,} random points. The scheme is `Theta(1)`, which is
exact in time here. Points are those in the domain, and nodes include those around it. Memory is
the peak of what the solve allocates, from `tracemalloc`.
"""
BASELINE = f"""\
### The bump in d = 4 against the SciPy baseline

Each row is the first of ever finer grids with an error of at most {TARGET:g}. The baseline gets the
quickest of several paddings and two kinds of weights. Building and evaluating its spline is not
timed. On a grid coarser than the kernel its errors can cancel by luck, and it keeps that luck.
"""
POINTS = """\
### Growth with the points

The disc and the ball, with linear interpolation. `Adaptive` has `norm="l1"` and a threshold of
2^(−d·level). Growth is the factor over the row above, scaled to ten times the points.
"""
DIMENSION = f"""\
### Growth with the dimension

The bump, on the coarsest grid of each kind with an error of at most {TARGET:g}. `Uniform` has one
polynomial across the domain, which suits only a solution as smooth as this one.
"""


class DimensionCase(NamedTuple):
    """The ball, whose error is a mean, or the bump, whose error is a root mean square."""

    name: str
    dim: int

    def problem(self) -> ag.Problem:
        if self.name == "bump":
            return problems.bump(self.dim, width=0.5**0.5, sigma=SIGMA)
        return problems.ball(self.dim)

    def solve(self, grid: Grid) -> ag.Solution:
        return ag.solve(self.problem(), grid=grid, scheme=ag.Theta(1))

    def error(self, u: Function) -> float:
        x, truth = _samples(self)
        power = 2 if self.name == "bump" else 1
        return float(np.mean(np.abs(u(x) - truth) ** power) ** (1 / power))


class GridCost(NamedTuple):
    error: float
    points: int
    nodes: int
    seconds: float
    memory: int

    def cells(self) -> list[str]:
        sizes = [f"{self.error:.1e}", f"{self.points:,}", f"{self.nodes:,}"]
        return [*sizes, milliseconds(self.seconds), f"{self.memory / 1e6:,.1f}"]


COST = ["Error", "Points", "Nodes", "Time, ms", "Memory, MB"]


@cache
def _samples(case: DimensionCase) -> tuple[Array, Array]:
    x = np.random.default_rng(case.dim).random((SAMPLES, case.dim))
    return x, exact(case.problem(), x)


@cache
def cost(case: DimensionCase, grid: Grid) -> GridCost:
    solution = case.solve(grid)  # This run also compiles what the grid needs.
    tracemalloc.start()
    case.solve(grid)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (seconds,) = best_times(partial(case.solve, grid), seconds=0.5, repeats=1)
    points, nodes = solution.stats.points, solution.stats.peak_points
    return GridCost(case.error(solution), points, nodes, seconds, memory)


@cache
def coarsest(case: DimensionCase, kind: str) -> Grid:
    """Return the first grid of a kind that meets the target, or else its last."""
    *others, last = REFINEMENTS[kind]
    return next((grid for grid in others if case.error(case.solve(grid)) <= TARGET), last)


def at_level(dim: int, level: int) -> ag.Adaptive:
    return ag.Adaptive(2.0 ** (-dim * level), order=1, max_level=level, norm="l1")


def label(grid: Grid) -> str:
    if isinstance(grid, ag.Uniform):
        return f"`Uniform({grid.points}, {grid.order})`"
    more = f', max_level={grid.max_level}, norm="l1"' if grid.norm == "l1" else ""
    return f"`Adaptive({grid.tol:.1e}, {grid.order}{more})`"


def accuracy_rows() -> Iterator[list[object]]:
    rough = [(DimensionCase("disc", 2), at_level(2, 9)), (DimensionCase("ball", 3), at_level(3, 6))]
    smooth = [
        (case, coarsest(case, "Adaptive"))
        for case in (DimensionCase("bump", 4), DimensionCase("bump", 6))
    ]
    for case, grid in [*rough, *smooth]:
        yield [*case, label(grid), *cost(case, grid).cells()]


def resident() -> int:
    """Return the most memory that this process has held so far, in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def baseline(case: DimensionCase, degree: int) -> partial[Function]:
    """Return the quickest baseline that meets the target with a spline of `degree`."""
    problem = case.problem()
    task = Task(stats.norm(0, SIGMA), problem.kernel.rate, problem.initial, problem.t_end)
    for cells in (4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32):
        entries = [
            partial(full_grid.solve, task, case.dim, cells, padding, TARGET, weights, degree)
            for padding in range(1, 2 + int(2 * SIGMA * cells))
            for weights in (cell_masses, samples)
        ]
        if good := [entry for entry in entries if case.error(entry()) <= TARGET]:
            return good[int(best_times(*good, seconds=0).argmin())]
    raise RuntimeError(f"the baseline did not reach an error of {TARGET:g}")


def baseline_rows(case: DimensionCase) -> Iterator[list[str]]:
    ours = {
        label(g): partial(case.solve, g) for g in (coarsest(case, kind) for kind in REFINEMENTS)
    }
    theirs = {}
    for name, degree in (("linear", 1), ("cubic", 3)):
        peer = baseline(case, degree)
        theirs[f"Baseline, {name}, {peer.args[2]} cells"] = peer
    entries = ours | theirs
    times = best_times(*entries.values())
    for row, (name, entry) in enumerate(entries.items()):
        ratios = [f"{t / times[row]:.2f}×" for t in times[len(ours) :]]
        ratios = ratios if name in ours else ["", ""]
        yield [name, f"{case.error(entry()):.1e}", milliseconds(times[row]), *ratios]


def point_rows() -> Iterator[list[object]]:
    for case, levels in (
        (DimensionCase("disc", 2), (7, 9, 11)),
        (DimensionCase("ball", 3), (4, 5, 6)),
    ):
        sparse: list[Grid] = [at_level(case.dim, level) for level in levels]
        full: list[Grid] = [ag.Uniform(2 ** (k - (case.dim == 2)) + 1, 1) for k in levels]
        for grids in (sparse, full):
            before = None
            for grid in grids:
                found, growth = cost(case, grid), ["", ""]
                if before:
                    points, *costs = np.divide(found, before)[[1, 3, 4]]
                    growth = [f"{factor ** (1 / np.log10(points)):.1f}×" for factor in costs]
                yield [case.dim, label(grid), *found.cells(), *growth]
                before = found


def dimension_rows() -> Iterator[list[object]]:
    for kind in REFINEMENTS:
        for case in (DimensionCase("bump", dim) for dim in range(2, 7)):
            grid = coarsest(case, kind)
            yield [case.dim, label(grid), *cost(case, grid).cells()]


def main() -> None:
    print(ACCURACY)
    print_table(["Problem", "d", "Grid", *COST], accuracy_rows())
    print(f"The whole process, Python and libraries too, peaked at {resident() / 1e6:,.0f} MB.\n")
    print(BASELINE)
    header = ["Method", "Error", "Time, ms", "Speed-up over linear", "Speed-up over cubic"]
    print_table(header, baseline_rows(DimensionCase("bump", 4)))
    print(POINTS)
    print_table(["d", "Grid", *COST, "Growth of time", "Growth of memory"], point_rows())
    print(DIMENSION)
    print_table(["d", "Grid", *COST], dimension_rows())


if __name__ == "__main__":
    main()
