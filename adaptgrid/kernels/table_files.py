"""Measured kernels from text files: values by offset or distance, masses by bin, or samples."""

from contextlib import suppress

import numpy as np

from adaptgrid.kernels import samples, table
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.tables.columns import Columns
from adaptgrid.kernels.tables.decoding import read_lines
from adaptgrid.kernels.tables.labels import DISTANCE_NAMES, WEIGHT_NAMES
from adaptgrid.kernels.tables.reading import (
    Table,
    read_bins,
    read_centres,
    read_samples,
    read_values,
)
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.files import PathLike, open_to_read
from adaptgrid.numerics.types import FloatArray

KINDS = ("offsets", "distances", "bins", "centres", "samples")

_SAMPLES_ADVICE = 'If each row is one observed jump, pass `kind="samples"` (--kind samples).'

# With fewer rows, the values of a kernel may look as if they had been shuffled.
_LEAST_ROWS = 10

# Values look shuffled if the ranks of neighbours differ by this share of what any two ranks do.
# For n rows that rise and then fall, the share is 6 / n.
_SHUFFLED_SHARE = 0.6

# Designed offsets, even or geometric, mostly have a gap within this factor of the one before.
_REGULAR_RATIO = 1.5

#: A measure, and the doubts about the reading that gave it.
_Reading = tuple[LevyMeasure, list[str]]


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
        listed = ", ".join(f'"{known}"' for known in KINDS)
        raise InputError(f"`kind` must be one of {listed}, not {kind!r:.60}.")
    dim = checks.integer(dim, "dim", 1, table.MAX_DIM)
    if dim > 1 and kind in (None, "offsets"):
        raise InputError(
            f'a table of offsets has one dimension. For `dim={dim}`, pass `kind="samples"` for '
            'one observed distance on each row, `kind="distances"` for the values of γ, or '
            '`kind="bins"` (--kind on the command line); or use Kernel.product.'
        )
    rate = None if rate is None else checks.positive(rate, "rate")
    with open_to_read(path) as file:
        lines: list[str] = []
        try:
            lines = read_lines(file)
            if kind == "samples":
                measure, doubts = _from_samples(read_samples(lines, columns, decimal), dim)
            elif kind == "centres":
                measure, doubts = _from_centres(read_centres(lines, columns, decimal), dim)
            elif kind == "bins":
                measure, doubts = _from_bins(read_bins(lines, columns, decimal), dim)
            else:
                found = read_values(lines, columns, decimal, kind)
                measure, doubts = _from_values(found, columns, kind, dim)
        except InputError as error:
            raise InputError(f"{path}: {error}{_other_kinds(lines, decimal, kind)}") from None
    for doubt in doubts:
        warn_inaccurate(f"{path}: {doubt}")
    return table.with_rate(measure, rate)


def _from_samples(found: Table, dim: int) -> _Reading:
    e = found.numbers[0]
    weights = found.numbers[1] if len(found.numbers) == 2 else np.ones(len(e))
    return samples.of_samples(e[:, None], weights, dim, found.where), found.doubts


def _from_values(found: Table, columns: Columns, kind: str | None, dim: int) -> _Reading:
    (e, values), doubts = found.numbers, list(found.doubts)
    says_distance = [bool(DISTANCE_NAMES.search(name)) for name in found.names]
    counts_rows = e[0] in (0, 1) and (np.diff(e) == 1).all()
    if kind == "distances":
        measure = table.of_distances(e, values, dim, found.where)
    else:
        measure = table.of_offsets(e, values, found.where)
    if _look_observed(e, values):
        doubts.append(
            "the rows were read as values of the kernel, but these do not vary smoothly with the "
            f"{'distance' if kind == 'distances' else 'offset'}. {_SAMPLES_ADVICE}"
        )
    elif columns is None and counts_rows and found.names[1] and not found.names[0]:
        doubts.append(
            "the first column has no name and counts the rows, as an index does. It was "
            f"read as the {kind or 'offsets'}. Pass `columns=(1, 2)` if that is right, or "
            f'`kind="bins"` for weights on unit bins. {_SAMPLES_ADVICE}'
        )
    elif kind is None and any(says_distance) and e.min() >= 0:
        doubts.append(
            f"the header says {found.names[says_distance.index(True)]!r}, but the table "
            'was read as offsets, so all jumps go to the right. Pass `kind="distances"` for the '
            'same jumps in every direction, or `kind="offsets"` to keep this reading (--kind on '
            "the command line)."
            + ("" if says_distance[0] else " That column comes second, and was read as the values.")
            + f" {_SAMPLES_ADVICE}"
        )
    else:
        doubts += table.doubts_of_repeats(e, values, found.where)
    return measure, doubts


