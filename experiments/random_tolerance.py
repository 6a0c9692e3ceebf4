"""The true error against the tolerance, on random nonlinear problems.

experiments/campaign/families/reactions.py draws them, on a line and in the plane, and solves each
again by Nyström's method. Four kinds in five only look smooth. A marker in the shaded half would be
a miss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.campaign.families.reactions import KINDS, RandomProblem
from experiments.campaign.trial import judge
from experiments.support import style
from experiments.support.flags import Flags, count, run
from experiments.support.output import save_csv, save_figure


class RandomRun(NamedTuple):
    dim: int
    kind: str
    seed: int
    method: str
    tol: float
    error: float
    warned: bool


def measure(dim: int, kind: str, seed: int) -> RandomRun:
    outcome = judge(RandomProblem.draw(seed, dim, kind).case(), np.inf)
    error, warned = outcome.ratio * outcome.tol, outcome.verdict == "warning"
    return RandomRun(dim, kind, seed, outcome.method, outcome.tol, error, warned)


def median_ratio(runs: Sequence[RandomRun]) -> float:
    return float(np.median([r.error / r.tol for r in runs]))


def by_method(runs: Sequence[RandomRun]) -> dict[str, list[RandomRun]]:
    return {
        "Fourier": [r for r in runs if r.method == "Fourier"],
        "handed over": [r for r in runs if r.method != "Fourier"],
    }


def draw(runs: Sequence[RandomRun]) -> Figure:
    figure, axes = style.panels(1, 2, 3.3)
    style.letter(axes, ["On a line: the largest error", "In the plane: the mean error"])
    for dim, ax in enumerate(axes, 1):
        own = [r for r in runs if r.dim == dim]
        ends = np.array([min(r.tol for r in own) / 3, max(r.tol for r in own) * 3])
        ax.fill_between(ends, ends, 10 * ends[1], color="#e8e8e8", linewidth=0)
        ax.loglog(ends, ends, color=style.GREY, linewidth=0.7)
        lines = []
        for (name, group), dashes in zip(by_method(own).items(), (":", "--"), strict=True):
            if group:
                ratio = median_ratio(group)
                label = f"median, {name}: tol / {float(f'{1 / ratio:.2g}'):.0f}"
                lines += ax.plot(ends, ratio * ends, dashes, c=style.GREY, lw=0.9, label=label)
        ax.legend(handles=lines, loc="upper left")
        for index, kind in enumerate(KINDS):
            tols, errors = np.transpose([(r.tol, r.error) for r in own if r.kind == kind])
            ax.plot(tols, errors, style.MARKERS[index], c=style.COLOURS[index], ms=3, label=kind)
        ax.set(xlabel="Tolerance", ylabel="True error", xlim=ends, ylim=(None, 10 * ends[1]))
        ax.minorticks_off()
    figure.legend(handles=axes[0].lines[-len(KINDS) :], loc="outside upper center", ncols=5)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--line", type=count, default=10, help="problems of each kind on a line")
    parser.add_argument("--plane", type=count, default=2, help="the same in the plane")
    flags = parser.read(argv)

    runs = [
        measure(dim, kind, seed)
        for dim, seeds in ((1, flags.line), (2, flags.plane))
        for kind in KINDS
        for seed in range(seeds)
    ]
    save_figure(flags.out / "random_tolerance", draw(runs))
    save_csv(flags.out / "random_tolerance.csv", RandomRun._fields, runs)
    worst = max(r.error / r.tol for r in runs)
    print(f"The error is at most {worst:.2g} of tol, and {median_ratio(runs):.2g} in the median.")
    for name, group in by_method(runs).items():
        print(f"{name}: {len(group)} problems, with the median {median_ratio(group):.2g}.")


if __name__ == "__main__":
    run(main)
