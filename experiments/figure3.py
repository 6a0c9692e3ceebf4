"""Figure 3: uniform and adaptive grids on the discontinuous solution.

The error at T = 0.5, with linear interpolation and every jump counted. Panels (a), (b) and (d) use
θ = ½ and 512 steps, and an adaptive grid starts from the spacing Δx. Panel (c) starts from 9 nodes.

The paper leaves δ and the other settings open. We take δ = 0.1, where the error in time falls low
enough for (c) to level off. We scale the grid of Figure 2 so that the smooth parts and the jump
both give an error of order Δx²: the tolerance is 0.32 Δx², and the finest spacing is proportional
to the square of the tolerance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

import adaptgrid as ag
from experiments import figure2
from experiments.support import style
from experiments.support.flags import Flags, count, positive, run
from experiments.support.norms import error_beside_jump
from experiments.support.output import save_csv, save_figure

DELTA = 0.1
#: Panels (a), (b) and (d): Δx is 2 to the minus these.
LEVELS = [3, 4, 5, 6, 7, 8, 9]
STEPS = 512
#: Panel (c).
TOLS = [0.01, 0.005, 0.001, 0.0005]
STEP_COUNTS = [2, 4, 8, 16, 32, 64, 128, 256, 512]


class JumpRun(NamedTuple):
    """One row of the data. `study` is "uniform", "adaptive" or "time"."""

    study: str
    dx: float
    tol: float | None
    dt: float
    points: int
    l2_error: float
    max_error_beside_jump: float


def measure(
    problem: ag.Problem, study: str, level: int, grid: ag.Adaptive | ag.Uniform, scheme: ag.Theta
) -> JumpRun:
    solution = ag.solve(problem, grid=grid, scheme=scheme)
    tol = grid.tol if isinstance(grid, ag.Adaptive) else None
    dt = problem.t_end / solution.stats.steps
    beside = error_beside_jump(solution, problem, figure2.JUMP_AT)
    return JumpRun(study, 2.0**-level, tol, dt, len(solution.points), solution.error(), beside)


def scaled_grid(tol: float, level: int) -> ag.Adaptive:
    finest = figure2.MAX_LEVEL + round(2 * math.log2(figure2.TOL / tol))
    return ag.Adaptive(tol, order=1, min_level=level, max_level=min(max(level, finest), 40))


def uniform(problem: ag.Problem, level: int, steps: int = STEPS) -> JumpRun:
    return measure(problem, "uniform", level, ag.Uniform(2**level + 1, 1), ag.Theta(steps))


def adaptive(problem: ag.Problem, level: int, steps: int = STEPS) -> JumpRun:
    grid = scaled_grid(figure2.TOL / 4 ** (level - figure2.MIN_LEVEL), level)
    return measure(problem, "adaptive", level, grid, ag.Theta(steps))


def implicit(problem: ag.Problem, tol: float, steps: int) -> JumpRun:
    grid = scaled_grid(tol, figure2.MIN_LEVEL)
    return measure(problem, "time", figure2.MIN_LEVEL, grid, ag.Theta(steps, theta=1))


def draw(runs: Sequence[JumpRun]) -> Figure:
    figure, (a, b, c, d) = style.panels(2, 2, height=2.8)
    titles = ["Against points", "Against spacing", r"Against time step, $\theta = 1$"]
    style.letter([a, b, c, d], [*titles, "Without the element that holds the jump"])
    for index, study in enumerate(("uniform", "adaptive")):
        _, dx, _, _, points, l2, beside = zip(*(r for r in runs if r.study == study), strict=True)
        look = style.series(index) | {"label": study.capitalize()}
        a.loglog(points, l2, **look)
        b.loglog(dx, l2, **look)
        d.loglog(dx, beside, **look)
        rate, power = ((0.5, "1/2"), (2, "2"))[index]
        style.slope_under(a, points, l2, -rate, f"$n^{{-{power}}}$")
        style.slope_under(b, dx, l2, rate, rf"$\Delta x^{{{power}}}$")
        label = (r"$\Delta x$", r"$\Delta x^2$")[index]
        style.slope_under(d, dx[-3:], beside[-3:], index + 1, label, span=1)
    timed = [r for r in runs if r.study == "time"]
    for index, tol in enumerate(dict.fromkeys(r.tol for r in timed)):
        dt, l2 = zip(*((r.dt, r.l2_error) for r in timed if r.tol == tol), strict=True)
        c.loglog(dt, l2, **style.series(index), label=f"Tolerance {tol:g}")
    style.slope_under(c, dt[:3], l2[:3], 1, r"$\Delta t$", span=1)
    a.set(xlabel="Points $n$", ylabel="$L^2$ error")
    b.set(xlabel=r"$\Delta x$", ylabel="$L^2$ error")
    c.set(xlabel=r"$\Delta t$", ylabel="$L^2$ error")
    d.set(xlabel=r"$\Delta x$", ylabel="Max error")
    for ax in (a, b, c, d):
        ax.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
    parser.add_argument("--tols", type=positive, nargs="+", default=TOLS, help="for panel (c)")
    parser.add_argument("--steps", type=count, default=STEPS, help="for the other panels")
    flags = parser.read(argv)

    problem = ag.examples.discontinuous(flags.delta)
    runs = [study(problem, n, flags.steps) for study in (uniform, adaptive) for n in LEVELS]
    runs += [implicit(problem, tol, steps) for tol in flags.tols for steps in STEP_COUNTS]
    save_figure(flags.out / "figure3", draw(runs))
    save_csv(flags.out / "figure3.csv", JumpRun._fields, runs)


if __name__ == "__main__":
    run(main)
