"""Figure 2: the discontinuous solution on an adaptive grid.

(a) The computed surface u(t, x), and (b) its last slice with the nodes, for δ = 1, linear
interpolation, θ = ½ and 512 steps. The paper leaves δ and the grid's settings open. We start from 9
nodes, refine where a surplus exceeds 0.005, stop at a spacing of 2⁻¹³, and count every jump.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments import published
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.norms import exact
from experiments.support.output import save_csv, save_figure

DELTA = 1.0
#: The surplus above which a node is refined.
TOL = 5e-3
#: The level of the first grid, which has 9 nodes.
MIN_LEVEL = 3
#: The finest spacing is 2 to the minus this.
MAX_LEVEL = 13
STEPS = 512
THETA = 0.5
#: The surface is drawn from this many intervals of time.
SLICES = 16
JUMP_AT = 0.5


def solve(
    problem: ag.Problem, tol: float = TOL, steps: int = STEPS, max_level: int = MAX_LEVEL
) -> ag.Solution:
    times = np.linspace(0, problem.t_end, steps + 1)
    return ag.solve(
        problem,
        grid=ag.Adaptive(tol, order=1, min_level=min(MIN_LEVEL, max_level), max_level=max_level),
        scheme=ag.Theta(steps, THETA),
        save_at=times[:: max(1, steps // SLICES)],
    )


def draw(solution: ag.Solution, problem: ag.Problem) -> Figure:
    figure = style.new_figure(height=3.1)
    cells = figure.add_gridspec(1, 2, wspace=0.12)
    surface, last = figure.add_subplot(cells[0], projection="3d"), figure.add_subplot(cells[1])
    style.letter([surface, last], ["The computed surface", f"$t = {problem.t_end:g}$"])

    x, t = solution.points, solution.times
    u = np.array([solution(x, time) for time in t])
    surface.plot_surface(
        *np.meshgrid(x, t), u, cmap=style.COLOUR_MAP, rstride=1, cstride=1, lw=0.2, ec="#ffffff70"
    )
    surface.set(xlabel="$x$", ylabel="$t$", zlabel="$u$")
    surface.view_init(elev=30, azim=-64)
    surface.tick_params(pad=0)
    surface.locator_params(nbins=3, steps=[1, 2, 2.5, 5])
    for axis in (surface.xaxis, surface.yaxis, surface.zaxis):
        axis.set_pane_color("white")
        axis.labelpad = 0

    for low, high, label in ((0.0, JUMP_AT - 1e-12, "Exact"), (JUMP_AT, 1.0, None)):
        fine = np.linspace(low, high, 200)
        last.plot(fine, exact(problem, fine), color=style.SKY, linewidth=2.5, label=label)
    last.plot(x, solution.values, "k--", linewidth=0.9, label="Computed")
    last.plot(x, solution.values, "o", color=style.RED, markersize=3.5, label=f"{len(x)} nodes")
    last.set(xlabel="$x$", ylabel="$u$")
    last.legend(title=f"$L^2$ error {style.scientific(solution.error(), 3)}", alignment="left")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
    parser.add_argument("--tol", type=positive, default=TOL, help="the surplus threshold")
    parser.add_argument("--steps", type=count, default=STEPS, help="the number of steps")
    parser.add_argument(
        "--max-level", type=count, default=MAX_LEVEL, help="the finest level l, of spacing 2⁻ˡ"
    )
    flags = parser.read(argv)

    problem = ag.examples.discontinuous(flags.delta)
    solution = solve(problem, flags.tol, flags.steps, flags.max_level)
    save_figure(flags.out / "figure2", draw(solution, problem))
    slices = [(t, solution.at(t)) for t in solution.times]
    rows = [
        (t, *node) for t, s in slices for node in zip(s.points, s.levels, s.values, strict=True)
    ]
    save_csv(flags.out / "figure2.csv", ["t", "x", "level", "u"], rows)
    summary = [len(solution.points), solution.error(), solution.error(norm="max")]
    save_csv(flags.out / "figure2_error.csv", ["points", "l2_error", "max_error"], [summary])
    print(f"L² error {summary[1]:.3e} with {summary[0]} points.")
    if parser.at_defaults(flags):
        print(f"The paper prints {published.FIGURE2_ERROR:.3e} with {published.FIGURE2_POINTS}.")


if __name__ == "__main__":
    run(main)
