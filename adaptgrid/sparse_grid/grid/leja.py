"""The hierarchical basis of a spectral axis: Newton's polynomials on weighted Leja nodes.

Level l holds the one node x_l, and its function is

    φ_l(x) = Π_(j<l) (x − x_j) / (x_l − x_j).

It is 1 at x_l and 0 at the ancestors of x_l, so surpluses and parents are as on a local axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from adaptgrid.grids.basis import Basis
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray

#: The highest degree on an interval. Runge's function 1/(1 + 25x²) reaches round-off at 180.
MAX_DEGREE = 256

#: The same with tails, where the last node lies 16 deviations out and its weight is exp(−64).
MAX_WEIGHTED_DEGREE = 64

# The places among which a node is chosen, on one side of the centre and for each degree allowed.
_CANDIDATES_PER_DEGREE = 8

# They reach so many deviations past the interval, which is beyond the last node.
_DEVIATIONS = 20

# Nodes are computed for this degree first, and then for twice as many as before.
_FIRST_DEGREE = 16

# The counts of jumps that are followed lie within so many deviations of their mean, plus as many.
_COUNT_DEVIATIONS = 8

# The most counts in the mixture. More would be alike, and are thinned out.
_MOST_COUNTS = 24

# A deviation below this share of the interval is lost between the candidates, and counts as 0.
_LEAST_DEVIATION = 1e-3

# An interval below this share of the deviation counts as that long, so that Φ can resolve it.
_LEAST_WIDTH = 1e-3

# A cell that spans so many degrees holds two wavelengths, which its series follows to round-off.
_DEGREES_PER_CELL = 4


class AxisLaw(NamedTuple):
    """Where an axis matters: the law of a uniform point of [low, high] plus a centred normal step.

    Attributes:
        variance: Of the step, apart from the jumps.
        jumps: The mean of the Poisson number of jumps.
        jump_variance: What each of them adds to the variance.
        sign: Whether the upper (+1) or the lower (−1) node of each pair comes first.
        inset: The share of the interval that nodes keep clear of, at each end.
    """

    low: float
    high: float
    variance: float = 0.0
    jumps: float = 0.0
    jump_variance: float = 0.0
    sign: float = 1.0
    inset: float = 0.0

    @property
    def step_deviation(self) -> float:
        return math.sqrt(self.variance + self.jumps * self.jump_variance)

    @property
    def deviation(self) -> float:
        return math.hypot((self.high - self.low) / math.sqrt(12), self.step_deviation)

    @property
    def bounded(self) -> bool:
        return self.step_deviation < _LEAST_DEVIATION * (self.high - self.low)

    def axis(self, degree: int) -> "LejaAxis":
        """Return the nodes up to a degree, with their weights."""
        half = self.high / 2 - self.low / 2
        if self.bounded:
            scale, unit = half, AxisLaw(-1.0, 1.0, inset=self.inset)
        else:
            scale = self.step_deviation
            half = max(half / scale, _LEAST_WIDTH)
            shape = half, self.variance / scale**2, self.jumps, self.jump_variance / scale**2
            half, *rest = np.array(shape, np.float32).tolist()  # Axes that are alike share it.
            unit = AxisLaw(-half, half, *rest)
        enough = max(_FIRST_DEGREE, 1 << (degree - 1).bit_length())
        z, peaks, means, densities = (own[: degree + 1] for own in _unit_sequence(unit, enough))
        nodes = self.low / 2 + self.high / 2 + self.sign * scale * z
        nodes = nodes.clip(self.low, self.high) if self.bounded else nodes
        return LejaAxis(nodes, peaks, means, densities)

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """Return points of about this law, from two columns of numbers in (0, 1)."""
        start = self.low + (self.high - self.low) * shares[:, 0]
        return np.asarray(start + self.step_deviation * special.ndtri(shares[:, 1]))


@dataclass(frozen=True, eq=False)
class NewtonBasis:
    """The functions φ_l of distinct `nodes`. A matrix acts on their coefficients."""

    nodes: FloatArray

    def table(self, x: FloatArray) -> FloatArray:
        """Return the functions (rows) at the points x (columns)."""
        table = np.ones((len(self.nodes), len(x)))
        for level, (node, factor) in enumerate(zip(self.nodes, self._factors, strict=False)):
            table[level + 1] = table[level] * (x - node) * factor
        return table

    def slopes(self, x: FloatArray) -> FloatArray:
        """Return the same table of their derivatives."""
        return self.derivative.T @ self.table(x)

    @cached_property
    def at_nodes(self) -> FloatArray:
        """The lower triangular matrix from coefficients to nodal values."""
        return np.ascontiguousarray(self.table(self.nodes).T)

    @cached_property
    def derivative(self) -> FloatArray:
        """The strictly upper triangular matrix of d/dx, by the product rule."""
        matrix = np.zeros((len(self.nodes),) * 2)
        for level, factor in enumerate(self._factors):
            column = self._times(self.nodes[level], matrix[:, level])
            column[level] += 1
            matrix[:, level + 1] = factor * column
        return matrix

    def expand(self, nodes: FloatArray) -> FloatArray:
        """Return the upper triangular matrix to this basis from that of as many other `nodes`."""
        matrix = np.eye(len(self.nodes))
        for level, factor in enumerate(_factors(nodes)):
            matrix[:, level + 1] = factor * self._times(nodes[level], matrix[:, level])
        return matrix

    def expectation(self, offsets: FloatArray, masses: FloatArray) -> FloatArray:
        """Return the matrix of v ↦ Σ_q w_q v(· + e_q), by Taylor's formula, which is exact."""
        power = np.eye(len(self.nodes))
        matrix, reach = masses.sum() * power, np.abs(offsets).max() or 1.0
        for order in range(1, len(self.nodes)):
            power, masses = power @ self.derivative * (reach / order), masses * (offsets / reach)
            matrix += masses.sum() * power
        return np.asarray(matrix)

    def on_interval(self, ends: FloatArray) -> Basis:
        """Return the functions between two `ends`, as Legendre series.

        Past the most terms of a cell they take several, which shrink towards the ends as the
        wavelength of a polynomial does.
        """
        terms = min(len(self.nodes), legendre.MAX_TERMS)
        cells = 1 if terms == len(self.nodes) else len(self.nodes) // _DEGREES_PER_CELL
        edges = np.interp(-np.cos(np.linspace(0, np.pi, cells + 1)), [-1, 1], ends)
        values = self.table(legendre.gauss_nodes(edges, terms)[0].ravel()).T
        series = legendre.from_gauss(terms) @ values.reshape(cells, terms, -1)
        return Basis(self.nodes, edges, sparse.csr_array(series.reshape(cells * terms, -1)))

    @cached_property
    def _factors(self) -> FloatArray:
        return _factors(self.nodes)

    def _times(self, zero: float, coefficients: FloatArray) -> FloatArray:
        """Return those of (x − zero) p(x), from those of a p that is below the highest degree."""
        product = (self.nodes - zero) * coefficients
        product[1:] += coefficients[:-1] / self._factors
        return product


