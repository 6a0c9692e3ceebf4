"""A population spreads over an island with a lake and a barren patch.

The built-in example `island`. The solver finds the shores, the edge of the release and that of the
barren patch from the problem's functions, and cuts its cells (white) along them (black).
"""

from collections.abc import Sequence

import adaptgrid as ag
from adaptgrid.examples.habitat import island
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.output import save_csv, save_figure

TOL = 1e-3
TIMES = (0.5, 3.0, 6.0)
WATER = "#d7ebf5"


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the largest error")
    flags = parser.read(argv)

    solution = ag.solve(island(), tol=flags.tol, norm="max", save_at=TIMES)
    figure, axes = style.panels(1, len(TIMES), 1.85)
    for ax, t in zip(axes, TIMES, strict=True):
        solution.at(t).plot(ax)
        image = ax.images[0]
        image.set_clim(0, 1)
        if image.colorbar and t != TIMES[-1]:
            image.colorbar.remove()
        ax.set(title="", xlabel="", ylabel="", xticks=[], yticks=[], facecolor=WATER)
        ax.set_title(f"$t = {t:g}$", loc="left")
        ax.spines[:].set_visible(False)
    save_figure(flags.out / "gallery_island", figure)
    rows = [
        [t, solution.at(t).stats.points, solution.at(t).error(lambda t, x: 0, "l1")] for t in TIMES
    ]
    save_csv(flags.out / "gallery_island.csv", ["time", "points", "population"], rows)


if __name__ == "__main__":
    run(main)
