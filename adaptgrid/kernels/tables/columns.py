"""Which columns of a sheet hold the offsets and the values, or the edges and the weights."""

import numbers
import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from adaptgrid.kernels.tables import labels
from adaptgrid.kernels.tables.numerals import TextRow
from adaptgrid.kernels.tables.sheet import Sheet, folded
from adaptgrid.numerics.errors import InputError

#: Columns as a user names them: by header, or by number from 1. None leaves the choice open.
Columns: TypeAlias = Sequence[int | str] | None

_LOWER_NAMES = re.compile(r"(?<![^\W_])(low(er)?|from|min(imum)?|start|left)(?![^\W_])")
_UPPER_NAMES = re.compile(r"(?<![^\W_])(high|upper|to|max(imum)?|end|right)(?![^\W_])")


def value_columns(sheet: Sheet, columns: Columns) -> Sequence[int]:
    """Return the columns of offsets and values, from 0: those asked for, or the only two."""
    if columns is not None:
        if isinstance(columns, str) or not hasattr(columns, "__len__") or len(columns) != 2:
            raise InputError(
                "`columns` must be a pair, for the offsets and the values, such as (1, 3) or "
                f'("offset", "density"), not {columns!r:.60}.'
            )
        return _named(sheet, columns)
    rows = sheet.body(sheet.typical.numeric[:2])
    numeric = labels.numeric_columns(sheet, rows)
    chosen = numeric[labels.row_numbers(sheet, rows, numeric, 2) :]
    # Beside one column of numbers and one of words, an index must not pass for the offsets.
    wide = any(len(row.filled) > 2 and row.numeric for row in rows)
    if len(chosen) > 2 or (wide and chosen == numeric and labels.numbers_rows(sheet, rows, chosen)):
        raise _too_many(sheet, rows, "the offsets and the values", chosen[:2])
    for header in sheet.headers[:2]:
        first, second = (folded(header.cell(column)) for column in chosen)
        if labels.VALUE_NAMES.match(first) and labels.OFFSET_NAMES.match(second):
            return chosen[::-1]
    return chosen


def bin_columns(sheet: Sheet, columns: Columns) -> Sequence[int]:
    """Return the columns of lower edges, upper edges and weights, or that of the weights alone."""
    if columns is not None:
        listed = [columns] if isinstance(columns, str | int) else columns
        if not hasattr(listed, "__len__") or len(listed) not in (1, 3):
            raise InputError(
                "for bins, `columns` must name the lower edges, the upper edges and the weights, "
                f"such as (1, 2, 4), or the weights alone, not {columns!r:.60}."
            )
        return _named(sheet, listed)
    rows = sheet.body(sheet.typical.numeric)
    numeric = labels.numeric_columns(sheet, rows)
    chosen = numeric[labels.row_numbers(sheet, rows, numeric, 1) :]
    if len(chosen) == 2:
        # Whether 0, 1, 2, … are lower edges or an index, the bins are the same.
        if [row.value(chosen[0]) for row in rows] == list(range(len(rows))):
            return chosen[1:]
        raise InputError(
            f"line {sheet.typical.line} has two columns of numbers{_names(sheet)}, which leaves "
            "the edges of the bins open. Give a lower edge, an upper edge and a weight on each "
            'line; or pass `kind="centres"` if the first column holds the centres of equal bins; '
            f"or take the weights alone, on unit bins from 0, {_how(chosen[1:])}."
            + _comma_hint(sheet, sheet.typical)
        )
    if len(chosen) > 3:
        raise _too_many(sheet, rows, "the lower edges, the upper edges and the weights", chosen[:3])
    lower, upper = (
        [column for column in chosen if names.search(sheet.name(column))]
        for names in (_LOWER_NAMES, _UPPER_NAMES)
    )
    if len(lower) == len(upper) == 1 and lower != upper:
        return [*lower, *upper, *(column for column in chosen if column not in lower + upper)]
    return chosen


def centre_columns(sheet: Sheet, columns: Columns) -> Sequence[int]:
    """Return the columns of the centres of bins and of their weights, or that of the weights."""
    if columns is not None:
        return _one_or_two(sheet, columns, "the centres and the weights, or the weights alone")
    rows = sheet.body(sheet.typical.numeric)
    numeric = labels.numeric_columns(sheet, rows)
    chosen = numeric[labels.row_numbers(sheet, rows, numeric, 1) :]
    if len(chosen) > 2:
        raise _too_many(sheet, rows, "the centres and the weights", chosen[:2])
    says_weight = [bool(labels.WEIGHT_NAMES.search(sheet.name(column))) for column in chosen]
    return chosen[::-1] if says_weight == [True, False] else chosen


