"""Computed tables beside the printed ones, with a verdict that follows from the numbers."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from experiments import published
from experiments.support.tables import ErrorRow, read_table

#: Digits agree up to this relative difference.
DIGITS = 0.005

#: Rates agree up to this difference.
RATES = 0.15

VERDICTS = ("digits agree", "rate agrees", "differs")
RULE = (
    f"*Digits agree*: every error is within {100 * DIGITS:g} % of the printed one. *Rate agrees*: "
    f"the digits do not, but the rates are within {RATES:g} of each other. Otherwise the row "
    "*differs*. Our rates are least-squares slopes through all columns."
)


def verdict(printed: ErrorRow, computed: ErrorRow) -> str:
    if np.allclose(computed.errors, printed.errors, rtol=DIGITS, atol=0):
        return VERDICTS[0]
    return VERDICTS[1] if abs(computed.rate - printed.rate) <= RATES else VERDICTS[2]


def pairs(path: Path) -> list[tuple[ErrorRow, ErrorRow]]:
    """Return each printed row with its computed one, from the table at `path`."""
    printed = read_table(published.FOLDER / path.name)
    return list(zip(printed.rows, read_table(path).rows, strict=True))


def side_by_side(path: Path) -> str:
    """Return in Markdown the table at `path`, computed at the paper's parameters."""
    lines = []
    for printed, computed in pairs(path):
        ratios = np.divide(computed.errors, printed.errors)
        lines += [
            [printed.label, "printed", *_cells(printed), "", ""],
            ["", "computed", *_cells(computed), _span(ratios), verdict(printed, computed)],
        ]
    columns = read_table(path).columns
    return markdown(["", "", *columns, "Rate", "Computed / printed", "Verdict"], lines)


def alone(path: Path) -> str:
    """Return in Markdown the table at `path`, computed at other parameters."""
    table = read_table(path)
    lines = [[row.label, *_cells(row)] for row in table.rows]
    note = "These are not the paper's parameters, so there is nothing to compare with."
    return f"{markdown(['', *table.columns, 'Rate'], lines)}\n\n{note}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose columns line up on a terminal too."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cells(row: ErrorRow) -> list[str]:
    return [*(f"{error:.3e}" for error in row.errors), f"{row.rate:z.3f}"]


def _span(ratios: Iterable[float]) -> str:
    ordered = sorted(ratios)
    return " to ".join(dict.fromkeys(f"{r:#.3g}" for r in (ordered[0], ordered[-1])))
