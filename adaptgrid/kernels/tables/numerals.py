"""Numbers as they are written: with either decimal mark, grouped digits or typeset signs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

_PLAIN = str.maketrans(
    dict.fromkeys("−‐‑‒–—﹣－", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f'’", " ")
    | {"＋": "+", "．": ".", "٫": ","}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_NUMBER = {
    mark: re.compile(
        rf"""(?P<sign>[-+]?)\ ?(?=[{mark}]?\d)
        (?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other}\ ])\d{{3}}(?:(?P=group)\d{{3}})*)
        (?:[{mark}](?P<fraction>\d{trailing}))?
        (?:(?:[eEdD]|\ ?[×x*·]\ ?10(?:\^|(?=[⁰¹²³⁴-⁹⁺⁻])))(?P<power>[-+⁺⁻]?[\d⁰¹²³⁴-⁹]+))?""",
        re.VERBOSE,
    )
    # "1." is a number, but "1," is the start of a list.
    for mark, other, trailing in ((".", ",", "*"), (",", ".", "+"))
}
_MISSING = re.compile(
    r"[-+−–—?.*\s]*(|n/?a|n\.[ad]\.|nan|null|none|missing|inf|infinity)|#.*", re.IGNORECASE
)
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class TextRow:
    """The cells of one line. Lines count from 1 and columns from 0."""

    line: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def value(self, column: int) -> float:
        """Return the number in a cell, with a decimal point if it can have one, or else NaN."""
        number = _value(self.cell(column), ".")
        return _value(self.cell(column), ",") if np.isnan(number) else number

    @cached_property
    def filled(self) -> tuple[int, ...]:
        """The columns that are not empty."""
        return tuple(k for k, cell in enumerate(self.cells) if cell)

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold a number, with one decimal mark or the other."""
        return tuple(k for k, cell in enumerate(self.cells) if _is_number(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds one of the usual stand-ins for a number."""
    return bool(_MISSING.fullmatch(cell))


def is_absent(cell: str) -> bool:
    """Whether a cell says that nothing was measured, which an infinite value does not."""
    return is_missing(cell) and "inf" not in cell.lower()


def read_numbers(
    rows: list[TextRow], columns: Mapping[str, int], separator: str, decimal: str | None
) -> FloatArray:
    """Return the columns, whose keys say what they hold, in shape (columns, rows).

    One decimal mark holds for all of them.
    """
    for row in rows:
        for what, column in columns.items():
            if column not in row.numeric:
                raise _not_a_number(row, what, row.cell(column))
    cells = [(row.line, row.cells[column]) for row in rows for column in columns.values()]
    readings = {mark: np.array([_value(cell, mark) for _, cell in cells]) for mark in ".,"}
    mark = decimal or _decimal_mark(cells, readings, separator, len(columns))
    if np.isnan(readings[mark]).any():
        line, cell = cells[np.isnan(readings[mark]).argmax()]
        raise InputError(
            f"line {line}: {cell!r} is not a number with a decimal {_MARK_NAMES[mark]}. Correct "
            "it, or change `decimal`."
        )
    return readings[mark].reshape(-1, len(columns)).T


def _is_number(cell: str) -> bool:
    plain = cell.translate(_PLAIN)
    return any(pattern.fullmatch(plain) for pattern in _NUMBER.values())


def _value(cell: str, mark: str) -> float:
    """Return the number in a cell if `mark` is its decimal mark, or else NaN."""
    parts = _NUMBER[mark].fullmatch(cell.translate(_PLAIN))
    if not parts or (parts["group"] and parts["power"]):
        return np.nan
    whole, power = re.sub(r"\D", "", parts["whole"]), (parts["power"] or "0").translate(_RAISED)
    return float(f"{parts['sign']}0{whole}.{parts['fraction'] or ''}e{power}")


def _not_a_number(row: TextRow, what: str, cell: str) -> InputError:
    if is_missing(cell):
        shown = f" ({cell!r:.30})" if cell else ""
        cause = "infinite" if "inf" in cell.lower() else "missing"
        return InputError(
            f"line {row.line}: the {what} is {cause}{shown}. Give a finite number, or delete the "
            "line."
        )
    return InputError(
        f"line {row.line}: the {what} {cell!r:.60} is not a number. Correct it, or start the line "
        "with # if it is a comment."
        + (" A column can have only one unit." if re.search(r"\d\s*[a-zµ]+$", cell) else "")
    )


def _decimal_mark(
    cells: list[tuple[int, str]], readings: dict[str, FloatArray], separator: str, width: int
) -> str:
    """Return the one mark that makes sense of every cell."""
    point, comma = readings["."], readings[","]
    if np.isnan(point).any() and np.isnan(comma).any():
        # The rarer mark is the likelier slip.
        usual, rare = sorted(".,", key=lambda mark: np.isnan(readings[mark]).sum())
        (line, cell), (other_line, other) = (
            cells[np.isnan(readings[mark]).argmax()] for mark in (usual, rare)
        )
        raise InputError(
            f"line {line}: {cell!r} has a decimal {_MARK_NAMES[rare]}, but {other!r} on line "
            f"{other_line} has a decimal {_MARK_NAMES[usual]}. Use one of them throughout."
        )
    if np.isnan(point).any():
        return ","
    if np.isnan(comma).any() or (point == comma).all():
        return "."

    # Every mark that is left has three digits after it, and so might group thousands.
    usual = "," if separator == ";" else "."
    for index in np.flatnonzero(point != comma):
        line, cell = cells[index]
        # Whatever pads 1.500 with zeros would not write a bare 500 in the same column.
        bare = separator != "," and (point == comma)[index % width :: width].any()
        if usual not in cell or (bare and cell.endswith("0")):
            raise InputError(
                f"line {line}: {cell!r} is ambiguous: {point[index]:g} with a decimal point, "
                f'{comma[index]:g} with a decimal comma. Say which with `decimal="."` or '
                '`decimal=","` (--decimal on the command line).'
            )
    return usual
