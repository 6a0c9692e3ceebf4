"""Rows that R, pandas and spreadsheets write in a form of their own, put into the plain form."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

from adaptgrid.kernels.tables.numerals import TextRow

REMARK_NAMES = re.compile(r"remark|note|comment|bemerkung|kommentar", re.IGNORECASE)

#: Units of length and of time, in the singular.
KNOWN_UNITS = re.compile(
    r"[nµμumcdk]?m|(milli|centi|kilo)?met(er|re)|ft|f(oo|ee)t|yd|mi(le)?"
    r"|m?s|sec|min|hr?|hour|d|day|week|yr|year"
)

# A number or a range, and a unit such as m, days, /m² or m^-1.
_WITH_UNIT = re.compile(
    r"([-+−–]?[\d.,](?:[-+−–\d.,eE\s']*\d)?)\s*((?:/|per )?[^\W\d_]+(?:/[^\W\d_]+)?"
    r"(?:\^-?\d|⁻[¹²³]|(?<=m)[23])?)\.?"
)

# A bin in one cell: 0-10, 0 to 10, or (0,10] as R's `cut` and pandas write it.
_RANGES = (
    re.compile(r"([-−]?[\d.,]+)\s*(?:[-–—]|to|\.\.)\s*([-−]?[\d.,]+)"),
    re.compile(r"[(\[]\s*([^\s,;]+)\s*[,;]\s*([^\s,;]+)\s*[)\]]"),
)

# A line that has a number, and ends within a quoted cell; and a line that closes such a cell.
_OPENS = re.compile(r'(?=.*\d.*[,;\t|] ?")(?:[^"]*"[^"]*")*[^"]*[,;\t|] ?"(?:[^"]|"")*')
_CLOSES = re.compile(r'(?:[^"]|"")*"(\s*|[,;\t|].*)')

# A quoted cell is followed over at most so many lines, or a stray quote would take the whole file.
_MAX_CELL_LINES = 20

# A longer line is not searched for an open quote, which bounds the time of the match.
_MAX_LINE_LENGTH = 2000


def with_joined_remarks(lines: list[str]) -> list[str]:
    """Put a quoted cell with line breaks on its first line. All lines keep their numbers."""
    lines = list(lines)
    for start, line in enumerate(lines):
        if line.count('"') % 2 and len(line) < _MAX_LINE_LENGTH and _OPENS.fullmatch(line):
            following = range(start + 1, min(start + _MAX_CELL_LINES, len(lines)))
            stop = next((k for k in following if lines[k].count('"') % 2), start)
            if stop > start and _CLOSES.fullmatch(lines[stop]) and not line.startswith("#"):
                lines[start : stop + 1] = [" ".join(lines[start : stop + 1])] + ["#"] * (
                    stop - start
                )
    return lines


def with_named_columns(first: TextRow, below: list[TextRow]) -> TextRow:
    """Return the first row, as words if it is the header ",0,1" of a frame without names."""
    numbered = ("", *map(str, range(len(first.cells) - 1)))
    if len(numbered) > 1 and first.cells == numbered and below and below[0].cell(0) == "0":
        return TextRow(first.line, ("", *(f"column {cell}" for cell in numbered[1:])))
    return first


def with_corner(rows: list[TextRow], lines: Mapping[int, str], separator: str) -> list[TextRow]:
    """Give a header the empty cell above the row numbers that R's `write.table` leaves out."""
    start = next((k for k, row in enumerate(rows) if len(row.numeric) >= 2), 0)
    if not start or len(rows[start - 1].cells) != len(rows[start].cells) - 1:
        return rows
    header, data = rows[start - 1], [row for row in rows[start:] if len(row.numeric) >= 2]
    counted = [row.cells[0] for row in data] in (
        list(map(str, range(k, len(data) + k))) for k in (0, 1)
    )
    # R quotes its row names and no numbers. Without quotes, a header may just lack its last name.
    quoted = all(re.match(r'\s*"\d+"[^"]*$', lines[row.line]) for row in data)
    rising = all(a.value(1) < b.value(1) for a, b in pairwise(data))
    if quoted or (counted and rising and separator != "," and len(data[0].numeric) > 2):
        return [*rows[: start - 1], TextRow(header.line, ("", *header.cells)), *rows[start:]]
    return rows


def without_units(rows: list[TextRow]) -> list[TextRow]:
    """Drop the unit of each column that has one in most of its cells. Another unit there stays."""
    found: dict[int, dict[int, re.Match[str]]] = {}
    for index, row in enumerate(rows):
        for column, cell in enumerate(row.cells):
            if match := _WITH_UNIT.fullmatch(cell):
                found.setdefault(column, {})[index] = match
    rows = list(rows)
    for column, matches in found.items():
        units = Counter(singular(match[2]) for match in matches.values())
        usual, count = units.most_common(1)[0]
        plain = sum(column in row.numeric for row in rows)
        remarks = any(REMARK_NAMES.match(row.cell(column)) for row in rows[: min(matches)])
        if (
            remarks
            or count <= max(plain, 1)
            or not (len(units) == 1 or KNOWN_UNITS.fullmatch(usual))
        ):
            continue
        for index, match in matches.items():
            if singular(match[2]) == usual:
                line, cells = rows[index].line, rows[index].cells
                rows[index] = TextRow(line, (*cells[:column], match[1], *cells[column + 1 :]))
    return rows


def singular(unit: str) -> str:
    """Return a unit in a form that does not depend on its case or on a plural."""
    return re.sub(r"(?<=\w\w)s$", "", unit.casefold())


def split_ranges(rows: list[TextRow]) -> list[TextRow]:
    """Return the rows with a column of ranges as two columns, if most rows have one."""
    for column in range(2):  # It comes first, or after the row numbers.
        ends = [_ends(row.cell(column)) for row in rows]
        if 2 * sum(map(bool, ends)) > len(rows):
            pairs = (pair or (row.cell(column),) * 2 for row, pair in zip(rows, ends, strict=True))
            return [
                TextRow(row.line, (*row.cells[:column], *pair, *row.cells[column + 1 :]))
                for row, pair in zip(rows, pairs, strict=True)
            ]
    return rows


def _ends(cell: str) -> tuple[str, ...] | None:
    return next((found.groups() for form in _RANGES if (found := form.fullmatch(cell))), None)
