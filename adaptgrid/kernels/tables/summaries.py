"""Rows that sum up the others, and would pass for a measurement."""

import re

import numpy as np

from adaptgrid.kernels.tables.numerals import Row
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray

_LABEL = re.compile(
    r"(grand |sub-?)?(total[se]?|sum|summe|somme|suma|gesamt|mean|average|median|mittelwert|σ)\W*"
)
_LEAST_ROWS = 5  # In a shorter table, a row may well be the sum of the others by chance.


def refuse_summaries(rows: list[Row], numbers: FloatArray) -> None:
    """Refuse a row that is labelled as a total or a mean, and an outer row that is a total."""
    labelled = [row for row in rows if any(_LABEL.fullmatch(c.casefold()) for c in row.cells)]
    # A label on most rows says what was measured.
    suspects = labelled if 2 * len(labelled) < len(rows) else []
    if len(rows) >= _LEAST_ROWS and np.isfinite(numbers).all():
        shares = numbers / len(rows)  # Their sums cannot overflow.
        # A lone column that halves from row to row begins with the sum of the rest.
        for end in (0, -1) if len(numbers) > 1 else (-1,):
            others = np.delete(shares, end, axis=1)
            slack = 1e-9 * np.abs(others).sum(axis=1)
            total = (np.abs(others.sum(axis=1) - shares[:, end]) <= slack).all()
            if total and np.count_nonzero(others[-1]) > 2:  # Fewer match by chance, too.
                suspects.append(rows[end])
    if suspects:
        raise InputError(
            f"line {suspects[0].line} looks like a total or a mean of the other rows. Delete it, "
            "or start it with #."
        )
