"""Measured kernels from text files: values by offset, values by distance, or masses by bin."""

import re
from contextlib import suppress

import numpy as np

from adaptgrid.kernels import table
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.tables.columns import Columns
from adaptgrid.kernels.tables.decoding import read_lines
from adaptgrid.kernels.tables.reading import Table, read_bins, read_values
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.files import PathLike, open_to_read

KINDS = ("offsets", "distances", "bins")

_DISTANCE_NAMES = re.compile(
    r"dist([aâ]n[czt]|(?![^\W_]))|radi(us|i|al)|rayon|abstand|afstand|entfernung|^r(?![^\W_])"
)


def from_csv(
    path: PathLike,
    columns: Columns,
    decimal: str | None,
    kind: str | None,
    rate: float | None,
    dim: int,
) -> LevyMeasure:
    """Return the measure that a text file describes. `Kernel.from_csv` explains the arguments."""
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", not {decimal!r:.60}.')
    if kind not in (None, *KINDS):
        raise InputError(f'`kind` must be "offsets", "distances" or "bins", not {kind!r:.60}.')
    dim = checks.integer(dim, "dim", 1, table.MAX_DIM)
    if dim > 1 and kind in (None, "offsets"):
        raise InputError(
            f'a table of offsets has one dimension. For `dim={dim}`, pass `kind="distances"` or '
            '`kind="bins"` (--kind on the command line), or use Kernel.product.'
        )
    rate = None if rate is None else checks.positive(rate, "rate")
    with open_to_read(path) as file:
        try:
            lines = read_lines(file)
            if kind == "bins":
                found = read_bins(lines, columns, decimal)
                measure = _from_bins(found, dim)
                _warn_of_empty_lines(path, found)
            else:
                measure = _from_values(path, lines, columns, decimal, kind, dim)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return table.with_rate(measure, rate)


def _from_values(
    path: PathLike,
    lines: list[str],
    columns: Columns,
    decimal: str | None,
    kind: str | None,
    dim: int,
) -> LevyMeasure:
    try:
        found = read_values(lines, columns, decimal)
        e, values = found.numbers
        says_distance = [bool(_DISTANCE_NAMES.search(name)) for name in found.names]
        if kind != "distances":
            measure = table.of_offsets(e, values, found.where)
        elif columns is None and says_distance == [False, True]:
            measure = table.of_distances(values, e, dim, found.where)
        else:
            measure = table.of_distances(e, values, dim, found.where)
    except InputError as error:
        raise InputError(f"{error}{_advice_on_bins(lines, decimal)}") from None
    counts_rows = e[0] in (0, 1) and (np.diff(e) == 1).all()
    if columns is None and counts_rows and found.names[1] and not found.names[0]:
        warn_inaccurate(
            f"{path}: the first column has no name and counts the rows, as an index does. It was "
            f"read as the {kind or 'offsets'}. Pass `columns=(1, 2)` if that is right, or "
            '`kind="bins"` for weights on unit bins.'
        )
    elif kind is None and any(says_distance) and e.min() >= 0:
        warn_inaccurate(
            f"{path}: the header says {found.names[says_distance.index(True)]!r}, but the table "
            'was read as offsets, so all jumps go to the right. Pass `kind="distances"` for the '
            'same jumps in every direction, or `kind="offsets"` to keep this reading (--kind on '
            "the command line)."
            + ("" if says_distance[0] else " That column comes second, and was read as the values.")
        )
    return measure


def _from_bins(found: Table, dim: int) -> LevyMeasure:
    weights = found.numbers[-1]
    unit_bins = np.arange(len(weights)) + np.array([[0.0], [1.0]])
    lower, upper = found.numbers[:2] if len(found.numbers) == 3 else unit_bins
    return table.of_bins(lower, upper, weights, dim, found.where)


def _advice_on_bins(lines: list[str], decimal: str | None) -> str:
    """Return a sentence that leads to `kind="bins"`, if the file can be read that way."""
    with suppress(InputError):
        found = read_bins(lines, None, decimal)
        _from_bins(found, 1)
        held = "edges and weights" if len(found.numbers) == 3 else "weights on unit bins from 0"
        return f' If the file is a histogram of {held}, pass `kind="bins"` (--kind bins).'
    return ""


def _warn_of_empty_lines(path: PathLike, found: Table) -> None:
    """Warn of a gap in a lone column of weights, where a missing weight would shift the rest."""
    double_spaced = len(found.skipped) >= len(found.lines) - 1
    if len(found.numbers) == 1 and found.skipped and not double_spaced:
        warn_inaccurate(
            f"{path}: line {found.skipped[0]} holds no weight and was skipped. If it stands for an "
            "empty bin, write 0 there; otherwise delete it."
        )
