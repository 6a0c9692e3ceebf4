"""Error against points on sparse and on full grids, in 2, 3, 4 and 6 dimensions.

A smooth bump with s² = ½, off the centre of the unit cube, spreads under a Gaussian kernel with
σ = 0.05, up to λT = 1. Both grids are cubic. With no forcing one step is exact in time, so the
error is the grid's alone. It is the root mean square at random points. The figure counts the nodes
in the domain; the data also count those around it.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.cases import problems
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.norms import exact
from experiments.support.output import save_csv, save_figure

WIDTH = 0.5**0.5
CENTRE = 0.4
SIGMA = 0.05
ORDER = 3
#: For each dimension, the surplus thresholds of the sparse grids and the full grids' axis lengths.
TOLS = {
    2: (1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8),
    3: (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    4: (1e-2, 1e-3, 1e-4, 1e-5),
    6: (1e-2, 3e-3, 1e-3, 5e-4),
}
POINTS = {2: (5, 9, 17, 33, 65, 129), 3: (5, 9, 17, 33, 49), 4: (5, 7, 9, 13), 6: (4, 6)}
SAMPLES = 4000


class GridRun(NamedTuple):
    dim: int
    grid: str
    setting: float
    points: int
    points_with_exterior: int
    rms_error: float


def measure(problem: ag.Problem, tols: Sequence[float], counts: Sequence[int]) -> Iterator[GridRun]:
    dim = problem.kernel.dim
    x = np.random.default_rng(dim).random((SAMPLES, dim))
    truth = exact(problem, x)

    def row(name: str, setting: float, grid: ag.Adaptive | ag.Uniform) -> GridRun:
        solution = ag.solve(problem, grid=grid, scheme=ag.Theta(1))
        error = float(np.sqrt(np.mean((solution(x) - truth) ** 2)))
        return GridRun(dim, name, setting, len(solution.points), solution.stats.peak_points, error)

    yield from (row("full", points, ag.Uniform(points, ORDER)) for points in sorted(counts))
    yield from (row("sparse", tol, ag.Adaptive(tol, ORDER)) for tol in sorted(tols, reverse=True))


def draw(rows: Sequence[GridRun], dims: Sequence[int]) -> Figure:
    figure, axes = style.panels((len(dims) + 1) // 2, min(len(dims), 2), height=2.5)
    if len(axes) > len(dims):
        axes.pop().remove()
    style.letter(axes, [f"$d = {dim}$" for dim in dims])
    for ax, dim in zip(axes, dims, strict=True):
        for index, name in enumerate(("sparse", "full")):
            own = [row for row in rows if (row.dim, row.grid) == (dim, name)]
            points, errors = np.array([(row.points, row.rms_error) for row in own]).T
            ax.loglog(points, errors, label=f"{name.title()} grid", **style.series(index))
        # The full grid's order, drawn just under the second half of its curve.
        rate, start = -(ORDER + 1) / dim, np.sqrt(points[0] * points[-1])
        height = 0.6 * errors[-1] * (start / points[-1]) ** rate
        style.slope(ax, (start, points[-1]), height, rate, f"$n^{{-{Fraction(ORDER + 1, dim)}}}$")
        ax.set(xlabel="Points $n$", ylabel="RMS error")
    axes[0].legend(loc="upper right")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument(
        "--dims", type=count, nargs="+", choices=TOLS, default=list(TOLS), help="the dimensions"
    )
    parser.add_argument("--tols", type=positive, nargs="+", help="thresholds, in place of TOLS")
    parser.add_argument("--points", type=count, nargs="+", help="axis lengths, in place of POINTS")
    parser.add_argument("--width", type=positive, default=WIDTH, help="the bump's width s")
    parser.add_argument("--sigma", type=positive, default=SIGMA, help="the kernel's deviation σ")
    flags = parser.read(argv)

    dims, rows = sorted(set(flags.dims)), list[GridRun]()
    for dim in dims:
        problem = problems.bump(dim, flags.width, CENTRE, flags.sigma)
        rows += measure(problem, flags.tols or TOLS[dim], flags.points or POINTS[dim])
    save_figure(flags.out / "sparse_or_full", draw(rows, dims))
    save_csv(flags.out / "sparse_or_full.csv", GridRun._fields, rows)
    for last in {(row.dim, row.grid): row for row in rows}.values():
        print(f"d = {last.dim}, {last.grid}: {last.rms_error:.1e} with {last.points:,} points")


if __name__ == "__main__":
    run(main)
