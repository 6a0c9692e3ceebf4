"""Figure 3 carried into the plane: the error at a circle, against the points.

A disc spreads under a Gaussian kernel with σ = 0.1, up to λT = 1. (a) On a uniform grid and on the
sparse grid the largest error stays near the height of the jump. Cut cells follow the circle, and
converge faster than any power. (b) The mean error. (c) The cells for a tolerance of 1e-6. The
largest error is taken at more than 1e-7 from the circle.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import adaptgrid as ag
from experiments.cases.disc import SpreadingDisc
from experiments.support import style
from experiments.support.flags import Flags, count, run
from experiments.support.output import save_csv, save_figure

LEVEL = 10
TOLS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-9)
#: The tolerance whose cells are drawn.
SHOWN = 1e-6
#: The sparse grid's threshold, as a multiple of the area of its finest cell.
THRESHOLD = 0.1


class CircleRun(NamedTuple):
    """One row of the data."""

    grid: str
    points: int
    max_error: float
    mean_error: float


def solutions(problem: ag.Problem, finest: int) -> Iterator[tuple[str, ag.Solution]]:
    exact_step = ag.Theta(1)
    for level in range(4, finest):
        yield "Uniform grid", ag.solve(problem, grid=ag.Uniform(2**level + 1, 1), scheme=exact_step)
    for level in range(5, finest + 1):
        grid = ag.Adaptive(THRESHOLD / 4**level, 1, max_level=level, norm="l1")
        yield "Sparse grid", ag.solve(problem, grid=grid, scheme=exact_step)
    for tol in TOLS:
        yield "Cut cells", ag.solve(problem, tol=tol, norm="max")


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--level", type=count, default=LEVEL, help="the sparse grid's finest level")
    flags = parser.read(argv)

    disc = SpreadingDisc()
    problem = disc.problem()
    runs = [
        CircleRun(name, u.stats.points, *disc.errors(u))
        for name, u in solutions(problem, flags.level)
    ]
    figure, (largest, mean, cells) = style.panels(1, 3, height=2.6)
    for index, name in enumerate(dict.fromkeys(row.grid for row in runs)):
        _, points, *errors = zip(*(row for row in runs if row.grid == name), strict=True)
        for ax, error in zip((largest, mean), errors, strict=True):
            ax.loglog(points, error, **style.series(index), label=name)
            ax.set(xlabel="Points $n$", ylim=(1e-13, 2))
    figure.legend(*mean.get_legend_handles_labels(), loc="outside lower left", ncols=3)
    shown = ag.solve(problem, tol=SHOWN, norm="max")
    shown.plot(cells)
    cells.set(title="", xlabel="$x_1$", ylabel="$x_2$")
    style.letter(
        [largest, mean, cells], ["Largest error", "Mean error", f"{shown.stats.points:,} points"]
    )
    save_figure(flags.out / "curved_jump", figure)
    save_csv(flags.out / "curved_jump.csv", CircleRun._fields, runs)


if __name__ == "__main__":
    run(main)
