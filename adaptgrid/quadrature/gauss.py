"""Gauss–Legendre and Gauss–Jacobi rules."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import checks, legendre
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.assembly import by_axis, over_parts, span

# Beyond this, computing the nodes takes seconds and gains nothing.
_MAX_NODES = 2_000

# A table has a kink at every row. With more breaks than this, only singularities split the rule.
_MAX_PIECES = 16


@dataclass(frozen=True)
class GaussLegendre:
    """`n` Gauss–Legendre nodes per axis on each piece between the kernel's breaks.

    Pick it for a bounded kernel and a smooth solution.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, _MAX_NODES))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel."""
        return over_parts(kernel, lambda law: by_axis(law, self._along, self.n))

    def _along(self, line: PiecewiseDensity) -> CubatureRule:
        return _piecewise(line, self.n, {})


@dataclass(frozen=True)
class GaussJacobi:
    """`n` Gauss–Jacobi nodes per axis on each piece between the kernel's breaks.

    The exponents are those of the kernel's singularities, so it converges as fast as
    `GaussLegendre` does for a smooth kernel. Without singularities the two are the same.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, _MAX_NODES))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel."""
        return over_parts(kernel, lambda law: by_axis(law, self._along, self.n))

    def _along(self, line: PiecewiseDensity) -> CubatureRule:
        return _piecewise(line, self.n, line.singularities)


def _piecewise(
    line: PiecewiseDensity, count: int, exponents: Mapping[float, float]
) -> CubatureRule:
    if line.heavy_tailed:
        return cubature.gauss(line, count)
    low, high = span(line, count)
    breaks = line.breaks if len(line.breaks) <= _MAX_PIECES else np.sort(list(line.singularities))
    pieces = []
    for a, b in pairwise([low, *breaks[(breaks > low) & (breaks < high)], high]):
        half = (b - a) / 2
        alpha, beta = (_exponent(line, exponents, *end) for end in ((b, -half), (a, half)))
        if alpha or beta:
            from scipy.special import roots_jacobi

            with np.errstate(invalid="ignore", divide="ignore"):  # in a branch that SciPy discards
                z, weights = roots_jacobi(count, alpha, beta)
            weights = weights / ((1 - z) ** alpha * (1 + z) ** beta)
        else:
            z, weights = legendre.gauss(count)
        offsets = a + half * (1 + z)
        pieces.append((offsets, half * weights * line(offsets)))
    return cubature.joined(pieces)


def _exponent(
    line: PiecewiseDensity, exponents: Mapping[float, float], end: float, inwards: float
) -> float:
    """Return the exponent at the end of a piece: 0 if the singularity has only the other side."""
    near, far = line(end + inwards * np.array([1e-7, 2e-7]))
    exponent = exponents.get(end, 0.0)
    if abs(far - near) <= 0.1 * abs(exponent) * near or not exponent:
        return 0.0
    # Away from the origin, round-off blurs the exponent that is measured right at the place.
    local = math.log2(far / near)
    return local if end and abs(local - exponent) < 1e-3 else exponent
