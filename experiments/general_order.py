"""Convergence in time for the general equation.

The paper states the BSDE with a drift, a Brownian motion, jumps that depend on the position, and Z
and Γ in the forcing, and solves it only without them. Here all of them vary in t and x, and
u = sin(x + t) is manufactured. These are the max errors of u and of Z = σ ∂u/∂x at T = 1, on the
periodic line with the adaptive grid. The last row is the one of order 2 in the paper's Table 1.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import adaptgrid as ag
from experiments import published
from experiments.cases.general_problems import Wave
from experiments.support import comparison
from experiments.support.flags import Flags, count, run
from experiments.support.output import save_csv, save_text
from experiments.support.tables import ErrorRow, ErrorTable, fitted_rate, latex, read_table

STEPS = [4, 8, 16, 32, 64]
GRID = ag.Adaptive(1e-6)
THETAS = [1.0, 0.5]
PRINTED = "θ = 0.5, M_y = 2, M_f = 1"


def table(steps: Sequence[int]) -> ErrorTable:
    wave, rows = Wave(1), []
    problem = wave.problem(ag.Periodic())
    for theta in THETAS:
        runs = [wave.errors(ag.solve(problem, grid=GRID, scheme=ag.Theta(n, theta))) for n in steps]
        for name, errors in zip("uZ", np.transpose(runs).tolist(), strict=True):
            rows.append(ErrorRow(f"θ = {theta:g}, {name}", errors, -fitted_rate(steps, errors)))
    return ErrorTable([f"N = {n}" for n in steps], rows)


def beside_the_paper(path: Path) -> str:
    """Return a saved table in Markdown, with the paper's row if it has the same steps."""
    (_, *columns), *rows = (line.split(",") for line in path.read_text("utf-8").splitlines())
    printed = read_table(published.FOLDER / "table1.csv")
    if columns[:-1] == printed.columns:
        (row,) = (row for row in printed.rows if row.label == PRINTED)
        rows.append(["θ = 0.5: u in the paper (jumps alone)", *_cells(row)])
    return comparison.markdown(["", *columns], rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--steps", type=count, nargs="+", default=STEPS, help="numbers of steps")
    flags = parser.read(argv)

    result, path = table(flags.steps), flags.out / "general_order.csv"
    rows = ([row.label.replace(",", ":"), *_cells(row)] for row in result.rows)
    save_csv(path, ["", *result.columns, "Rate"], rows)
    save_text(path.with_suffix(".tex"), latex(result))
    print(beside_the_paper(path))


def _cells(row: ErrorRow) -> list[str]:
    return [*(f"{error:.3e}" for error in row.errors), f"{row.rate:.3f}"]


if __name__ == "__main__":
    run(main)
