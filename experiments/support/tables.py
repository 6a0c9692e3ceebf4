"""Tables of errors, in the two layouts that the paper uses, as CSV and as LaTeX."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.support.output import save_csv, save_text

#: θ, M_y and M_f.
Setting = tuple[float, int, int]
_LATEX = {
    "θ": r"\theta", "δ": r"\delta", "Δ": r"\Delta ", "L²": "L^2", "max": r"L^\infty", ", ": r",\ ",
}  # fmt: skip


class ErrorRow(NamedTuple):
    label: str
    errors: list[float]
    rate: float


class ErrorTable(NamedTuple):
    """Rows of errors, with one column for each number of steps or each spacing."""

    columns: list[str]
    rows: list[ErrorRow]


def fitted_rate(sizes: ArrayLike, errors: ArrayLike) -> float:
    """Return the least-squares slope of log(error) against log(size), or NaN without one."""
    x, y = np.asarray(sizes, dtype=float), np.asarray(errors, dtype=float)
    if len(np.unique(x)) < 2 or not (y > 0).all():
        return np.nan
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def save_time_table(
    stem: Path, steps: Sequence[int], errors: Mapping[Setting, Sequence[float]]
) -> Path:
    """Write a row for each setting, with the errors after each number of steps."""
    header = ["theta", "jumps", "forcing_jumps", *(f"N{n}" for n in steps), "rate"]
    rows = [
        [*(f"{v:g}" for v in setting), *map(_error, row), _rate(-fitted_rate(steps, row))]
        for setting, row in errors.items()
    ]
    return _save(stem, header, rows)


def save_space_table(
    stem: Path, cells: Sequence[int], errors: Mapping[str, Sequence[float]]
) -> Path:
    """Write a row for each number of cells, and a column for each name such as "order1_l2"."""
    rows = [
        [repr(1 / n), *map(_error, row)] for n, *row in zip(cells, *errors.values(), strict=True)
    ]
    rates = ["rate", *(_rate(-fitted_rate(cells, column)) for column in errors.values())]
    return _save(stem, ["dx", *errors], [*rows, rates])


def read_table(path: Path) -> ErrorTable:
    """Return a computed or a published table."""
    header, *lines = csv.reader(path.read_text(encoding="utf-8").splitlines())
    if header[0] == "dx":
        columns = [f"Δx = 1/{round(1 / float(line[0]))}" for line in lines[:-1]]
        _, *series = zip(header, *lines, strict=True)
        labelled = [(_column_label(cells[0]), cells[1:]) for cells in series]
    else:
        columns = [f"N = {name[1:]}" for name in header[3:-1]]
        labelled = [("θ = {}, M_y = {}, M_f = {}".format(*c[:3]), tuple(c[3:])) for c in lines]
    rows = [
        ErrorRow(label, [*map(float, cells[:-1])], float(cells[-1])) for label, cells in labelled
    ]
    return ErrorTable(columns, rows)


def latex(table: ErrorTable) -> str:
    """Return a `tabular` that needs no package."""

    def formula(text: str) -> str:
        for plain, typeset in _LATEX.items():
            text = text.replace(plain, typeset)
        return f"${text}$"

    def number(error: float) -> str:
        return re.sub(r"e\+?(-?)0?(\d+)", r" \\times 10^{\1\2}", f"${error:.3e}$")

    lines = [["", *map(formula, table.columns), "Rate"]]
    lines += [[formula(r.label), *map(number, r.errors), f"${_rate(r.rate)}$"] for r in table.rows]
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    begin = rf"\begin{{tabular}}{{l{'c' * len(table.columns)}r}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _save(stem: Path, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Path:
    """Write `stem`.csv and `stem`.tex, and return the first."""
    path = stem.with_suffix(".csv")
    save_csv(path, header, rows)
    save_text(stem.with_suffix(".tex"), latex(read_table(path)))
    return path


def _column_label(name: str) -> str:
    parameter, norm = name.split("_")
    parameter = parameter.replace("order", "p = ").replace("delta", "δ = ")
    return f"{parameter}, {norm.replace('l2', 'L²')}"


def _error(error: float) -> str:
    return f"{error:.4e}"


def _rate(rate: float) -> str:
    return f"{rate:z.3f}"
