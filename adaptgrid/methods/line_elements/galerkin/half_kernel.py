"""The jumps in one direction, as a piecewise polynomial density with composite Gauss rules."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.piecewise_density import TERMS
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# A panel's roughness is the factor by which its coefficients fall with each degree, up to this one.
_TELLING_DEGREE = 8

# The roughness of several panels adds up, and this floor makes many small ones count as a kink.
_LEAST_ROUGHNESS = 0.04

# Up to this roughness a plain Gauss rule will do. It is that of e⁻³ between the lengths 1 and 5.
_SMOOTH = 0.8

# The jumps below this share of an interval count as one of their mean length. The error is the
# square of this, times the fourth power of the degree.
_LUMPED_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class HalfKernel:
    """γ(e) for e > 0, which may be non-integrable at 0.

    Attributes:
        edges: Of panels that at most double in width, from far below any cell of a mesh.
        coefficients: Shape (panels, TERMS), of Legendre polynomials.
        breaks: The lengths at which γ is not smooth, in order.
        inner_variance: ∫ e² γ below the first edge.
        outer_rate: ∫ γ beyond the last edge.
    """

    edges: FloatArray
    coefficients: FloatArray
    breaks: FloatArray
    inner_variance: float
    outer_rate: float

    def __call__(self, e: FloatArray) -> FloatArray:
        """Return γ at lengths of any shape, up to the last edge."""
        return Piecewise(self.edges, self.coefficients[:, :, None])(e).reshape(e.shape)

    @cached_property
    def reach(self) -> float:
        """The longest jump."""
        panels = np.flatnonzero(self.coefficients.any(axis=1))
        return np.inf if self.outer_rate else float(self.edges[1 + panels.max(initial=-1)])

    def is_smooth(self, low: FloatArray, high: FloatArray) -> BoolArray:
        """Return on which intervals a polynomial of modest degree resolves γ."""
        roughness = np.diff(np.interp([low, high], self.edges, self._roughness), axis=0)[0]
        unbroken = np.searchsorted(self.breaks, low, "right") >= np.searchsorted(self.breaks, high)
        return np.asarray((roughness <= _SMOOTH) & unbroken)

    def tail(self, low: FloatArray) -> FloatArray:
        """Return the rate of the jumps that are longer than `low`."""
        return self.outer_rate + self.moment(0, low, np.full(len(low), self.edges[-1]))

    def variance(self, high: FloatArray) -> FloatArray:
        """Return ∫ e² γ from 0 to `high`."""
        return self.inner_variance + self.moment(2, np.zeros(len(high)), high)

    def moment(self, power: int, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return ∫ e^power γ over the panels from `low` to `high`, which may be in either order."""
        ends = np.clip([low, high], self.edges[0], self.edges[-1]).ravel()
        edge = self._panels(ends, ends)[0]
        past_edge = self.weights(self.edges[edge], ends - self.edges[edge], 1, power).reshape(2, -1)
        below, above = self._cumulative[power][:, edge].reshape(2, 2, -1)
        # The difference of the two smaller sums loses fewer digits.
        sums = np.where(below.max(axis=0) < above.max(axis=0), below, -above)
        return np.asarray((sums[1] - sums[0]) + (past_edge[1] - past_edge[0]))

    def weights(self, low: FloatArray, span: FloatArray, count: int, power: int = 0) -> FloatArray:
        """Return the weights of `count` Gauss nodes on each interval, for the weight e^power γ.

        This is product integration: exact for polynomials of a degree below `count`.
        """
        return self._weights(low, span, self._panels(low, low)[0], count, power)

    def weights_from_zero(self, span: FloatArray, count: int) -> FloatArray:
        """Return the same on [0, span], for the weight e² γ."""
        edge = self._panels(_LUMPED_SHARE * span, span)[0]
        lumps = self.inner_variance + self._cumulative[2, 0, edge]
        means = self._cumulative[3, 0, edge] / np.where(lumps > 0, lumps, 1.0)
        lumped = lumps[:, None] * legendre.vandermonde(2 * means / span - 1, count)
        longer = self._weights(0 * span, span, edge, count, 2)
        return np.asarray(lumped @ legendre.from_gauss(count) + longer)

    def _weights(
        self, low: FloatArray, span: FloatArray, first: IntArray, count: int, power: int
    ) -> FloatArray:
        """Return `weights`, less what the panels before `first` add."""
        sizes = np.maximum(self._panels(low, low + span)[1] - first, 0) + 1
        starts = np.cumsum(sizes) - sizes
        owner = np.repeat(np.arange(len(low)), sizes)
        panel = first[owner] + np.arange(len(owner)) - starts[owner]
        # Offsets from `low`, which stay accurate on an interval that is short and far from 0.
        low, span = low[owner, None], span[owner, None]
        start, stop = (np.clip(self.edges[panel + k, None] - low, 0.0, span) for k in (0, 1))
        z, gauss = legendre.gauss((TERMS + count + power) // 2 + 1)
        offsets = start + (stop - start) * (1 + z) / 2
        masses = (stop - start) / 2 * gauss * self(low + offsets) * (low + offsets) ** power
        table = legendre.vandermonde(2 * offsets / np.where(span > 0, span, 1.0) - 1, count)
        moments = np.add.reduceat((masses[:, None] @ table)[:, 0], starts)
        return np.asarray(moments @ legendre.from_gauss(count))

    @cached_property
    def _cumulative(self) -> FloatArray:
        """By power up to 3, ∫ e^power γ over the panels below and above each edge."""
        low, span = self.edges[:-1], np.diff(self.edges)
        by_panel = np.pad([self.weights(low, span, 1, k)[:, 0] for k in range(4)], ((0, 0), (1, 1)))
        below, above = by_panel[:, :-1].cumsum(axis=1), by_panel[:, :0:-1].cumsum(axis=1)[:, ::-1]
        return np.stack([below, above], axis=1)

    @cached_property
    def _roughness(self) -> FloatArray:
        """The sum of the roughness of the panels below each edge."""
        sizes = np.abs(self.coefficients)
        shares = sizes[:, _TELLING_DEGREE:].max(axis=1) / (sizes.max(axis=1) + 1e-300)
        return np.append(
            0.0, np.maximum(shares ** (1 / _TELLING_DEGREE), _LEAST_ROUGHNESS).cumsum()
        )

    def _panels(self, low: FloatArray, high: FloatArray) -> tuple[IntArray, IntArray]:
        """Return the first and the last panel that each interval meets."""
        first = np.searchsorted(self.edges[1:-1], low, side="right")
        return first, np.maximum(np.searchsorted(self.edges[1:-1], high), first)
