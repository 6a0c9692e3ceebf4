"""The exponential of a dense matrix, by scaling and squaring a Taylor polynomial.

`scipy.linalg.expm` would do, but it alternates between SciPy's BLAS and NumPy's. Their two pools of
threads then fight over the cores, which makes it three times slower at these sizes.
"""

import math

import numpy as np

from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.types import FloatArray

#: Taylor's coefficients of exp(z) − 1 up to degree 15, in rows of four.
_TAYLOR = np.append(0.0, 1 / np.cumprod(np.arange(1.0, 16))).reshape(4, 4)

# For ‖A‖ up to this, the first term left out, ‖A‖¹⁶ / 16!, is below round-off.
_RADIUS = 0.65

# exp(A) v = exp(A / 64)⁶⁴ v: these products with a vector cost less than six more squarings.
_REPEATS = 64


def exponential_less_one(matrix: FloatArray) -> FloatArray:
    """Return exp(matrix) − I. Leaving out the identity keeps the digits of slow modes."""
    norm = float(np.abs(matrix).sum(axis=1).max())
    halvings = math.ceil(math.log2(max(norm / _RADIUS, 1.0)))
    small = matrix / 2**halvings
    square = small @ small
    fourth = square @ square
    # Paterson and Stockmeyer: Horner's rule in the fourth power.
    cubics = np.tensordot(_TAYLOR, [np.eye(len(small)), small, square, square @ small], 1)
    total: FloatArray = cubics[-1]
    for cubic in cubics[-2::-1]:
        total = total @ fourth + cubic
    for _ in range(halvings):
        check_clock()
        total = total @ total + 2 * total
    return total


class DenseExponential:
    """The action of exp(duration · matrix), which keeps its work for the latest duration."""

    def __init__(self, matrix: FloatArray) -> None:
        self._matrix, self._duration, self._increment = matrix, math.nan, matrix

    def __call__(self, duration: float, values: FloatArray) -> FloatArray:
        duration = float(f"{duration:.13e}")  # Equal steps differ in their last digits.
        if duration != self._duration:
            self._increment = exponential_less_one(duration / _REPEATS * self._matrix)
            self._duration = duration
        for _ in range(_REPEATS):
            values = values + self._increment @ values
        return values
