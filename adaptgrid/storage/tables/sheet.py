"""From lines of text to rows of cells, and which of those rows are data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from adaptgrid.core.errors import InputError
from adaptgrid.storage.tables.numerals import Row, is_missing

# In order of preference. The space stands for any run of white space.
_SEPARATORS = "\t;|, "
# A spreadsheet's error value, such as #N/A, is a missing number rather than a comment.
_ERROR = r'(N/A|NV|[A-Z/0]+[!?]|##+(?=\s*[,;\t]))[\s",;|]+[-\d#]'
_COMMENT = re.compile(rf'[\s",;]*(#(?!{_ERROR})|%|//|!)+')
_REMARK = re.compile(r"(?<=[\s\d])(#|//)|\s%\s+\w")
_YEAR = re.compile(r"(19|20)\d\d")
_SAMPLE = 500  # lines from each end of the file that decide the separator
_LONGEST = 100_000  # characters in a line


@dataclass(frozen=True)
class Sheet:
    """A file's rows, without the empty ones. Comments are kept apart: one may be the header."""

    rows: list[Row]
    comments: list[Row]
    separator: str

    @classmethod
    def split(cls, lines: list[str]) -> "Sheet":
        content, comments = {}, {}
        for number, line in enumerate(lines, start=1):
            if len(line) > _LONGEST:
                raise InputError(
                    f"line {number} is too long. Put each offset on a line of its own."
                )
            if mark := _COMMENT.match(line):
                comments[number] = line[mark.end() :]
            elif re.search(r"\w", line):
                # A spreadsheet quotes a whole line that it took for one cell.
                content[number] = re.sub(r'^"([^"]*)"$', r"\1", line)
        texts = list(content.values())
        sample = texts[:_SAMPLE] + texts[_SAMPLE:][-_SAMPLE:]
        separator = max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
        if not _fit(sample, separator):
            first = next((n for n, line in content.items() if re.match(r"\W*\d", line)), None)
            seen = f" (line {first} reads {content[first]!r:.60})" if first else ""
            raise InputError(
                f"no line holds an offset and a value{seen}. Write two plain numbers on each "
                "line, with a comma, a semicolon, a tab or spaces between them."
            )
        rows, notes = (
            [Row(number, _cells(line, separator)) for number, line in group.items()]
            for group in (content, comments)
        )
        if separator == "\t" and all(len(row.filled) <= 2 for row in rows):
            rows = _without_padding(rows)
        return cls([row for row in rows if row.filled], notes, separator)

    @cached_property
    def typical(self) -> Row:
        """The first row that has its numbers in the columns where most rows have them."""
        patterns = Counter(row.numeric for row in self.rows if len(row.numeric) >= 2)
        pattern = patterns.most_common(1)[0][0]
        return next(row for row in self.rows if row.numeric == pattern)

    @property
    def headers(self) -> list[Row]:
        """The rows that may name the columns, the likeliest first."""
        above = [row for row in self.comments + self.rows if row.line < self.typical.line]
        # Between spaces, a name of two words would shift all the names after it.
        width = len(self.typical.cells) if self.separator == " " else None
        return [row for row in reversed(above) if width in (None, len(row.cells))]

    def body(self, offsets: int, values: int) -> list[Row]:
        """Return the rows between the titles and the footnotes, with any that are faulty."""
        rows = self.rows
        whole = [k for k, row in enumerate(rows) if {offsets, values} <= set(row.numeric)]
        if not whole:
            return rows[rows.index(self.typical) :]
        start, stop = whole[0], len(rows)
        while start and not _is_heading(rows[start - 1], rows[whole[0]], offsets, values):
            start -= 1
        while _is_words(rows[stop - 1], offsets) and values not in rows[stop - 1].numeric:
            stop -= 1
        return rows[start:stop]


def _fit(lines: list[str], separator: str) -> float:
    """Return how many lines `separator` cuts into numbers, with less credit for what is left."""
    rows = (Row(0, _cells(line, separator)) for line in lines)
    return sum(len(row.numeric) / len(row.filled) for row in rows if len(row.numeric) >= 2)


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


def _without_padding(rows: list[Row]) -> list[Row]:
    """Drop the empty cells that tabs leave where they only serve to align two columns."""
    if len({row.filled for row in rows if len(row.numeric) == 2}) == 1:
        return rows
    return [Row(row.line, tuple(filter(None, row.cells))) for row in rows]


def _is_words(row: Row, offsets: int) -> bool:
    """Whether a row has words, and not a mistyped or missing number, where its offset would be."""
    cell = row.cell(offsets) or row.cells[row.filled[0]]
    if is_missing(cell):
        return False
    if len(row.filled) == 1 and re.search(r"[^\W\d]{3}|\d+([-/.])\d+\1\d+", cell):
        return True  # A title may begin with a number, or be a date.
    return not re.match(r"\W*\w?\W*\d+[.,]\d|\W*\d", cell)


def _is_heading(row: Row, below: Row, offsets: int, values: int) -> bool:
    """Whether a row above the data is a title or a header, and cannot be a faulty row of data."""
    if not _is_words(row, offsets):
        return False
    if values not in row.numeric or _YEAR.fullmatch(row.cells[values]):
        return True
    return row.filled != below.filled and row.numeric[-2:] != row.filled[-2:]
