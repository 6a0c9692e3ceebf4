"""The Lévy symbol of a measure: the eigenvalue of its jump term on exp(i k·x).

The drift `measure.compensation` is left out, since a problem holds it as a term of its own.
"""

from collections.abc import Sequence

import numpy as np

from adaptgrid.kernels.general import General
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.numerics.types import ComplexArray, FloatArray


def symbol_at(measure: LevyMeasure, k: FloatArray) -> ComplexArray:
    """Return the symbol at wave vectors of shape (n, d)."""
    symbol = np.zeros(len(k), complex)
    for rate, law in measure.finite_parts:
        symbol += rate * law.symbol(k)
    if measure.singular:
        symbol += measure.singular.symbol(k)
    return symbol


def symbol_on_grid(measure: LevyMeasure, axes: Sequence[FloatArray]) -> ComplexArray:
    """Return the symbol on the tensor grid that has the given wave numbers along its axes."""
    symbol = np.zeros([len(k) for k in axes], complex)
    for rate, law in measure.finite_parts:
        symbol += rate * law.symbol_on_grid(axes)
    if measure.singular:
        symbol += measure.singular.symbol_on_grid(axes)
    return symbol


def has_fast_symbol(measure: LevyMeasure) -> bool:
    """Return whether the symbol needs no cubature rule, which is slow and may be inaccurate."""
    laws = (law for _, law in measure.finite_parts)
    return all(law.expansion is not None for law in laws if isinstance(law, General))
