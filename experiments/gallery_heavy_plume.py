"""A plume with a heavy tail beside a Gaussian one, and theory.

The built-in example `heavy_plume`, for the orders 1.5 and 2. Lines are computed. Dots are theory:
the inverse Fourier transform of the spill's transform times exp(tψ), with ψ = D (ik)^order − ivk.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import adaptgrid as ag
from adaptgrid.examples.heavy_tails import heavy_plume
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import Array
from experiments.support.output import save_csv, save_figure

TOL = 1e-7

VELOCITY = 1.0
DISPERSION = 0.2
T_END = 10.0
ORDERS = {"Heavy tail, order 1.5": 1.5, "Gaussian, order 2": 2.0}


def theory(order: float, x: Array) -> Array:
    """Return the concentration at the end, by the trapezoidal rule in log k."""
    spacing = 0.004
    k = np.exp(np.arange(-30, 2.5, spacing))
    symbol = DISPERSION * (1j * k) ** order - 1j * VELOCITY * k
    transform = np.exp(T_END * symbol - k**2 / 8)
    return np.asarray((np.exp(1j * np.outer(x, k)) @ (k * transform)).real * spacing / np.pi)


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the error")
    flags = parser.read(argv)

    figure, (linear, logarithmic) = style.panels(1, 2, 2.7)
    style.letter([linear, logarithmic], [f"The plumes at $t = {T_END:g}$", "Their leading edges"])
    x, rows = np.linspace(0, 40, 401), []
    for index, (name, order) in enumerate(ORDERS.items()):
        problem = replace(heavy_plume(order, VELOCITY, DISPERSION, T_END), domain=(0, 40))
        u, truth = ag.solve(problem, tol=flags.tol)(x), theory(order, x)
        for ax in (linear, logarithmic):
            ax.plot(x, u, ls=style.DASHES[index], label=name)
            ax.plot(x[::10], truth[::10], "k.", ms=2.5, label="Theory" if index else None)
        rows.append([order, f"{np.abs(u - truth).max():.1e}"])
    linear.set(xlabel="Distance $x$", ylabel="Concentration", xlim=(0, 30))
    logarithmic.set(xlabel="Distance $x$", yscale="log", xlim=(0, 40), ylim=(1e-6, 0.5))
    linear.legend()
    save_figure(flags.out / "gallery_heavy_plume", figure)
    save_csv(flags.out / "gallery_heavy_plume.csv", ["order", "difference_from_theory"], rows)


if __name__ == "__main__":
    run(main)
