"""The periodic cell of a Fourier grid, and how data that are not periodic are made so.

On the whole space the two ends of the cell overlap, and a partition of unity blends the data there
(Boyd's windowing, or "overlap and add"). The window is the integral of Kaiser's.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from adaptgrid.numerics.types import FloatArray

# The degree at which a polynomial holds the sharpest window to round-off.
_WINDOW_DEGREE = 64

# The kinks of a window lie so many e-foldings below what counts.
_SPARE_SHARPNESS = 4

# At this sharpness they are round-off.
_MAX_SHARPNESS = 36


@dataclass(frozen=True, eq=False)
class Cell:
    """One period: from `origin`, for `lengths`. Each has shape (d,).

    Attributes:
        overlaps: Over this distance from the origin, data are blended with those one period on.
        sharpness: The β of the window, whose kinks at its ends are about exp(−β).
    """

    origin: FloatArray
    lengths: FloatArray
    overlaps: FloatArray
    sharpness: float = 0.0

    @classmethod
    def of(cls, box: FloatArray) -> "Cell":
        """Return the cell whose period is the box."""
        return cls(box[:, 0], box[:, 1] - box[:, 0], np.zeros(len(box)))

    @property
    def box(self) -> FloatArray:
        return np.column_stack([self.origin, self.origin + self.lengths])

    @property
    def unblended(self) -> FloatArray:
        """The box in which the data are the user's own."""
        return np.column_stack([self.origin + self.overlaps, self.origin + self.lengths])

    def fold(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the coordinates at which the user's functions give the data for x."""
        return x

    def window(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the share of the data at x in the overlap. Those one period on have the rest."""
        z = 2 * (x - self.origin[axis]) / self.overlaps[axis] - 1
        series = _window_series(self.sharpness)
        shares = np.cos(np.outer(np.arccos(z.clip(-1, 1)), np.arange(len(series)))) @ series
        return np.asarray(shares.clip(0.0, 1.0))


class MirroredCell(Cell):
    """The domain and its mirror images. Even extension reflects a diffusion at the walls."""

    @classmethod
    def of(cls, box: FloatArray) -> "MirroredCell":
        return cls(box[:, 0], 2 * (box[:, 1] - box[:, 0]), np.zeros(len(box)))

    def fold(self, x: FloatArray, axis: int) -> FloatArray:
        return np.asarray(np.minimum(x, 2 * self.origin[axis] + self.lengths[axis] - x))


def window_sharpness(share: float) -> int:
    """Return the sharpness of a window whose kinks lie well below a share of the data."""
    return min(max(math.ceil(-math.log(share)), 0) + _SPARE_SHARPNESS, _MAX_SHARPNESS)


@lru_cache(maxsize=64)
def _window_series(sharpness: float) -> FloatArray:
    """Return the Chebyshev coefficients of a smooth step from 0 at −1 to 1 at 1."""
    z = chebyshev.chebpts1(_WINDOW_DEGREE + 1)
    slope = chebyshev.chebvander(z, _WINDOW_DEGREE).T @ np.i0(sharpness * np.sqrt(1 - z**2))
    slope[0] /= 2
    series = chebyshev.chebint(slope, lbnd=-1)
    return np.asarray(series / series.sum())
