"""The true error and its estimate against the tolerance.

`solve(problem, tol=…)` on sixteen problems with exact or independent solutions, which
experiments/cases/trials.py defines. The error is the largest over the domain, sampled down to 10⁻⁹
of its width from each true jump. A marker in the shaded half would be a miss. Errors under 10⁻¹⁵
are drawn at that height.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.cases.trials import TRIALS
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import error_between_jumps
from experiments.support.output import save_csv, save_figure

TOLS = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
FLOOR = 1e-15


class ToleranceRun(NamedTuple):
    problem: str
    tol: float
    error: float
    estimate: float
    points: int
    steps: int
    warned: bool


def measure(name: str, tol: float) -> ToleranceRun:
    problem, jumps = TRIALS[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ag.AccuracyWarning)
        solution = ag.solve(problem, tol=tol)
    warned = any(issubclass(warning.category, ag.AccuracyWarning) for warning in caught)
    error, estimate = error_between_jumps(solution, problem, jumps), solution.error_estimate
    assert estimate is not None
    return ToleranceRun(
        name, tol, error, estimate, solution.stats.points, solution.stats.steps, warned
    )


def draw(runs: Sequence[ToleranceRun]) -> Figure:
    figure = style.new_figure(height=6.6)
    axes = list(figure.subplots(4, 4, sharex=True, sharey=True).flat)
    ends = np.array([min(r.tol for r in runs) / 3, max(r.tol for r in runs) * 3])
    top = 10 * max(ends[1], *(r.error for r in runs))
    for ax, name in zip(axes, TRIALS, strict=True):
        tols, errors, estimates = np.transpose([r[1:4] for r in runs if r.problem == name])
        ax.fill_between(ends, ends, top, color="#e8e8e8", linewidth=0)
        ax.loglog(ends, ends, color=style.GREY, linewidth=0.7, label="Tolerance")
        ax.plot(tols, np.maximum(estimates, FLOOR), **style.series(1), mfc="w", label="Estimate")
        ax.plot(tols, np.maximum(errors, FLOOR), **style.series(0), ms=3, label="True max error")
        ax.set(xlim=ends, ylim=(FLOOR / 5, top))
        ax.minorticks_off()
        ax.set_title(name, fontsize=9)
    figure.supxlabel("Tolerance", fontsize=10)
    figure.supylabel("Error", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tols", type=positive, nargs="+", default=TOLS, help="the tolerances")
    flags = parser.read(argv)

    runs = [measure(name, tol) for name in TRIALS for tol in sorted(flags.tols, reverse=True)]
    save_figure(flags.out / "tolerance", draw(runs))
    save_csv(flags.out / "tolerance.csv", ToleranceRun._fields, runs)
    worst = max(runs, key=lambda r: r.error / r.tol)
    print(f"The error is at most {worst.error / worst.tol:.2g} of tol ({worst.problem}).")


if __name__ == "__main__":
    run(main)
