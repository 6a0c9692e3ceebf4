"""Time to a given error in one dimension, beside the SciPy baseline."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
from scipy.fft import next_fast_len

import adaptgrid as ag
from experiments.benchmarks.peers import scipy_baseline
from experiments.benchmarks.peers.task import Array, Function
from experiments.benchmarks.timed_problems import (
    Entry,
    Norm,
    TimedProblem,
    fastest_within,
    milliseconds,
)
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import problems
from experiments.support.flags import ROOT

#: The baseline's paddings to try for the loose targets.
NARROW = [0.1]

#: Those for the tight targets.
WIDE = [0.3, 0.4, 0.5]

#: Values of λT.
JUMP_COUNTS = (10, 10_000)

#: The mean of the whole displacement at each of them.
DRIFT = 0.02

#: Its deviation.
SPREAD = 0.1

METHOD = """\
## Beside the SciPy baseline

The baseline is what one writes without this library: even cells on a padded interval, the kernel's
mass in each cell, `fftconvolve` and DOP853. Its cells, padding and tolerance are searched for the
fastest run that meets the target, so it gains where the step happens to fall near a cell's edge.
The search starts at 65,536 cells where it is not told of the step, since fewer succeed only by that
luck, at 128 with the kernel sampled at points, and else at 4,096.
The threshold and finest level of `Adaptive` are searched too, and `tol` is simply the target.

The kernel is Gaussian with σ = 0.1, λ = 2 and T = 0.5. The step lies at 1/π, with a mean jump of
0.02, and the bump has width 0.1. Errors are on [0, 1], against exact solutions. Without forcing our
one step is exact in time, so two rows add the growth u(1 − u); a much finer run of the baseline
judges those. Pairs are ours / the baseline's. Our times include building the problem and estimating
the error, and exclude compilation. A speed-up below 1 is a loss.
"""
FIRST_CALL = """\
import time, adaptgrid as ag
from experiments.cases import problems
solve, problem, start = ag.solve, problems.step(), time.perf_counter()
solve(problem, tol=1e-8)
solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(1))
print(time.perf_counter() - start)
"""


def fastest_baseline(
    timed: TimedProblem,
    solve: Callable[..., Function],
    norm: Norm,
    target: float,
    paddings: Sequence[float],
    fewest: int,
) -> partial[Function]:
    """Return the fastest run of `solve` that meets the target, with `fewest` cells or more."""
    sizes = [next_fast_len(round(fewest * 2 ** (k / 4)), real=True) for k in range(24)]
    tols = [3 * target, target, target / 4] if len(paddings) > 1 else [target / 2]
    refinements = [
        [partial(solve, timed.task, cells, padding, tol) for cells in sizes]
        for padding in paddings
        for tol in tols
    ]
    return fastest_within(target, norm, refinements)


def compare(norm: Norm, ours: Entry, theirs: partial[Function]) -> list[str]:
    """Return the measured cells of a row."""
    errors = f"{norm(ours()):.1e} / {norm(theirs()):.1e}"
    mine, other = best_times(ours, theirs)
    times = f"{milliseconds(mine)} / {milliseconds(other)}"
    return [f"{theirs.args[1]:,}", errors, times, f"{other / mine:.3g}×"]


def uninformed_rows() -> Iterator[list[str]]:
    """Yield the rows in which the baseline does not know where the step is."""
    step = TimedProblem.step()
    # Without forcing one step of the θ-scheme is exact, so only the grid needs tuning.
    refinements = (
        [step.explicit(ag.Adaptive(0.1 / 2**k, max_level=level), ag.Theta(1)) for k in range(12)]
        for level in (18, 20, 22)
    )
    for target, method, ours in (
        ("3e-4", "`Adaptive`, `Theta(1)`", fastest_within(3e-4, step.l2_error, refinements)),
        ("3e-4", "`tol`", step.automatic(3e-4)),
        ("2e-4", "`tol`", step.automatic(2e-4)),
    ):
        norm = step.l2_error
        theirs = fastest_baseline(step, scipy_baseline.solve, norm, float(target), NARROW, 2**16)
        yield [f"Step, L² error {target}", method, "plain", *compare(norm, ours, theirs)]


def informed_rows() -> Iterator[list[str]]:
    """Yield the rows in which the baseline may use all that is known of the solution."""
    told = partial(scipy_baseline.solve_split, at=problems.STEP_AT)
    sampled = partial(scipy_baseline.solve_smooth, weights=scipy_baseline.samples)
    step, bump = TimedProblem.step(), TimedProblem.bump()
    growing_step = step.with_reaction(logistic, lambda task: told(task, 2**17, 0.7, 1e-12))
    growing_bump = bump.with_reaction(logistic, lambda task: sampled(task, 2**13, 1.0, 1e-12))
    for name, timed, variant, solve, fewest in (
        ("Step", step, "told where the jump is", told, 2**12),
        ("Bump", bump, "plain", scipy_baseline.solve_smooth, 2**12),
        ("Bump", bump, "kernel sampled at points", sampled, 2**7),
        ("Step with growth", growing_step, "told where the jump is", told, 2**12),
        ("Bump with growth", growing_bump, "kernel sampled at points", sampled, 2**7),
    ):
        theirs = fastest_baseline(timed, solve, timed.max_error, 1e-8, WIDE, fewest)
        cells = compare(timed.max_error, timed.automatic(1e-8), theirs)
        yield [f"{name}, max error 1e-8", "`tol`", variant, *cells]


def logistic(u: Array) -> Array:
    return u * (1 - u)


def many_jumps(tol: float) -> list[str]:
    t_end = problems.step().t_end
    cases = [TimedProblem.step(DRIFT / n, SPREAD / np.sqrt(n), n / t_end) for n in JUMP_COUNTS]
    errors = " / ".join(f"{c.max_error(c.automatic(tol)()):.1e}" for c in cases)
    few, many = best_times(*(timed.automatic(tol) for timed in cases))
    return [
        f"{tol:.0e}",
        errors,
        f"{milliseconds(few)} / {milliseconds(many)}",
        f"{many / few:.1f}×",
    ]


def first_calls() -> list[float]:
    """Return the time of the first solves in a new process: with no cache, then with one."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", FIRST_CALL], {"NUMBA_CACHE_DIR": cache}
        call = partial(subprocess.check_output, command, cwd=ROOT, env=os.environ | environment)
        return [float(call()), float(call())]


def main() -> None:
    print(METHOD)
    header = ["Target", "Ours", "Baseline", "Cells", "Error", "Time, ms", "Speed-up"]
    print_table(header, chain(uninformed_rows(), informed_rows()))
    print("The step at λT = 10 and at λT = 10⁴, with the same drift (0.02) and spread (0.1):\n")
    header = ["`tol`", "Max error, 10 / 10⁴", "Time, ms", "Cost of 10⁴ against 10"]
    print_table(header, map(many_jumps, (1e-4, 1e-8)))
    cold, warm = first_calls()
    print(
        f"Compilation: one solve of each kind takes {cold:.1f} s in all in the first process after "
        f"installation, and {warm:.1f} s in a later one, which loads the compiled code."
    )


if __name__ == "__main__":
    main()
