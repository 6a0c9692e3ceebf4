"""Columns that hold no measurement: the row numbers of R and pandas, and remarks."""

import re
from collections.abc import Sequence
from itertools import pairwise

from adaptgrid.kernels.tables.numerals import TextRow, is_missing
from adaptgrid.kernels.tables.repairs import REMARK_NAMES
from adaptgrid.kernels.tables.sheet import Sheet

OFFSET_NAMES = re.compile(r"(offset|distance|displacement|lag|e|x)s?(?![^\W_])")
VALUE_NAMES = re.compile(r"(value|density|kernel|gamma|γ|weight|probability|rate|y)s?(?![^\W_])")
DISTANCE_NAMES = re.compile(
    r"dist([aâ]n[czt]|(?![^\W_]))|radi(us|i|al)|rayon|abstand|afstand|entfernung|^r(?![^\W_])"
)
JUMP_NAMES = re.compile(rf"{DISTANCE_NAMES.pattern}|jump|offset|displacement|delay|lag|length")
WEIGHT_NAMES = re.compile(
    r"weight|count|freq|number|share|prob|seeds|individuals|cases|anzahl|gewicht|nombre|poids"
    r"|^[nw](?![^\W_])"
)
#: Columns of numbers beside observed jumps that are no weights.
COVARIATE_NAMES = re.compile(
    r"(?<![^\W_])(id|year|month|date|time|site|plot|tree|plant|trap|tag|transect|group|sex|age"
    r"|angle|bearing|direction|azimuth|height|d?[yz]|north(ing)?|lat(itude)?|lon(gitude)?)"
    r"(?![^\W_])"
)

# What R and pandas call a column that has no name, on writing it or on reading it back.
_UNNAMED = re.compile(r"|unnamed: ?0(\.\d+)?|\.\.\.1|(row|index)[ ._]?(names?)?|level_0")
# A column with such a name numbers the rows only if it counts them one by one.
_COUNTERS = re.compile(r"#|(id|idx|no|nr|obs|record|row[ ._]?(id|no|number))\.?")
# The start of a number that could not be read, such as 5% or <0.1, as opposed to a date or a time.
_NEARLY_A_NUMBER = re.compile(r"(?!\d+([-/.])\d+\1\d+|\d+:\d\d)\W*\d")


def numeric_columns(sheet: Sheet, rows: Sequence[TextRow]) -> list[int]:
    """Return the columns that hold numbers or may be meant to. The others hold remarks."""
    found = set(sheet.typical.numeric)
    for column in {column for row in rows for column in row.filled} - found:
        name = sheet.name(column)
        if REMARK_NAMES.match(name):
            continue
        filled = [row for row in rows if row.cell(column) and not _in_remark(sheet, row, column)]
        stated = [row for row in filled if not is_missing(row.cells[column])]
        numbers = sum(bool(_NEARLY_A_NUMBER.match(row.cells[column])) for row in stated)
        if 2 * numbers >= max(len(stated), 1) or (filled and VALUE_NAMES.match(name)):
            found.add(column)
    return sorted(found)


def row_numbers(sheet: Sheet, rows: Sequence[TextRow], columns: Sequence[int], needed: int) -> int:
    """Return how many of the leading `columns` number the rows, with `needed` ones left over."""
    count = 0
    while len(columns) - count > needed and numbers_rows(sheet, rows, columns[count:]):
        count += 1
    return count


def numbers_rows(sheet: Sheet, rows: Sequence[TextRow], columns: Sequence[int]) -> bool:
    """Whether the first of the `columns` is an index, by its header and by its cells."""
    names = [sheet.name(column) for column in columns]
    cells = [row.value(columns[0]) for row in rows if columns[0] in row.numeric]
    whole = all(cell >= 0 and cell.is_integer() for cell in cells)
    if not any(names) or not cells or not whole or len(set(cells)) < len(cells):
        return False
    counts = min(cells) <= 1 and max(cells) - min(cells) == len(cells) - 1
    # R names the column X when it reads back a file that it wrote.
    if _COUNTERS.fullmatch(names[0]) or sheet.heading(columns[0]) == "X":
        return counts and (names[0] != "x" or bool(OFFSET_NAMES.match(names[1])))
    if not _UNNAMED.fullmatch(names[0]):
        return False
    # A spreadsheet may leave the corner above its offsets empty, beside series like site1, site2.
    series = len(names) > 2 and len({re.sub(r"\d+|.$", "", name) for name in names[1:]} - {""}) == 1
    following = [row.value(columns[1]) for row in rows if columns[1] in row.numeric]
    ordered = all(a < b for a, b in pairwise(following))
    return ordered or bool(OFFSET_NAMES.match(names[1])) or (counts and not series)


def _in_remark(sheet: Sheet, row: TextRow, column: int) -> bool:
    """Whether a cell follows a word at the end of a line, where spaces cut a remark into cells."""
    start = sheet.typical.numeric[-1] + 1
    return sheet.separator == " " and any(cell[:1].isalpha() for cell in row.cells[start:column])
