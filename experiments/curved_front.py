"""Nodes gather along a curved discontinuity.

The indicator of a disc spreads under a Gaussian kernel with σ = 0.1, up to λT = 1. The jump stays
on the circle and decays. (a) The computed solution, and (b) its nodes, coloured by their finest
level. The grid is linear, with surpluses weighted by volume.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.cases import problems
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.output import save_csv, save_figure

RADIUS = 0.3

TOL = 2e-6
MAX_LEVEL = 9
STEPS = 4
PIXELS = 400


def draw(solution: ag.Solution) -> Figure:
    figure, (field, nodes) = style.panels(1, 2, height=3.0)
    titles = [f"The solution at $t = {solution.times[-1]:g}$", f"{len(solution.points):,} nodes"]
    style.letter([field, nodes], titles)

    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    pixels = np.stack(np.meshgrid(centres, centres), axis=-1)
    image = field.imshow(solution(pixels), origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1)
    figure.colorbar(image, cax=field.inset_axes((1.04, 0, 0.04, 1)), label="$u$")

    (x1, x2), levels = solution.points.T, solution.levels
    ticks = np.arange(levels.max() + 1)
    shades = BoundaryNorm(np.arange(len(ticks) + 1) - 0.5, 256)
    dots = nodes.scatter(x1, x2, 0.7, levels, cmap="magma_r", norm=shades, lw=0, clip_on=False)
    dots.set_rasterized(True)
    bar = figure.colorbar(
        dots, cax=nodes.inset_axes((1.04, 0, 0.04, 1)), ticks=ticks, label="Level"
    )
    bar.minorticks_off()
    for ax in (field, nodes):
        ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--radius", type=positive, default=RADIUS, help="the radius of the disc")
    parser.add_argument("--tol", type=positive, default=TOL, help="the surplus threshold")
    parser.add_argument("--max-level", type=count, default=MAX_LEVEL, help="the finest level")
    parser.add_argument("--steps", type=count, default=STEPS, help="the number of steps")
    flags = parser.read(argv)

    problem = problems.ball(dim=2, radius=flags.radius)
    grid = ag.Adaptive(flags.tol, order=1, max_level=flags.max_level, norm="l1")
    solution = ag.solve(problem, grid=grid, scheme=ag.Theta(flags.steps))
    save_figure(flags.out / "curved_front", draw(solution))
    rows = zip(*solution.points.T, solution.levels, solution.values, strict=True)
    save_csv(flags.out / "curved_front.csv", ["x1", "x2", "level", "u"], rows)
    print(
        f"Mean absolute error {solution.error(norm='l1'):.2e} with {len(solution.points):,} nodes. "
        f"A full grid of the finest spacing has {(2 ** int(solution.levels.max()) + 1) ** 2:,}."
    )


if __name__ == "__main__":
    run(main)
