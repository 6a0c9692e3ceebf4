"""Where a piecewise polynomial has a true jump, in its value or in a derivative."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import EPS, FloatArray, IntArray

#: The order given to an edge at which the value and the first two derivatives are continuous.
SMOOTH = 3

# A jump is true if it is this many times what the highest degrees and round-off could explain.
_SIGNIFICANCE = 5

# Round-off in the coefficients, in units of that of the mean value.
_NOISE_UNITS = 100


@dataclass(frozen=True, eq=False)
class Discontinuities:
    """The jumps of m functions at every edge. Those at the ends are 0, or across the seam.

    Attributes:
        heights: Shape (SMOOTH, edges, m): the jump of the value, and of each derivative.
        noise: The same shape: how much of such a jump means nothing.
    """

    heights: FloatArray
    noise: FloatArray

    @classmethod
    def of(cls, function: Piecewise, least: FloatArray, *, periodic: bool) -> "Discontinuities":
        """Find them. Jumps that change the function by less than `least`, by panel, are noise."""
        coefficients, widths = function.coefficients, np.diff(function.edges)
        ends = _derivatives_at_ends(coefficients.shape[1])
        scales = (2 / widths[:, None]) ** np.arange(SMOOTH)[:, None, None]
        low, high = np.einsum("sok,ckm->socm", ends, coefficients) * scales
        tails = np.abs(coefficients[:, -2:]).sum(axis=1)
        tails += _NOISE_UNITS * EPS * np.abs(coefficients).max(axis=1)
        noise = scales * (_SIGNIFICANCE * ends[1, :, -1, None, None] * tails + least[:, None])
        above, below = np.arange(len(widths) + 1) % len(widths), np.arange(-1, len(widths))
        heights = low[:, above] - high[:, below]
        if not periodic:
            heights[:, [0, -1]] = 0.0
        return cls(heights, noise[:, above] + noise[:, below])

    @property
    def orders(self) -> IntArray:
        """Shape (edges, m): the lowest derivative that jumps, or SMOOTH."""
        true = np.abs(self.heights) > self.noise
        return np.where(true.any(axis=0), true.argmax(axis=0), SMOOTH)


@cache
def _derivatives_at_ends(terms: int) -> FloatArray:
    """Return the derivatives of the Legendre polynomials at −1 and 1, as (2, SMOOTH, terms)."""
    series = [np.polynomial.legendre.legder(np.eye(terms), order) for order in range(SMOOTH)]
    return np.stack([legendre.at_ends(len(own)) @ own for own in series], axis=1)