@dataclass(frozen=True, eq=False)
class LejaAxis(NewtonBasis):
    """The basis for a law of density ρ, where ρ is scaled to a largest value of 1.

    Attributes:
        peaks: The largest value of √ρ |φ_l|.
        means: The mean of |φ_l| under the law.
        densities: ρ at each node.
    """

    peaks: FloatArray
    means: FloatArray
    densities: FloatArray


def _factors(nodes: FloatArray) -> FloatArray:
    """Return the a_l in φ_(l+1) = a_l (x − x_l) φ_l, from ratios, which do not overflow."""
    gaps = np.where(np.tri(len(nodes), k=-1, dtype=bool), nodes[:, None] - nodes, 1.0)
    return np.asarray((gaps[:-1] / gaps[1:]).prod(axis=1))


@lru_cache(maxsize=256)
def _unit_sequence(law: AxisLaw, degree: int) -> tuple[FloatArray, ...]:
    """Return the attributes of a `LejaAxis` for a law that is centred at 0.

    After the centre, each pair ±z is the one that gives the weighted Vandermonde matrix the largest
    determinant. The first three nodes are then Simpson's for an interval, and Gauss's for a normal
    law. Pairs also make every odd function's mean vanish.
    """
    z, shares, log_density = _candidates(law)
    chosen, gain = [0], (log_density + np.log(np.maximum(z, 1e-300))) / 2
    with np.errstate(divide="ignore"):
        gain += np.log(z)
        for _ in range((degree + 1) // 2):
            chosen += [best := int(gain.argmax())] * 2
            gain += np.log(np.abs(z**2 - z[best] ** 2))
    nodes = z[chosen] * (-1.0) ** (1 + np.arange(len(chosen)))
    sizes = np.abs(NewtonBasis(nodes).table(np.append(z, -z)))
    density, shares = np.tile(np.exp(log_density), 2), np.tile(shares, 2)
    means = sizes @ (density * shares) / (density @ shares)
    return nodes, (sizes * np.sqrt(density)).max(axis=1), means, density[chosen]


def _candidates(law: AxisLaw) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return places z ≥ 0, the length that each stands for, and log ρ there."""
    if law.bounded:
        angles = np.linspace(0, np.pi / 2, _CANDIDATES_PER_DEGREE * MAX_DEGREE + 1)
        return (1 - 2 * law.inset) * np.sin(angles), np.cos(angles), np.zeros(len(angles))
    spread = _COUNT_DEVIATIONS * (math.sqrt(law.jumps) + 1) if law.jumps else 0.0
    ends = max(law.jumps - spread, 0.0), law.jumps + spread
    counts = np.unique(np.linspace(*ends, _MOST_COUNTS).round())[:, None]
    log_chances = special.xlogy(counts, law.jumps) - special.gammaln(counts + 1)
    deviations = np.sqrt(law.variance + counts * law.jump_variance).clip(_LEAST_WIDTH)
    # The candidates gather at the end of the interval, and thin out beyond it.
    unit = np.linspace(0, 1, _CANDIDATES_PER_DEGREE * MAX_WEIGHTED_DEGREE // 2 + 1)
    inner = np.sin(np.pi / 2 * unit[:: 1 if law.high > 1 else _CANDIDATES_PER_DEGREE])
    z = np.append(law.high * inner, law.high + _DEVIATIONS * deviations.max() * unit[1:] ** 2)
    near, far = (special.log_ndtr((end - z) / deviations) for end in (law.high, law.low))
    log_density = special.logsumexp(log_chances + near + np.log(-np.expm1(far - near)), axis=0)
    return z, np.gradient(z), log_density - log_density.max()
