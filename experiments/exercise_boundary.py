"""The exercise boundary of an American put, with the nodes that follow it.

Left: the paper's method with projection, whose surpluses gather the nodes at the boundary.
Right: a solve to a tolerance. The line in both is the boundary of the latter.
"""

from collections.abc import Sequence

import numpy as np

import adaptgrid as ag
from experiments.cases.obstacles import MATURITY, STRIKE, american_put
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.output import save_csv, save_figure

#: The times whose nodes are drawn.
TIMES = MATURITY * np.arange(1, 33) / 32


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=1e-4, help="the bound on the max error")
    parser.add_argument("--threshold", type=positive, default=1e-5, help="that of the surpluses")
    parser.add_argument("--steps", type=count, default=64, help="those of the paper's method")
    flags = parser.read(argv)

    problem, grid = american_put(), ag.Adaptive(flags.threshold)
    paper = ag.solve(problem, grid=grid, scheme=ag.Multistep(flags.steps, 2), save_at=TIMES)
    accurate = ag.solve(problem, tol=flags.tol, dense_output=True)
    times = MATURITY * np.linspace(0.1, 1, 91) ** 2
    boundary = STRIKE * np.exp([accurate.free_boundary(t)[0] for t in times])

    figure, axes = style.panels(1, 2, height=2.8)
    for ax, solution in zip(axes, (paper, accurate), strict=True):
        for t in TIMES:
            prices = STRIKE * np.exp(solution.at(t).points)
            ax.plot(np.full(len(prices), t), prices, ".", color=style.RED, markersize=1.2)
        ax.plot(times, boundary, color="black", linewidth=0.9)
        ax.set(xlabel="Time to maturity", ylabel="$S$", xlim=(0, 1.02 * MATURITY), ylim=(30, 44))
    style.letter(axes, ["Adaptive sparse grid", f"Tolerance {style.scientific(flags.tol, 1)}"])
    save_figure(flags.out / "exercise_boundary", figure)
    save_csv(flags.out / "exercise_boundary.csv", ["t", "S"], zip(times, boundary, strict=True))


if __name__ == "__main__":
    run(main)
