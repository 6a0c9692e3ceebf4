"""The same jump, solved to a tolerance.

Left: the run of Figure 2, whose max error stays at the height of the jump however fine the grid.
Right: `solve(examples.discontinuous(), tol=1e-8)`, which locates the jump and keeps a value on each
side of it. The lower panels show the error at each point, on one scale.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

import adaptgrid as ag
from experiments import figure2
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import Array, exact
from experiments.support.output import save_csv, save_figure

DELTA = 1.0
TOL = 1e-8
#: Smaller errors are round-off, and are drawn and written as this.
FLOOR = 1e-15


def places() -> Array:
    """Return points all over [0, 1], and ever closer to the jump from both sides."""
    near = np.geomspace(1e-9, 1e-2, 57)
    even = (np.arange(1000) + 0.5) / 1000
    return np.unique(np.concatenate([even, figure2.JUMP_AT - near, figure2.JUMP_AT + near]))


def draw(top: Axes, bottom: Axes, solution: ag.Solution, x: Array, error: Array) -> None:
    for side in (x < figure2.JUMP_AT, x > figure2.JUMP_AT):
        top.plot(x[side], solution(x[side]), color="black", linewidth=0.9)
    top.plot(solution.points, solution.values, "o", color=style.RED, markersize=3.5)
    top.set(xlabel="$x$", ylabel="$u$")
    bottom.semilogy(x, error, linewidth=0.9)
    bottom.set(xlabel="$x$", ylabel="Error", ylim=(FLOOR / 2, 1))


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the max error")
    flags = parser.read(argv)

    problem, x = ag.examples.discontinuous(flags.delta), places()
    paper, sharp = runs = figure2.solve(problem), ag.solve(problem, tol=flags.tol)
    errors = [np.maximum(np.abs(solution(x) - exact(problem, x)), FLOOR) for solution in runs]

    figure, axes = style.panels(2, 2, height=2.3)
    draw(axes[0], axes[2], paper, x, errors[0])
    draw(axes[1], axes[3], sharp, x, errors[1])
    axes[3].axhline(flags.tol, color=style.GREY, linestyle="--", linewidth=0.8, label="Tolerance")
    axes[3].legend()
    titles = [f"The paper's method: {len(paper.points)} points"]
    titles += [f"Tolerance {style.scientific(flags.tol, 1)}: {len(sharp.points)} points"]
    style.letter(axes, [*titles, *(f"Max error {style.scientific(e.max())}" for e in errors)])
    save_figure(flags.out / "sharp_jump", figure)
    header = ["x", "error_paper_method", "error_to_tolerance"]
    rows = zip(map(repr, x.tolist()), *errors, strict=True)
    save_csv(flags.out / "sharp_jump.csv", header, rows)


if __name__ == "__main__":
    run(main)
