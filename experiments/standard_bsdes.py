"""Standard BSDEs from one to a hundred dimensions, with the method left to the solver.

(a) to (c) are paths of a call spread when borrowing costs more than lending. (d) holds each
problem's error against its `tol` and its estimate. An error is shown no smaller than the doubt
about the reference value. The data also give Z₀ on a line, and the method.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.cases import bsdes
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.output import save_csv, save_figure

PATHS = 8
STEPS = 250


class StandardRun(NamedTuple):
    problem: str
    dim: int
    method: str
    tol: float
    y0: float
    reference: float
    doubt: float
    estimate: float
    z0: float | str


def cases() -> Iterator[tuple[str, bsdes.Standard, float]]:
    yield "Logistic", bsdes.logistic(), 1e-6
    yield "Trigonometric", bsdes.trigonometric(), 1e-6
    yield "Call spread", bsdes.call_spread(), 1e-5
    yield "Default risk", bsdes.default_risk(1), 1e-4
    yield "Fisher–KPP", bsdes.fisher_kpp(10), 1e-7
    yield from (("Allen–Cahn", bsdes.allen_cahn(dim), 1e-3) for dim in (4, 10, 100))
    yield "Default risk", bsdes.default_risk(100), 0.1


def measure(name: str, case: bsdes.Standard, tol: float) -> StandardRun:
    result, dim = ag.solve(case.bsde, tol=tol), np.size(case.bsde.x0)
    values = result.y0, case.y0, case.doubt, result.error_estimate
    return StandardRun(
        name, dim, result.settings["method"], tol, *values, result.z0 if dim == 1 else ""
    )


def draw(rows: Sequence[StandardRun]) -> Figure:
    figure, axes = style.panels(2, 2, height=2.6)
    style.letter(axes, ["Price $X$", "Value $Y$", "Hedge $Z$", "Errors in $Y_0$"])
    paths = ag.solve(bsdes.call_spread().bsde, tol=1e-3).paths(PATHS, STEPS, seed=0)
    for ax, values in zip(axes, (paths.x, paths.y, paths.z), strict=False):
        ax.plot(paths.s, values.T, linewidth=0.7)
        ax.set(xlabel="Time $s$", xlim=paths.s[[0, -1]])
    columns = {
        "Tolerance": [row.tol for row in rows],
        "Estimate": [row.estimate for row in rows],
        "Error": [max(abs(row.y0 - row.reference), row.doubt) for row in rows],
    }
    labels = [f"{row.problem}, {row.dim}" for row in rows]
    for index, (label, column) in enumerate(columns.items()):
        axes[3].semilogx(column, labels, label=label, **style.series(index) | {"linestyle": ""})
    axes[3].invert_yaxis()
    axes[3].legend(loc="upper right", frameon=True)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--factor", type=positive, default=1.0, help="on every tolerance")
    flags = parser.read(argv)

    rows = [measure(name, case, flags.factor * tol) for name, case, tol in cases()]
    save_figure(flags.out / "standard_bsdes", draw(rows))
    save_csv(flags.out / "standard_bsdes.csv", StandardRun._fields, rows)
    for row in rows:
        print(
            f"{row.problem}, d = {row.dim}, {row.method}: Y₀ = {row.y0:.8f} ± {row.estimate:.1e}, "
            f"off by {abs(row.y0 - row.reference):.1e}"
        )


if __name__ == "__main__":
    run(main)