def _from_bins(found: Table, dim: int) -> _Reading:
    weights = found.numbers[-1]
    unit_bins = np.arange(len(weights)) + np.array([[0.0], [1.0]])
    lower, upper = found.numbers[:2] if len(found.numbers) == 3 else unit_bins
    return table.of_bins(lower, upper, weights, dim, found.where), _doubts_of_weights(found)


def _from_centres(found: Table, dim: int) -> _Reading:
    weights = found.numbers[-1]
    centres = found.numbers[0] if len(found.numbers) == 2 else np.arange(float(len(weights)))
    return table.of_centres(centres, weights, dim, found.where), _doubts_of_weights(found)


def _doubts_of_weights(found: Table) -> list[str]:
    """A lone column of weights may hold jumps instead, and a gap in it would shift the rest."""
    doubts, name = list(found.doubts), found.names[-1]
    if len(found.numbers) > 1:
        return doubts
    if not WEIGHT_NAMES.search(name) and (
        DISTANCE_NAMES.search(name) or _look_shuffled(found.numbers[0])
    ):
        doubts.append(f"the column was read as the weights of unit bins. {_SAMPLES_ADVICE}")
    double_spaced = len(found.skipped) >= len(found.lines) - 1
    if found.skipped and not double_spaced:
        doubts.append(
            f"line {found.skipped[0]} holds no weight and was skipped. If it stands for an "
            "empty bin, write 0 there; otherwise delete it."
        )
    return doubts


def _other_kinds(lines: list[str], decimal: str | None, kind: str | None) -> str:
    """Return sentences that lead to the other kinds as which the file can be read."""
    advice = ""
    if kind == "samples":
        return advice
    with suppress(InputError):
        numbers = read_samples(lines, None, decimal).numbers
        if len(numbers) == 1 or _look_observed(numbers[0], numbers[1]):
            advice += f" {_SAMPLES_ADVICE}"
    if kind not in ("bins", "centres"):
        with suppress(InputError):
            found = read_bins(lines, None, decimal)
            _from_bins(found, 1)
            held = "edges and weights" if len(found.numbers) == 3 else "weights on unit bins from 0"
            advice += f' If the file is a histogram of {held}, pass `kind="bins"` (--kind bins).'
    return advice


def _look_observed(e: FloatArray, values: FloatArray) -> bool:
    """Whether offsets lie at random, with values beside them that do not depend on them."""
    distinct, counts = np.unique(e, return_counts=True)
    if len(distinct) < _LEAST_ROWS:
        return False
    changes = np.abs(np.diff(np.log(np.diff(distinct))))
    designed = np.median(changes) < np.log(_REGULAR_RATIO) and not np.median(abs(np.diff(counts)))
    numbered = (np.diff(values) == 1).all()
    unrelated = not np.ptp(values) or numbered or _look_shuffled(values[e.argsort(kind="stable")])
    return bool(unrelated and not designed)


def _look_shuffled(values: FloatArray) -> bool:
    count, ordered = len(values), np.sort(values)
    if count < _LEAST_ROWS:
        return False
    ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2
    # Gini's mean difference: that of two ranks which are drawn at random.
    any_two = 2 * np.sort(ranks) @ (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return bool(np.abs(np.diff(ranks)).mean() > _SHUFFLED_SHARE * any_two)