def sample_columns(sheet: Sheet, columns: Columns) -> Sequence[int]:
    """Return the column of observed jumps, and that of their weights if there is one."""
    if columns is not None:
        return _one_or_two(sheet, columns, "the jumps, or the jumps and their weights")
    rows = sheet.body(sheet.typical.numeric)
    numeric = labels.numeric_columns(sheet, rows)
    chosen = numeric[labels.row_numbers(sheet, rows, numeric, 1) :]
    weights = [column for column in chosen if labels.WEIGHT_NAMES.search(sheet.name(column))]
    named = [k for k in chosen if labels.JUMP_NAMES.search(sheet.name(k)) and k not in weights]
    others = [k for k in chosen if k not in weights and k not in named]
    covariates = [k for k in others if labels.COVARIATE_NAMES.search(sheet.name(k))]
    if len(chosen) == 1 and not (weights or covariates):
        return chosen
    if len(named) == 1 and len(weights) < 2 and others == covariates:
        return named + weights
    if len(chosen) == 2 and not covariates:
        first, second = chosen[::-1] if weights == chosen[:1] else chosen
        numbered = all(row.value(first) - k == rows[0].value(first) for k, row in enumerate(rows))
        if second in weights or not (second in named or numbered):
            return first, second
    raise InputError(
        f"it is not clear which column of line {sheet.typical.line}{_names(sheet)} holds the "
        f"jumps. Name it {_how((named or chosen)[:1])}, followed by that of the weights if there "
        "is one."
    )


def _one_or_two(sheet: Sheet, columns: Sequence[int | str], wanted: str) -> list[int]:
    listed = [columns] if isinstance(columns, str | int) else columns
    if not hasattr(listed, "__len__") or len(listed) not in (1, 2):
        raise InputError(f"`columns` must name {wanted}, not {columns!r:.60}.")
    return _named(sheet, listed)


def _named(sheet: Sheet, columns: Sequence[int | str]) -> list[int]:
    chosen = [_find(sheet, column) for column in columns]
    column, count = Counter(chosen).most_common(1)[0]
    if count > 1:
        raise InputError(f"`columns` names column {column + 1} twice. Choose ones that differ.")
    if sheet.separator == " ":
        _check_aligned(sheet, chosen)
    return chosen


def _too_many(sheet: Sheet, rows: list[TextRow], wanted: str, example: Sequence[int]) -> InputError:
    row = next(row for row in rows if len(row.filled) > len(example) and row.numeric)
    return InputError(
        f"line {row.line} has {len(row.filled)} columns{_names(sheet)}. Choose those of {wanted} "
        f"{_how(example)}.{_comma_hint(sheet, row)}"
    )


def _how(columns: Sequence[int]) -> str:
    counted = tuple(column + 1 for column in columns)
    return (
        f"with `columns={counted}`, or --columns {' '.join(map(str, counted))} on the command line"
    )


def _comma_hint(sheet: Sheet, row: TextRow) -> str:
    if (
        sheet.separator != ","
        or any("." in cell for cell in row.cells)
        or sheet.name(row.filled[-1])
    ):
        return ""
    return " If some commas are decimal marks, put semicolons between the columns."


def _find(sheet: Sheet, column: object) -> int:
    width = max(row.filled[-1] + 1 for row in sheet.rows if row.line >= sheet.typical.line)
    if isinstance(column, str):
        for spelling in (str.strip, folded):
            for header in sheet.headers:
                names = [spelling(cell) for cell in header.cells]
                if (count := names.count(spelling(column))) == 1:
                    return names.index(spelling(column))
                if count:
                    raise InputError(
                        f"line {header.line} has {count} columns named {column!r}. Give `columns` "
                        "by number from 1."
                    )
    elif isinstance(column, numbers.Integral) and 1 <= int(column) <= width:
        return int(column) - 1
    raise InputError(
        f"there is no column {column!r:.60}. Line {sheet.typical.line} has {width} "
        f"columns{_names(sheet)}; give `columns` by header, or by number from 1."
    )


def _check_aligned(sheet: Sheet, columns: Sequence[int]) -> None:
    """Refuse a gap between spaces, which would shift the later cells into the wrong column."""
    rows = sheet.body(columns)
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) != usual and row.numeric != sheet.typical.numeric:
            raise InputError(
                f"line {row.line} has {len(row.cells)} columns where most have {usual}, and spaces "
                "do not show which is missing or extra. Correct the line, or delete it."
            )


def _names(sheet: Sheet) -> str:
    """Return the names of the columns as an aside in a message, or nothing if they have none."""
    if header := sheet.header:
        return f" ({', '.join(f'{k + 1}: {header.cells[k]:.30}' for k in header.filled[:12])})"
    return ""
