"""From lines of text to rows of cells, and which of those rows are data."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from adaptgrid.kernels.tables.numerals import TextRow, is_missing
from adaptgrid.kernels.tables.repairs import (
    split_ranges,
    with_corner,
    with_joined_remarks,
    with_named_columns,
    without_units,
)
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError

#: The text of lines, by their numbers.
Lines: TypeAlias = dict[int, str]

# In order of preference. The space stands for any run of white space.
_SEPARATORS = "\t;|, "
# A spreadsheet's error value, such as #N/A, is a missing number rather than a comment.
_ERROR = r'(N/A|NV|[A-Z/0]+[!?]|##+(?=\s*[,;\t]))[\s",;|]+[-\d#]'
_COMMENT = re.compile(rf'[\s",;]*(#(?!{_ERROR})|%|//|!)+')
_REMARK = re.compile(r"(?<=[\s\d])(#|//)|\s%\s+\w")
_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(r"[(\[].*[)\]]|[kcmµ]?m|s|%|-|\S*/\S+")
_MISTYPED = re.compile(r"\D{1,12}(?!(19|20)\d\d$)\d+([.,]\d+)?")

# So many lines from each end of the file decide the separator.
_SAMPLE = 500

# Characters in a line: below the limit of the csv module for a cell.
_LONGEST = 100_000


@dataclass(frozen=True)
class Sheet:
    """A file's rows, without the empty ones. Comments are kept apart: one may be the header.

    Attributes:
        least: How many numbers a row of data holds at least.
    """

    rows: list[TextRow]
    comments: list[TextRow]
    separator: str
    least: int

    @classmethod
    def of_values(cls, lines: list[str]) -> "Sheet":
        """Return the sheet of a file with at least two numbers on a line."""
        content, comments = _content(lines)
        sample = _sample(content)
        separator = max(_SEPARATORS, key=lambda mark: _fit(_rows(sample, mark), 2))
        if not _fit(_rows(sample, separator), 2):
            raise _no_numbers(content, "an offset and a value", "two plain numbers")
        return cls._of(content, comments, separator, 2)

    @classmethod
    def of_bins(cls, lines: list[str], decimal: str | None) -> "Sheet":
        """Return the sheet of a file of bins. A range such as 0-10 becomes two cells."""
        content, comments = _content(lines)
        sample = _sample(content)

        def score(separator: str) -> tuple[float, int]:
            rows = split_ranges(_rows(sample, separator))
            # 0,06 and 100 200 300 are also single numbers. They are columns if the first one rises.
            firsts = [row.value(row.numeric[0]) for row in rows if len(row.numeric) > 1]
            rising = len(firsts) > 1 and all(a < b for a, b in pairwise(firsts))
            data = [row for row in rows if row.numeric and row.numeric[0] == row.filled[0]]
            cells = sum(len(row.numeric) for row in rows) if rising and separator != decimal else 0
            return _fit(data, 1) or _fit(rows, 1), cells

        separator = max(_SEPARATORS, key=score)
        if not score(separator)[0]:
            raise _no_numbers(content, "a weight", "two edges and a weight, or a weight alone,")
        sheet = cls._of(content, comments, separator, 1)
        return replace(sheet, rows=split_ranges(sheet.rows))

    @classmethod
    def of_samples(cls, lines: list[str], decimal: str | None) -> "Sheet":
        """Return the sheet of a file with one or more numbers on a line, in no order."""
        content, comments = _content(lines)
        sample = _sample(content)
        fits = {separator: _fit(_rows(sample, separator), 1) for separator in _SEPARATORS}
        separator = max(fits, key=fits.__getitem__)
        if not fits[separator]:
            raise _no_numbers(content, "a jump", "a jump, or a jump and its weight,")
        sheet = cls._of(content, comments, separator, 1)
        whole = all(len(row.cells) == 1 for row in sheet.rows if row.numeric)
        commas = [row for row in sheet.rows if row.numeric and "," in content[row.line]]
        if not whole or not commas or separator == "," or decimal == ",":
            return sheet
        # 12,5 is one number, or a jump and its weight.
        split = cls._of(content, comments, ",", 1)
        names = [name for name in map(split.heading, (0, 1)) if name and not _UNIT.fullmatch(name)]
        if len(split.typical.numeric) == 1 or (sheet.header and len(names) < 2):
            return sheet
        if decimal is None and len(names) < 2:
            raise InputError(
                f"line {commas[0].line}: {commas[0].cells[0]!r} is ambiguous: one number, or a "
                'jump and its weight. Say which with `decimal=","` or `decimal="."` (--decimal on '
                "the command line)."
            )
        return split

    @classmethod
    def _of(cls, content: Lines, comments: Lines, separator: str, least: int) -> "Sheet":
        rows = _rows(content, separator)
        if separator == "\t" and all(len(row.filled) <= 2 for row in rows):
            rows = _without_padding(rows)
        rows = [row for row in rows if row.filled]
        rows[0] = with_named_columns(rows[0], rows[1:])
        return cls(
            with_corner(rows, content, separator), _rows(comments, separator), separator, least
        )

    @cached_property
    def typical(self) -> TextRow:
        """The first row that has its numbers in the columns where most rows have them."""
        patterns = Counter(row.numeric for row in self.rows if len(row.numeric) >= self.least)
        if not patterns:
            raise InputError("no line holds enough numbers. Put each row on a line of its own.")
        pattern = patterns.most_common(1)[0][0]
        return next(row for row in self.rows if row.numeric == pattern)

    @cached_property
    def headers(self) -> list[TextRow]:
        """The rows that may name the columns, the likeliest first."""
        above = [row for row in self.comments + self.rows if row.line < self.typical.line]
        # Between spaces, a name of two words would shift all the names after it.
        width = len(self.typical.cells) if self.separator == " " else None
        return [row for row in reversed(above) if width in (None, len(row.cells))]

    @cached_property
    def header(self) -> TextRow | None:
        """The row with the names of the columns: not a title, a row of units or one of data."""
        last = self.typical.numeric[-1]
        rows = [row for row in self.headers if row.cell(last) and _is_words(row, row.filled[0])]
        rows = [row for row in rows if len(row.numeric) < len(self.typical.numeric)]
        named = (row for row in rows if not all(_UNIT.fullmatch(row.cells[k]) for k in row.filled))
        return next(named, rows[0] if rows else None)

    def heading(self, column: int) -> str:
        """Return the header of a column as it is written, or "" if it has none."""
        return self.header.cell(column) if self.header else ""

    def name(self, column: int) -> str:
        """Return the header of a column in lower case."""
        return folded(self.heading(column))

    def body(self, columns: Sequence[int]) -> list[TextRow]:
        """Return the rows between the titles and the footnotes, with any that are faulty."""
        rows, first, last = self.rows, columns[0], columns[-1]
        whole = [k for k, row in enumerate(rows) if set(columns) <= set(row.numeric)]
        if not whole:
            return rows[rows.index(self.typical) :]
        start, stop = whole[0], len(rows)
        while start and not _is_heading(rows[start - 1], rows[whole[0]], first, last):
            start -= 1
        while _is_words(rows[stop - 1], first) and last not in rows[stop - 1].numeric:
            stop -= 1
        if len(columns) == 1:
            # With no second cell to go by, only its form tells a mistyped number from a title.
            start -= start > 1 and bool(_MISTYPED.fullmatch(rows[start - 1].cell(first)))
            stop += stop < len(rows) and bool(_MISTYPED.fullmatch(rows[stop].cell(first)))
        return rows[start:stop]


def folded(name: str) -> str:
    """Return a name in a form that does not depend on case or on spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _content(lines: list[str]) -> tuple[Lines, Lines]:
    """Return the lines that hold anything, and the text of the comments."""
    content, comments = {}, {}
    for number, line in enumerate(with_joined_remarks(lines), start=1):
        if len(line) > _LONGEST:
            raise InputError(f"line {number} is too long. Put each offset on a line of its own.")
        if mark := _COMMENT.match(line):
            comments[number] = line[mark.end() :]
        elif re.search(r"\w", line):
            # A spreadsheet quotes a whole line that it took for one cell.
            content[number] = re.sub(r'^"([^"]*)"$', r"\1", line)
    return content, comments


