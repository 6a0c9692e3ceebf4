"""Dispersal in the plane from a table of distances, beside theory.

The built-in example `dispersal`. Lines are computed. Dots are theory: the inverse Hankel transform
of the patch's transform times exp(tψ), with ψ from a Gauss rule on each piece of the table.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import j0

import adaptgrid as ag
from adaptgrid.examples.measured import CATCHES, DISTANCES, dispersal
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import Array
from experiments.support.output import save_csv, save_figure

TOL = 1e-6
PATCH = 5.0
TIMES = (0.5, 1.5, 3.0)


def theory(t: float, r: Array) -> Array:
    """Return the density at distances r from the centre of the patch."""
    z, w = np.polynomial.legendre.leggauss(100)
    widths = np.diff(DISTANCES)
    lengths = (np.array(DISTANCES)[:-1, None] + np.outer(widths, (1 + z) / 2)).ravel()
    flights = np.outer(widths, w).ravel() * lengths * np.interp(lengths, DISTANCES, CATCHES)
    k, dk = 4 * (1 + z) / PATCH, 4 * w / PATCH
    symbol = j0(np.outer(k, lengths)) @ flights / flights.sum() - 1
    return np.asarray(
        j0(np.outer(r, k)) @ (PATCH**2 * np.exp(t * symbol - (PATCH * k) ** 2 / 2) * k * dk)
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the error")
    flags = parser.read(argv)

    solution = ag.solve(dispersal(patch=PATCH), tol=flags.tol, save_at=TIMES)
    figure, (table, profiles) = style.panels(1, 2, 2.7)
    style.letter([table, profiles], ["The table", "The population along a diagonal"])
    table.plot(DISTANCES, CATCHES, "o-")
    table.set(xlabel="Distance (m)", ylabel="Catch per m²")
    r, rows = np.linspace(0, 60, 241), []
    for index, t in enumerate(TIMES):
        u, truth = solution(np.outer(r, [1, 1]) / np.sqrt(2), t), theory(t, r)
        profiles.semilogy(r, u, ls=style.DASHES[index], label=f"$t = {t:g}$")
        profiles.plot(r[::10], truth[::10], "k.", ms=2.5, label="theory" if index == 2 else None)
        rows.append([t, f"{np.abs(u - truth).max():.1e}"])
    profiles.set(xlabel="Distance (m)", ylabel="Density $u$", ylim=(1e-5, 1))
    profiles.legend()
    save_figure(flags.out / "gallery_dispersal", figure)
    save_csv(flags.out / "gallery_dispersal.csv", ["time", "difference_from_theory"], rows)


if __name__ == "__main__":
    run(main)
