"""The numbers in a table of values, of bins or of samples."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.tables.columns import (
    Columns,
    bin_columns,
    centre_columns,
    sample_columns,
    value_columns,
)
from adaptgrid.kernels.tables.labels import DISTANCE_NAMES
from adaptgrid.kernels.tables.numerals import TextRow, is_absent, read_numbers
from adaptgrid.kernels.tables.repairs import KNOWN_UNITS, singular
from adaptgrid.kernels.tables.sheet import Sheet
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

# What follows the # of a spreadsheet's error value, which alone on a line looks like a comment.
_ERROR_VALUE = re.compile(r"N/A|NV|[A-Z/0]+[!?]")

_LABEL = re.compile(
    r"(grand |sub-?)?(total[se]?|sum|summe|somme|suma|gesamt|mean|average|median|mittelwert|σ)\W*"
)

# In a shorter table, a row may well be the sum of the others by chance.
_LEAST_ROWS = 5

# A message lists at most so many lines.
_LISTED_LINES = 5


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a file.

    Attributes:
        numbers: Shape (columns, rows).
        lines: The line of each row, counted from 1.
        names: The header of each column, or "".
        skipped: Lines from the header to the last row that hold neither data nor a comment.
        doubts: What the user should be told of the reading.
    """

    numbers: FloatArray
    lines: list[int]
    names: list[str]
    skipped: list[int]
    doubts: list[str]

    def where(self, row: int) -> str:
        return f"line {self.lines[row]}"


def read_values(lines: list[str], columns: Columns, decimal: str | None, kind: str | None) -> Table:
    """Return a column of offsets or distances, and one of values.

    A row without a value is left out if it has a replicate, or says so in a word such as NA. An
    empty cell or an error value on its own may be a slip.
    """
    sheet = Sheet.of_values(lines)
    chosen = value_columns(sheet, columns)
    says_distance = [bool(DISTANCE_NAMES.search(sheet.name(column))) for column in chosen]
    if kind == "distances" and columns is None and says_distance == [False, True]:
        chosen = chosen[::-1]
    offsets, values = chosen
    rows = sheet.body(chosen)
    measured = {row.value(offsets) for row in rows if values in row.numeric}
    absent = [
        row
        for row in rows
        if offsets in row.numeric
        and (sheet.separator != " " or row.cell(values))  # Spaces do not show which cell is empty.
        and is_absent(row.cell(values))
        and (row.value(offsets) in measured or row.cell(values)[:1].isalpha())
    ]
    return _table(sheet, chosen, ("offset", "value"), decimal, absent)


def read_bins(lines: list[str], columns: Columns, decimal: str | None) -> Table:
    """Return columns of lower edges, upper edges and weights, or one of weights alone."""
    sheet = Sheet.of_bins(lines, decimal)
    chosen = bin_columns(sheet, columns)
    return _table(sheet, chosen, ("lower edge", "upper edge", "weight")[-len(chosen) :], decimal)


def read_centres(lines: list[str], columns: Columns, decimal: str | None) -> Table:
    """Return columns of the centres of bins and of their weights, or one of weights alone."""
    sheet = Sheet.of_bins(lines, decimal)
    chosen = centre_columns(sheet, columns)
    return _table(sheet, chosen, ("centre", "weight")[-len(chosen) :], decimal)


def read_samples(lines: list[str], columns: Columns, decimal: str | None) -> Table:
    """Return a column of jumps and perhaps one of weights, less the rows that lack either."""
    sheet = Sheet.of_samples(lines, decimal)
    chosen = sample_columns(sheet, columns)
    absent = [row for row in sheet.body(chosen) if any(is_absent(row.cell(k)) for k in chosen)]
    return _table(sheet, chosen, ("jump", "weight")[: len(chosen)], decimal, absent)


def _table(
    sheet: Sheet,
    chosen: Sequence[int],
    roles: Sequence[str],
    decimal: str | None,
    absent: Sequence[TextRow] = (),
) -> Table:
    left_out = {row.line for row in absent}
    rows = [row for row in sheet.body(chosen) if row.line not in left_out]
    if not rows:
        raise InputError(f"no line holds a number for the {' and the '.join(roles)}.")
    numbers = read_numbers(rows, dict(zip(roles, chosen, strict=True)), sheet.separator, decimal)
    _refuse_summaries(rows, numbers)
    lines = [row.line for row in rows]
    errors = [row.line for row in sheet.comments if _ERROR_VALUE.fullmatch(row.cell(0))]
    used = {row.line for row in sheet.rows + sheet.comments}.difference(errors)
    above = max((row.line for row in sheet.rows if row.line < lines[0]), default=lines[0])
    skipped = sorted(set(range(above, lines[-1])).difference(used).union(errors))
    missing = [row.line for row in absent if not _is_summary(row)]
    doubts = _of_missing(missing) + _of_units(rows, chosen[0], roles[0])
    return Table(numbers, lines, [sheet.name(column) for column in chosen], skipped, doubts)


def _of_missing(lines: list[int]) -> list[str]:
    listed = ", ".join(map(str, lines[:_LISTED_LINES])) + ", …" * (len(lines) > _LISTED_LINES)
    rows = f"{len(lines)} rows" if len(lines) > 1 else "1 row"
    where = f"line{'s' * (len(lines) > 1)} {listed}"
    return [f"left out {rows} with a missing value (NA), on {where}."] if lines else []


def _of_units(rows: list[TextRow], column: int, role: str) -> list[str]:
    """Return a warning if the cells after those of a column hold units that differ."""
    units = {singular(row.cell(column + 1)): row.line for row in reversed(rows)}
    if len(units) < 2 or not all(map(KNOWN_UNITS.fullmatch, units)):
        return []
    listed = " and ".join(f"{unit} (line {line})" for unit, line in units.items())
    return [f"the {role}s are in {listed}, and were not converted. Give them all in one unit."]


def _is_summary(row: TextRow) -> bool:
    return any(_LABEL.fullmatch(cell.casefold()) for cell in row.cells)


def _refuse_summaries(rows: list[TextRow], numbers: FloatArray) -> None:
    """Refuse a row that is labelled as a total or a mean, and an outer row that is a total."""
    labelled = [row for row in rows if _is_summary(row)]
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