def _sample(content: Lines) -> Lines:
    items = list(content.items())
    return dict(items[:_SAMPLE] + items[-_SAMPLE:])


def _rows(lines: Lines, separator: str) -> list[TextRow]:
    return without_units([TextRow(n, _cells(line, separator)) for n, line in lines.items()])


def _fit(rows: list[TextRow], least: int) -> float:
    """Return how many rows hold `least` numbers, with less credit for those that hold words too."""
    return sum(len(row.numeric) / len(row.filled) for row in rows if len(row.numeric) >= least)


def _no_numbers(content: Lines, wanted: str, form: str) -> InputError:
    first = next((n for n, line in content.items() if re.match(r"\W*\d", line)), None)
    seen = f" (line {first} reads {content[first]!r:.60})" if first else ""
    return InputError(
        f"no line holds {wanted}{seen}. Write {form} on each line, with a comma, a semicolon, a "
        "tab or spaces between numbers."
    )


def _cells(line: str, separator: str) -> tuple[str, ...]:
    """Return the cells of a line, without a remark at its end."""
    remark = _REMARK.search(line)
    # A remark follows the numbers, whereas a label such as "plot #3" comes before them.
    if remark and len(re.findall(r"\d+", line[: remark.start()])) >= 2:
        line = line[: remark.start()]
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\S+', line)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return tuple(cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells)


def _without_padding(rows: list[TextRow]) -> list[TextRow]:
    """Drop the empty cells that tabs leave where they only serve to align two columns."""
    if len({row.filled for row in rows if len(row.numeric) == 2}) == 1:
        return rows
    return [TextRow(row.line, tuple(filter(None, row.cells))) for row in rows]


def _is_words(row: TextRow, offsets: int) -> bool:
    """Whether a row has words, and not a mistyped or missing number, where its offset would be."""
    cell = row.cell(offsets) or row.cells[row.filled[0]]
    if is_missing(cell):
        return False
    if re.fullmatch(r"\.\.\.\d+", cell):
        return True  # R's name for a column that had none.
    if len(row.filled) == 1 and re.search(r"[^\W\d]{3}|\d+([-/.])\d+\1\d+", cell):
        return True  # A title may begin with a number, or be a date.
    return not re.match(r"\W*\w?\W*\d+[.,]\d|\W*\d", cell)


def _is_heading(row: TextRow, below: TextRow, offsets: int, values: int) -> bool:
    """Whether a row above the data is a title or a header, and cannot be a faulty row of data."""
    if not _is_words(row, offsets):
        return False
    if values not in row.numeric or _YEAR.fullmatch(row.cells[values]):
        return True
    if row.cell(offsets) and set(row.numeric) == set(below.numeric) - {offsets}:
        return False  # It differs from a row of data only in its offset, and perhaps a remark.
    return row.filled != below.filled and row.numeric[-2:] != row.filled[-2:]
