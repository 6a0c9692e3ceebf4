"""Measured kernels: linear between the rows of a table, and zero outside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.core import checks
from adaptgrid.core.errors import InputError
from adaptgrid.core.types import EPS, BoolArray, FloatArray
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.storage.files import PathLike, open_to_read
from adaptgrid.storage.tables.columns import choose_columns
from adaptgrid.storage.tables.decoding import read_lines
from adaptgrid.storage.tables.numerals import read_numbers
from adaptgrid.storage.tables.sheet import Sheet
from adaptgrid.storage.tables.summaries import refuse_summaries

MAX_ROWS = 10_001


def from_table(offsets: ArrayLike, values: ArrayLike) -> LevyMeasure:
    """Return the kernel that takes `values` at `offsets`, which may come in any order."""
    e, density = checks.floats(offsets, "offsets"), checks.floats(values, "values")
    if e.ndim != 1 or e.shape != density.shape:
        raise InputError(
            "`offsets` and `values` must be flat lists of the same length, but have shapes "
            f"{e.shape} and {density.shape}."
        )
    # Conversion drops a mask, and would pass off what lies beneath it as a measurement.
    e = np.where(np.ma.getmask(offsets), np.nan, e)
    density = np.where(np.ma.getmask(values), np.nan, density)
    try:
        return _kernel(e, density, "index {}".format)
    except InputError as error:
        raise InputError(f"`offsets` and `values`: {error}") from None


def from_csv(
    path: PathLike, columns: Sequence[int | str] | None, decimal: str | None
) -> LevyMeasure:
    """Return the kernel that two columns of a text file describe."""
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", not {decimal!r:.60}.')
    with open_to_read(path) as file:
        try:
            sheet = Sheet.split(read_lines(file))
            chosen = choose_columns(sheet, columns)
            rows = sheet.body(*chosen)
            _check_size(len(rows))
            e, density = numbers = read_numbers(rows, chosen, sheet.separator, decimal)
            refuse_summaries(rows, numbers)
            return _kernel(e, density, lambda row: f"line {rows[row].line}")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _kernel(e: FloatArray, density: FloatArray, name: Callable[[int], str]) -> LevyMeasure:
    """Return the kernel of a table. `name` says what to call a row in a message."""
    _check_size(len(e))
    _check_rows(e, density, name)
    order = np.argsort(e)
    table = _Interpolated(e[order], density[order])
    with np.errstate(all="ignore"):
        line, rate = _line(table.offsets, table.values).normalised()
    if not (np.isfinite(line.coefficients).all() and 0 < rate < np.inf):
        raise InputError("the kernel's integral is out of floating-point range. Change its units.")
    return LevyMeasure(table, table.offsets[None, [0, -1]], ((rate, Product((line,))),))


def _check_size(rows: int) -> None:
    if rows < 2:
        raise InputError(f"a table needs at least two rows, and this one has {rows}.")
    if rows > MAX_ROWS:
        raise InputError(
            f"the table has {rows:,} rows, and the limit is {MAX_ROWS:,}. Average neighbouring "
            "rows, or keep fewer."
        )


def _check_rows(e: FloatArray, density: FloatArray, name: Callable[[int], str]) -> None:
    for what, column in (("offset", e), ("value", density)):
        if not np.isfinite(column).all():
            row = int(np.isfinite(column).argmin())
            cause = "missing (NaN)" if np.isnan(column[row]) else "infinite"
            raise InputError(f"{name(row)}: the {what} is {cause}. Give a number, or drop the row.")
    if (density < 0).any():
        row = int((density < 0).argmax())
        raise InputError(
            f"{name(row)}: the value {density[row]:g} is negative. A jump kernel must be "
            "nonnegative; set it to 0, or check that the offsets come first."
        )
    repeats = np.setdiff1d(np.arange(len(e)), np.unique(e, return_index=True)[1])
    if len(repeats):
        row = int(repeats[0])
        raise InputError(
            f"{name(row)}: the offset {e[row]:g} is repeated from "
            f"{name(int((e == e[row]).argmax()))}. Keep one of the two; for a jump, move one "
            "slightly."
        )
    if not density.any():
        raise InputError("every value is zero. A jump kernel must be positive somewhere.")


def _line(e: FloatArray, density: FloatArray) -> PiecewiseDensity:
    """Return the broken line through increasing offsets, without the zeros at either end."""
    significant = np.flatnonzero(density)
    rows = slice(max(significant[0] - 1, 0), significant[-1] + 2)
    kinks = _kinks(e[rows], density[rows])
    e, density = e[rows][kinks], density[rows][kinks]
    coefficients = np.zeros((len(e) - 1, TERMS))
    coefficients[:, 0] = (density[1:] + density[:-1]) / 2
    coefficients[:, 1] = np.diff(density) / 2
    return PiecewiseDensity(e, coefficients, np.ones(len(e), dtype=bool))


def _kinks(e: FloatArray, density: FloatArray) -> BoolArray:
    """Return which rows are needed: the others lie on a line between them, up to round-off."""
    slopes = np.diff(density) / np.diff(e)
    bends = np.abs(np.diff(slopes)) / (1 / np.diff(e)[1:] + 1 / np.diff(e)[:-1])
    gentler = np.minimum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    size = np.maximum.reduce([density[:-2], density[1:-1], density[2:]])
    noise = np.pad(np.minimum(8 * EPS * (size + gentler * np.abs(e[1:-1])), 1e-12 * size), 1)
    kinks = np.pad(~(bends <= noise[1:-1]), 1, constant_values=True)
    # Bends that are each below round-off can add up over a long stretch.
    while (
        off_line := ~kinks & (abs(np.interp(e, e[kinks], density[kinks]) - density) > 32 * noise)
    ).any():
        kinks |= off_line
    return kinks


@dataclass(frozen=True, eq=False)
class _Interpolated:
    offsets: FloatArray
    values: FloatArray

    def __call__(self, e: FloatArray) -> FloatArray:
        return np.interp(e[:, 0], self.offsets, self.values, left=0.0, right=0.0)
