"""Smooth nonlinear problems, beside a hand-written FFT method of lines at the same true error."""

import tracemalloc
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

import adaptgrid as ag
from adaptgrid.numerics.caching import cached_property
from experiments.benchmarks.peers import fft_lines
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.smooth_cases import CASES, Case
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table

#: By dimension, the points per axis at which errors are taken. They lie between the nodes.
POINTS = {1: 2001, 2: 101, 3: 37}

#: By dimension, the tolerance of the reference run. A pulled front amplifies its errors.
REFERENCE_TOL = {1: 1e-13, 2: 1e-11, 3: 1e-10}

METHOD = """\
## Smooth problems beside the FFT method of lines

The baseline is a padded periodic box, the kernel's symbol in closed form, `scipy.fft`, and DOP853
or ETDRK4, whichever is faster. Its padding, cells and steps are cut down for as long as it is as
accurate as our result turned out to be, and that search is not timed. Our times include building
the kernel and the problem, probing the data and estimating the error. A cost above 1 is a loss.

Errors are against a much finer run of the baseline: the largest on a line, and otherwise the mean
unless the row says so. The bumps grow logistically;
[smooth_cases.py](../experiments/benchmarks/smooth_cases.py) states every problem. On the Fisher–KPP
front a transform's round-off grows to order 1, so there the baseline uses `np.convolve`.
"""


class Settings(NamedTuple):
    """Of one run of the baseline. `effort` is the number of steps, or the inverse tolerance."""

    method: Callable[..., Any]
    cells: int
    padding: float
    effort: float


class SolvedCase:
    """One case, with its reference solution."""

    def __init__(self, case: Case) -> None:
        self.case, (low, high), count = case, case.task.side, POINTS[case.task.dim]
        self._axes = [low + (high - low) * (np.arange(count) + 1 / np.pi) / count] * case.task.dim

    def ours(self) -> ag.Solution:
        return ag.solve(self.case.build(), tol=self.case.tol, norm=self.case.norm)

    def theirs(self, settings: Settings) -> Any:
        method, cells, padding, effort = settings
        control = round(effort) if method is fft_lines.etdrk4 else 1 / effort
        with np.errstate(all="ignore"):
            return method(self.case.task, cells, padding, control)

    def our_error(self, solution: ag.Solution) -> float:
        x = np.stack(np.meshgrid(*self._axes, indexing="ij"), axis=-1)
        u = solution(x if len(self._axes) > 1 else x[:, 0])
        return self._error(np.moveaxis(u, -1, 0) if u.ndim > len(self._axes) else u)

    def their_error(self, settings: Settings) -> float:
        return self._error(self.theirs(settings)(self._axes))

    def tuned(self, method: Callable[..., Any], target: float) -> Settings | None:
        """Return the least settings that meet the target, by cutting down each in turn."""
        case, width = self.case, np.ptp(self.case.task.side)
        exponential = method is fft_lines.etdrk4
        first, factor = (2.0, 1.5) if exponential else (0.1 / target, 4.0)
        efforts = (Settings(method, case.cells, case.padding, first * factor**k) for k in range(14))
        settings = next((s for s in efforts if self.their_error(s) <= 0.7 * target), None)
        if settings is None:
            return None
        paddings = [case.padding * k / 10 for k in range(9, -1, -1) if case.padding]
        density = case.cells / (width + 2 * case.padding)
        narrower = (
            settings._replace(cells=_fast(density * (width + 2 * padding)), padding=padding)
            for padding in paddings
        )
        settings = self._last_within(0.7 * target, settings, narrower)
        counts = sorted({_fast(count) for count in range(8, settings.cells)}, reverse=True)
        settings = self._last_within(target, settings, (settings._replace(cells=n) for n in counts))
        lesser = settings.effort / (1.1 if exponential else 2.0) ** np.arange(1, 16)
        looser = (settings._replace(effort=effort) for effort in lesser[lesser >= 1])
        return self._last_within(target, settings, looser)

    def _last_within(self, target: float, best: Settings, cheaper: Iterable[Settings]) -> Settings:
        """Return the last of ever cheaper settings that meets the target, by bisection."""
        rest = list(cheaper)
        while rest:
            middle = len(rest) // 2
            if self.their_error(rest[middle]) <= target:
                best, rest = rest[middle], rest[middle + 1 :]
            else:
                rest = rest[:middle]
        return best

    def _error(self, u: Array) -> float:
        errors = np.abs(u - self._truth).reshape(-1, *map(len, self._axes)).max(axis=0)
        return float(errors.max() if self.case.norm == "max" else errors.mean())

    @cached_property
    def _truth(self) -> Array:
        case = self.case
        method = fft_lines.direct if case.task.density else fft_lines.dop853
        settings = Settings(method, case.cells, case.padding, 1 / REFERENCE_TOL[case.task.dim])
        return np.asarray(self.theirs(settings)(self._axes))


def _fast(count: float) -> int:
    return 2 * int(next_fast_len(round(count / 2), real=True))


def peak_memory(task: Callable[[], object]) -> float:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(case: Case) -> list[str]:
    trial = SolvedCase(case)
    error = trial.our_error(trial.ours())
    found = [settings for method in case.methods if (settings := trial.tuned(method, error))]
    tasks: list[Callable[[], object]] = [trial.ours, *(partial(trial.theirs, s) for s in found)]
    times = best_times(*tasks, seconds=1.0, repeats=2)
    best = 1 + int(times[1:].argmin())
    settings, memory = found[best - 1], [peak_memory(tasks[k]) for k in (0, best)]
    return [
        case.name,
        f"{case.tol:.0e}",
        f"{error:.1e} / {trial.their_error(settings):.1e}",
        f"{settings.method.__name__}, {settings.cells} cells per axis",
        f"{milliseconds(times[0])} / {milliseconds(times[best])}",
        f"{times[0] / times[best]:.2g}×",
        f"{memory[0]:.1f} / {memory[1]:.1f}",
    ]


def main() -> None:
    print(METHOD)
    header = ["Problem", "tol", "Error", "Baseline", "Time, ms", "Our cost", "Memory, MB"]
    print_table(header, map(row, CASES))


if __name__ == "__main__":
    main()
