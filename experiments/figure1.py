"""Figure 1: what one more jump buys at a high rate.

The max error at the interior nodes against Δt under the symmetric kernel at T = 1, for δ = 0.3
(λ = 22.2) and δ = 0.4 (λ = 12.5). The paper leaves the steps, most numbers of jumps and the grid
open. We take 16 to 512 steps, M_y = 1 to 3 with M_f = M_y − 1, and the grid and rule of Table 1.
"""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import adaptgrid as ag
from experiments import table1
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.output import save_csv, save_figure

DELTAS = [0.3, 0.4]
STEPS = [16, 32, 64, 128, 256, 512]
THETAS = [1.0, 0.5]
JUMPS = [1, 2, 3]

#: The errors at each θ, δ and M_y.
Curves = dict[tuple[float, float, int], list[float]]


def draw(dt: Sequence[float], curves: Curves, deltas: Sequence[float]) -> Figure:
    def of_jumps(jumps: int) -> dict[str, Any]:
        return style.series(jumps - 1) | {"linestyle": "none"}

    def of_delta(delta: float) -> dict[str, Any]:
        index = deltas.index(delta)
        return {"linestyle": style.series(index)["linestyle"], "mfc": "white" if index else None}

    figure, axes = style.panels(1, 2, height=3.3)
    style.letter(axes, [r"$\theta = 1$", r"$\theta = 1/2$"])
    for ax, panel in zip(axes, THETAS, strict=True):
        for (theta, delta, jumps), errors in curves.items():
            if theta == panel:
                ax.loglog(dt, errors, **of_jumps(jumps) | of_delta(delta))
        ax.set_xscale("log", base=2)
        ax.set(xlabel=r"$\Delta t$", ylabel="Max error")
    # The lost mass is of order M_y, and the θ-rule's own error of order 1 at θ = 1.
    guides = [(axes[0], 1.0, 1, 1), (axes[0], 1.0, 3, 1), *((axes[1], 0.5, m, m) for m in JUMPS)]
    for ax, theta, jumps, order in guides:
        label = r"$\Delta t$" if order == 1 else rf"$\Delta t^{order}$"
        lowest = curves[theta, max(deltas), jumps]
        style.slope_under(ax, dt[-2:], lowest[-2:], order, label, span=1, drop=0.6)
    keys = [Line2D([], [], label=f"$M_y = {m}$, $M_f = {m - 1}$", **of_jumps(m)) for m in JUMPS]
    keys += [
        Line2D([], [], color="black", marker="o", label=rf"$\delta = {d:g}$", **of_delta(d))
        for d in deltas
    ]
    axes[0].legend(handles=keys[len(JUMPS) :], loc="lower right")
    axes[1].legend(handles=keys[: len(JUMPS)], loc="lower right", handlelength=1)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, nargs="+", default=DELTAS, help="horizons δ")
    parser.add_argument("--steps", type=count, nargs="+", default=STEPS, help="numbers of steps")
    flags = parser.read(argv)

    steps = sorted(flags.steps)
    curves = {
        (theta, delta, jumps): table1.STUDY.errors((theta, jumps, jumps - 1), steps, delta)
        for theta in THETAS
        for delta in flags.delta
        for jumps in JUMPS
    }
    dt = [ag.examples.symmetric().t_end / n for n in steps]
    rows = [
        (theta, delta, jumps, jumps - 1, *point)
        for (theta, delta, jumps), errors in curves.items()
        for point in zip(steps, dt, errors, strict=True)
    ]
    save_figure(flags.out / "figure1", draw(dt, curves, flags.delta))
    header = ["theta", "delta", "jumps", "forcing_jumps", "steps", "dt", "max_error"]
    save_csv(flags.out / "figure1.csv", header, rows)


if __name__ == "__main__":
    run(main)
