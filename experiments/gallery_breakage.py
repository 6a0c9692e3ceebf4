"""Breakage, beside its exact solution.

The built-in example `breakage`. Lines are computed, and dots are (1 + t)² exp(−x (1 + t)).
"""

from collections.abc import Sequence

import numpy as np

import adaptgrid as ag
from adaptgrid.examples.fragments import breakage
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.output import save_csv, save_figure

TOL = 1e-8
TIMES = (0.0, 1.0, 3.0, 9.0)


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the error")
    flags = parser.read(argv)

    solution = ag.solve(breakage(40.0, TIMES[-1]), tol=flags.tol, save_at=TIMES)
    figure, (number, mass) = style.panels(1, 2, 2.7)
    style.letter([number, mass], ["Number per unit of size", "Mass per unit of log size"])
    x, rows = np.geomspace(0.01, 10, 241), []
    for index, t in enumerate(TIMES):
        n, truth = solution(x, t), (1 + t) ** 2 * np.exp(-x * (1 + t))
        for axes, factor in ((number, 1.0), (mass, x**2)):
            axes.semilogx(x, factor * n, ls=style.DASHES[index], label=f"$t = {t:g}$")
            axes.plot(x[::10], (factor * truth)[::10], "k.", ms=2.5)
        rows.append([t, f"{np.abs(n - truth).max():.1e}"])
    number.set(xlabel="Size $x$", ylabel="$n$", yscale="log", ylim=(1e-3, 200))
    mass.set(xlabel="Size $x$", ylabel="$x^2 n$")
    number.plot([], [], "k.", ms=2.5, label="exact")
    number.legend()
    save_figure(flags.out / "gallery_breakage", figure)
    save_csv(flags.out / "gallery_breakage.csv", ["time", "difference_from_theory"], rows)


if __name__ == "__main__":
    run(main)
