"""Which columns of a sheet hold the offsets and the values."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from adaptgrid.core.errors import InputError
from adaptgrid.storage.tables.sheet import Sheet

_OFFSET_NAMES = re.compile(r"(offset|distance|displacement|lag|e|x)s?(?![^\W_])")
_VALUE_NAMES = re.compile(r"(value|density|kernel|gamma|γ|weight|probability|rate|y)s?(?![^\W_])")
_HOW = "with `columns=(1, 2)`, or --columns 1 2 on the command line"


def choose_columns(sheet: Sheet, columns: Sequence[int | str] | None) -> tuple[int, int]:
    """Return the two columns, counted from 0: those asked for, or else the only two."""
    if columns is None:
        return _only_two(sheet)
    if isinstance(columns, str) or not hasattr(columns, "__len__") or len(columns) != 2:
        raise InputError(
            "`columns` must be a pair, for the offsets and the values, such as (1, 3) or "
            f'("offset", "density"), not {columns!r:.60}.'
        )
    offsets, values = (_find(sheet, column) for column in columns)
    if offsets == values:
        raise InputError(f"`columns` names column {offsets + 1} twice. Choose two that differ.")
    if sheet.separator == " ":
        _check_aligned(sheet, offsets, values)
    return offsets, values


def _only_two(sheet: Sheet) -> tuple[int, int]:
    offsets, values = sheet.typical.numeric[:2]
    for row in sheet.body(offsets, values):
        if len(row.filled) > 2 and row.numeric:
            commas = sheet.separator == "," and not any("." in cell for cell in row.cells)
            hint = " If some commas are decimal marks, put semicolons between the columns."
            raise InputError(
                f"line {row.line} has {len(row.filled)} columns{_names(sheet)}. Choose those of "
                f"the offsets and the values {_HOW}.{hint if commas else ''}"
            )
    for header in sheet.headers[:2]:
        first, second = _folded(header.cell(offsets)), _folded(header.cell(values))
        if _VALUE_NAMES.match(first) and _OFFSET_NAMES.match(second):
            return values, offsets
    return offsets, values


def _find(sheet: Sheet, column: object) -> int:
    width = max(row.filled[-1] + 1 for row in sheet.rows if row.line >= sheet.typical.line)
    if isinstance(column, str):
        for spelling in (str.strip, _folded):
            for header in sheet.headers:
                names = [spelling(cell) for cell in header.cells]
                if (count := names.count(spelling(column))) == 1:
                    return names.index(spelling(column))
                if count:
                    raise InputError(
                        f"line {header.line} has {count} columns named {column!r}. Choose by "
                        f"number, {_HOW}."
                    )
    elif isinstance(column, numbers.Integral) and 1 <= int(column) <= width:
        return int(column) - 1
    raise InputError(
        f"there is no column {column!r:.60}. Line {sheet.typical.line} has {width} "
        f"columns{_names(sheet)}; give `columns` by header, or by number from 1."
    )


def _check_aligned(sheet: Sheet, offsets: int, values: int) -> None:
    """Refuse a gap between spaces, which would shift the later cells into the wrong column."""
    rows = sheet.body(offsets, values)
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) != usual and row.numeric != sheet.typical.numeric:
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns where most have {usual}, and spaces "
                "do not show which is missing or extra. Correct the line, or delete it."
            )


def _names(sheet: Sheet) -> str:
    """Return the names of the columns as an aside in a message, or nothing if they have none."""
    for header in sheet.headers:
        if len(header.filled) >= 2 and header.filled[-1] >= sheet.typical.numeric[-1]:
            names = ", ".join(f"{k + 1}: {header.cells[k]:.30}" for k in header.filled[:12])
            return f" ({names})"
    return ""


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
