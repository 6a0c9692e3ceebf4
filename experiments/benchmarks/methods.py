"""Error against time for adaptgrid, a random walk, dense collocation and SciPy."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.fft import next_fast_len

import adaptgrid as ag
from experiments.benchmarks.peers import collocation, random_walk, scipy_baseline
from experiments.benchmarks.peers.task import Function
from experiments.benchmarks.timed_problems import Entry, TimedProblem, milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.support import style
from experiments.support.flags import ROOT, Flags, positive, run
from experiments.support.output import save_csv, save_figure

#: A method is refined until one run takes this many seconds.
LIMIT = 0.7

#: Or until it reaches this error.
ENOUGH = 1e-10

TARGETS = [1e-2, 1e-3, 3e-4, 1e-6, 1e-8]

SMOOTH = "Smooth bump"
ROUGH = "Step"
BASELINE = "SciPy baseline"

METHOD = """\
## Four methods, error against time

The bump and the step of the section on the baseline, with the L² error on [0, 1]. Each method is
refined until a run takes {limit:g} s, and runs that another beats in both time and error are left
out. No method is told where the step is. Compilation is excluded.

- The random walk counts paths without a jump exactly, and shares the others between 33 nodes. It is
  seeded, and each bar rises by one standard error.
- Collocation uses hat functions, Crank–Nicolson and one dense LU factorisation.
- The baseline with the kernel sampled at points is spectrally accurate on smooth data. It gains
  nothing at a step, and runs on the bump alone.

![Error against time](figures/error_against_time.png)

The least time in ms at which each method met an error, and in brackets as a multiple of the first
column's. A dash marks an error that was not reached.
"""


class Point(NamedTuple):
    seconds: float
    error: float
    standard_error: float


#: For each problem and method, ever finer runs.
Curves = Mapping[str, Mapping[str, Sequence[Point]]]


def refinements(name: str, timed: TimedProblem) -> dict[str, list[list[Entry]]]:
    """Return for each method some lists of ever finer runs, with its parameters in balance."""
    task, smooth = timed.task, name == SMOOTH

    def padding(error: float) -> float:
        # To do harm a path must go out past the padding, and there u is nearly constant.
        return 0.6 * task.reach(error) if smooth else 0.1

    def expected(cells: int) -> float:
        return 1 / cells**2 if smooth else 0.1 / cells**0.5

    def grid(tol: float) -> ag.Adaptive:
        # The cell of width h that holds the step adds an L² error of about √h / 5.
        return ag.Adaptive(tol, max_level=min(40, round(-2 * np.log2(tol))))

    def baseline(solve: Callable[..., Function], slack: float) -> list[Entry]:
        sizes = (2**k for k in range(6, 21))
        return [partial(solve, task, n, padding(expected(n)), slack * expected(n)) for n in sizes]

    def spectral(error: float) -> Entry:
        # Only the spline's error is left, of order 4.
        cells = next_fast_len(round(4.5 / error**0.25), real=True)
        weights = scipy_baseline.samples
        return partial(scipy_baseline.solve_smooth, task, cells, padding(error), error, weights)

    tols = np.logspace(-2, -10, 9).tolist()
    dense = [
        partial(collocation.solve, task, n, n // 32 if smooth else 4, padding(expected(n)))
        for n in (2**k for k in range(6, 13))
    ]
    methods: dict[str, list[list[Entry]]] = {
        "adaptgrid, to a tolerance": [[timed.automatic(tol) for tol in tols]],
        "adaptgrid, Adaptive and Theta": [
            [timed.explicit(grid(tol), ag.Theta(1)) for tol in tols if smooth or tol > 1e-7]
        ],
        BASELINE: [baseline(scipy_baseline.solve, 0.5)],
        "Dense collocation": [[*dense]],
        "Random walk": [[partial(random_walk.solve, task, 4**k) for k in range(4, 14)]],
    }
    if smooth:
        methods[BASELINE] = [baseline(scipy_baseline.solve_smooth, slack) for slack in (0.5, 4)]
        methods["SciPy, kernel sampled"] = [[spectral(tol) for tol in (*tols, 1e-11)]]
    return methods


def refine(timed: TimedProblem, entries: Sequence[Entry], limit: float) -> Iterator[Point]:
    for entry in entries:
        u = entry()
        noise = u.standard_errors if isinstance(u, random_walk.Estimate) else np.zeros(1)
        (seconds,) = best_times(entry, seconds=0.25, repeats=2)
        yield (point := Point(seconds, timed.l2_error(u), float(np.sqrt(np.mean(noise**2)))))
        if point.seconds > limit or point.error < ENOUGH:
            return


def frontier(points: Iterable[Point]) -> list[Point]:
    """Return the runs that no other beats in both time and error, the fastest first."""
    kept: list[Point] = []
    for point in sorted(points):
        if not kept or point.error < kept[-1].error:
            kept.append(point)
    return kept


def measure(name: str, timed: TimedProblem, limit: float) -> dict[str, list[Point]]:
    return {
        method: frontier(point for runs in lists for point in refine(timed, runs, limit))
        for method, lists in refinements(name, timed).items()
    }


def draw(curves: Curves) -> Figure:
    figure, axes = style.panels(1, 2, height=3.5)
    style.letter(axes, list(curves))
    for ax, methods in zip(axes, curves.values(), strict=True):
        for index, (method, points) in enumerate(methods.items()):
            seconds, errors, noise = np.transpose(points)
            ax.loglog(seconds, errors, **style.series(index), label=method)
            ax.vlines(seconds, errors, errors + noise, color=style.COLOURS[index], linewidth=0.8)
        ax.set(xlabel="Time (s)", ylabel="$L^2$ error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def rows(curves: Curves) -> Iterator[list[str]]:
    for (name, methods), target in itertools.product(curves.items(), TARGETS):
        times = [
            min((p.seconds for p in methods.get(method, ()) if p.error <= target), default=None)
            for method in curves[SMOOTH]
        ]
        cells = ["–" if t is None else milliseconds(t) for t in times]
        ratios = [f" ({t / times[0]:.3g}×)" if t and times[0] else "" for t in times[1:]]
        yield [name, f"{target:.0e}", *map(str.__add__, cells, ["", *ratios])]


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__, out=ROOT / "docs" / "figures")
    parser.add_argument("--limit", type=positive, default=LIMIT, help="seconds for one run")
    flags = parser.read(argv)

    print(METHOD.format(limit=flags.limit))
    cases = {SMOOTH: TimedProblem.bump(), ROUGH: TimedProblem.step()}
    curves = {name: measure(name, timed, flags.limit) for name, timed in cases.items()}
    print_table(["Problem", "Error", *curves[SMOOTH]], rows(curves))
    save_figure(flags.out / "error_against_time", draw(curves))
    data = [(n, m, *p) for n, methods in curves.items() for m in methods for p in methods[m]]
    save_csv(flags.out / "error_against_time.csv", ["problem", "method", *Point._fields], data)


if __name__ == "__main__":
    run(main)
