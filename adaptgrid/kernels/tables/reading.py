"""The numbers in a table of values or of bins."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.tables.columns import Columns, bin_columns, value_columns
from adaptgrid.kernels.tables.numerals import TextRow, read_numbers
from adaptgrid.kernels.tables.sheet import Sheet
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

# What follows the # of a spreadsheet's error value, which alone on a line looks like a comment.
_ERROR_VALUE = re.compile(r"N/A|NV|[A-Z/0]+[!?]")

_LABEL = re.compile(
    r"(grand |sub-?)?(total[se]?|sum|summe|somme|suma|gesamt|mean|average|median|mittelwert|σ)\W*"
)
_LEAST_ROWS = 5  # In a shorter table, a row may well be the sum of the others by chance.


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a file.

    Attributes:
        numbers: Shape (columns, rows).
        lines: The line of each row, counted from 1.
        names: The header of each column, or "".
        skipped: Lines from the header to the last row that hold neither data nor a comment.
    """

    numbers: FloatArray
    lines: list[int]
    names: list[str]
    skipped: list[int]

    def where(self, row: int) -> str:
        return f"line {self.lines[row]}"


def read_values(lines: list[str], columns: Columns, decimal: str | None) -> Table:
    """Return a column of offsets and one of values."""
    sheet = Sheet.of_values(lines)
    return _table(sheet, value_columns(sheet, columns), ("offset", "value"), decimal)


def read_bins(lines: list[str], columns: Columns, decimal: str | None) -> Table:
    """Return columns of lower edges, upper edges and weights, or one of weights alone."""
    sheet = Sheet.of_bins(lines, decimal)
    chosen = bin_columns(sheet, columns)
    return _table(sheet, chosen, ("lower edge", "upper edge", "weight")[-len(chosen) :], decimal)


def _table(sheet: Sheet, chosen: Sequence[int], roles: Sequence[str], decimal: str | None) -> Table:
    rows = sheet.body(chosen)
    numbers = read_numbers(rows, dict(zip(roles, chosen, strict=True)), sheet.separator, decimal)
    _refuse_summaries(rows, numbers)
    lines = [row.line for row in rows]
    errors = [row.line for row in sheet.comments if _ERROR_VALUE.fullmatch(row.cell(0))]
    used = {row.line for row in sheet.rows + sheet.comments}.difference(errors)
    above = max((row.line for row in sheet.rows if row.line < lines[0]), default=lines[0])
    skipped = sorted(set(range(above, lines[-1])).difference(used).union(errors))
    return Table(numbers, lines, [sheet.name(column) for column in chosen], skipped)


def _refuse_summaries(rows: list[TextRow], numbers: FloatArray) -> None:
    """Refuse a row that is labelled as a total or a mean, and an outer row that is a total."""
    labelled = [row for row in rows if any(_LABEL.fullmatch(c.casefold()) for c in row.cells)]
    # A label on most rows says what was measured.
    suspects = labelled if 2 * len(labelled) < len(rows) else []
    if len(rows) >= _LEAST_ROWS and np.isfinite(numbers).all():
        shares = numbers / len(rows)  # Their sums cannot overflow.
        # A lone column that halves from row to row begins with the sum of the rest.
        for end in (0, -1) if len(numbers) > 1 else (-1,):
            others = np.delete(shares, end, axis=1)
            slack = 1e-9 * np.abs(others).sum(axis=1)
            total = (np.abs(others.sum(axis=1) - shares[:, end]) <= slack).all()
            if total and np.count_nonzero(others[-1]) > 2:  # Fewer match by chance, too.
                suspects.append(rows[end])
    if suspects:
        raise InputError(
            f"line {suspects[0].line} looks like a total or a mean of the other rows. Delete it, "
            "or start it with #."
        )
