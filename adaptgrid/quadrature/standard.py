"""The built-in rules: Gauss–Legendre, Gauss–Jacobi, Newton–Cotes, Smolyak and Monte Carlo."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import Law
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.kernels.radial import Radial
from adaptgrid.numerics import checks, legendre
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.assembly import by_axis, by_factors, over_parts, span
from adaptgrid.quadrature.rule import MAX_NODES, check_count, check_kernel

# Beyond this, computing the nodes takes seconds and gains nothing.
_MAX_GAUSS_NODES = 2_000

# A table has a kink at every row. With more breaks than this, only singularities split the rule.
_MAX_PIECES = 16

# From degree 8 on, the classical rules have negative weights.
_MAX_DEGREE = 7


@dataclass(frozen=True)
class GaussLegendre:
    """`n` Gauss–Legendre nodes per axis on each piece between the kernel's breaks.

    Pick it for a bounded kernel and a smooth solution.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, _MAX_GAUSS_NODES))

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
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, _MAX_GAUSS_NODES))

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


@dataclass(frozen=True)
class NewtonCotes:
    """`n` evenly spaced nodes per axis, ends included: the trapezoidal rule, Simpson's, and so on.

    The weights are the exact integrals of the kernel against piecewise polynomials of `degree`.
    For a constant kernel they are the classical ones, and a singular kernel does no harm.
    """

    n: int
    degree: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.integer(self.degree, "degree", 1, _MAX_DEGREE))
        object.__setattr__(self, "n", checks.integer(self.n, "n", self.degree + 1, MAX_NODES))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel."""
        return over_parts(kernel, lambda law: by_axis(law, self._along, self.n))

    def _along(self, line: PiecewiseDensity) -> CubatureRule:
        count, degree = self.n, self.degree
        if line.heavy_tailed:  # Even steps in the offset would pass over the bulk.
            nodes, weights = self._along(PiecewiseDensity.uniform(0.5 / count, 1 - 0.5 / count))
            weights *= 1 - 1 / count
            weights[[0, -1]] += 0.5 / count
            return line.quantile(nodes), weights
        nodes, step = np.linspace(
            *span(line, int(6 * np.log10(count)) * degree), count, retstep=True
        )
        offsets, probabilities = line.split(nodes).rule((TERMS + degree + 1) // 2)
        steps = np.clip((offsets - nodes[0]) / step, 0, count - 1)
        # If the degree does not divide the intervals, the last panel borrows nodes.
        first = np.minimum(steps // degree * degree, count - 1 - degree).astype(np.int64)
        cardinals = legendre.vandermonde(2 * (steps - first) / degree - 1, degree + 1)
        cardinals = cardinals @ legendre.from_values(np.linspace(-1, 1, degree + 1))
        columns = first[:, None] + np.arange(degree + 1)
        sums = np.bincount(columns.ravel(), (probabilities[:, None] * cardinals).ravel(), count)
        return nodes, sums.astype(float)


@dataclass(frozen=True)
class Sparse:
    """Smolyak's combination of the Gauss rules that have the kernel as their weight function.

    It is exact for polynomials of total degree 2 · `level` + 1, with far fewer nodes than a product
    of rules. Pick it in many dimensions, for a solution that is smooth across the kernel's width.
    """

    level: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.integer(self.level, "level", 0, 20))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel. Some weights are negative."""
        return over_parts(kernel, self._for)

    def _for(self, law: Law) -> CubatureRule:
        check_count(cubature.smolyak_size(law.dim, self.level))
        if isinstance(law, Radial):
            return law.around(cubature.gauss(law.length, self.level + 1), self.level + 1)
        return by_factors(law, self._combine)

    def _combine(self, lines: Sequence[PiecewiseDensity]) -> CubatureRule:
        return cubature.smolyak([partial(cubature.gauss, line) for line in lines], self.level)


@dataclass(frozen=True)
class MonteCarlo:
    """`n` jumps drawn from the kernel, the same at every node and step.

    The error falls like 1/√n in any dimension. One `seed` always gives the same jumps.
    """

    n: int
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, MAX_NODES))
        checks.integer(self.seed, "seed", 0)
        object.__setattr__(self, "seed", int(self.seed))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and equal weights that add up to λ."""
        check_kernel(kernel)
        random = np.random.default_rng(self.seed)
        rates, laws = zip(*measure_of(kernel).parts, strict=True)
        counts = random.multinomial(self.n, np.array(rates) / kernel.rate)
        draws = [law.sample(count, random) for law, count in zip(laws, counts, strict=True)]
        offsets = np.concatenate(draws)
        return offsets[:, 0] if kernel.dim == 1 else offsets, np.full(self.n, kernel.rate / self.n)
