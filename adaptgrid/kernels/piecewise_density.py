"""The law of one jump along a line, as a piecewise polynomial density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from adaptgrid.kernels.closed_forms import ClosedForm, transformed
from adaptgrid.kernels.filon import PanelSymbol, gauss_rule
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, ComplexArray, FloatArray

#: Legendre coefficients per panel. A Gaussian then takes 16 panels.
TERMS = 16

#: A tail of this probability is below the round-off of the whole, so rules leave it out.
NEGLIGIBLE_TAIL = 1e-16

# A coefficient below this share of its panel's mean is round-off.
_ROUNDOFF = 1e-14

# Bisection leaves a panel narrower than this share of the spread only at a kink.
_SLIVER_WIDTH = 1e-4

# Two such marks within this share of the spread are one kink.
_BREAK_DISTANCE = 1e-6

# Bisections of a panel, which find a quantile to round-off.
_BISECTIONS = 48

# The range of a law is taken between the quantiles at this probability and its complement.
_HEAVY_TAIL = 1e-6

# A tail is heavy if that range is above so many spreads. For a Gaussian it is 3.
_HEAVY_SPREADS = 20

#: The width of the panel that stands for a point mass: it vanishes beside any coordinate.
ATOM_WIDTH = 1e-60


@dataclass(frozen=True, eq=False)
class PiecewiseDensity:
    """A probability density: a polynomial on each panel, and zero outside the panels.

    Attributes:
        edges: Shape (panels + 1,). Infinite tails are cut where nothing is left of them.
        coefficients: Shape (panels, TERMS), of Legendre polynomials.
        rough: Shape (panels + 1,): the edges at which the density is not smooth.
        singularities: The places where the density is unbounded, with their exponents. The
            panels shrink towards each, and the last holds the remaining mass evenly.
        error: An estimate of the L¹ distance from the true density.
        closed_forms: Their sum is the symbol. Empty if there is no formula for it.
        signed: Whether this is a function of either sign, whose absolute value has mass 1.
            Masses and quantiles are then those of the absolute value.
    """

    edges: FloatArray
    coefficients: FloatArray
    rough: BoolArray
    singularities: dict[float, float] = field(default_factory=dict)
    error: float = 0.0
    closed_forms: tuple[ClosedForm, ...] = ()
    signed: bool = False

    @classmethod
    def uniform(cls, low: float, high: float) -> "PiecewiseDensity":
        """Return the uniform law on [low, high]."""
        return cls(np.array([low, high]), np.eye(1, TERMS) / (high - low), np.ones(2, bool))

    @classmethod
    def atom(cls) -> "PiecewiseDensity":
        """Return the law of a jump of length 0. It lies just above 0, as a cell's edge does."""
        return cls.uniform(0.0, ATOM_WIDTH)

    @property
    def is_atom(self) -> bool:
        return bool(np.abs(self.edges).max() <= ATOM_WIDTH)

    @property
    def masses(self) -> FloatArray:
        """The probability of each panel."""
        return np.maximum(self.magnitude.coefficients[:, 0] * np.diff(self.edges), 0.0)

    @property
    def total(self) -> float:
        """The integral."""
        return float(self.coefficients[:, 0] @ np.diff(self.edges)) if self.signed else 1.0

    @property
    def magnitude(self) -> "PiecewiseDensity":
        """The absolute value, which is only roughly right on panels where the sign changes."""
        return self._absolute if self.signed else self

    @cached_property
    def _absolute(self) -> "PiecewiseDensity":
        values = self.coefficients @ legendre.vandermonde(legendre.gauss(TERMS)[0], TERMS).T
        coefficients = np.abs(values) @ legendre.from_gauss(TERMS).T
        return replace(self, coefficients=coefficients, signed=False)

    @cached_property
    def trimmed(self) -> FloatArray:
        """The coefficients, less the highest degrees where those are round-off on every panel."""
        sizes = np.abs(self.coefficients)
        needed = (sizes > _ROUNDOFF * np.abs(self.magnitude.coefficients[:, :1])).any(axis=0)
        return self.coefficients[:, : 1 + np.flatnonzero(needed)[-1]].copy()

    @cached_property
    def breaks(self) -> FloatArray:
        """The jumps, kinks and singularities, each once, in order."""
        # A kink shows as a sliver among wider panels, rather than as one rough edge.
        widths = np.pad(np.diff(self.edges), 2, constant_values=np.inf)
        far_left, left, own, right, far_right = sliding_window_view(widths, 5).T
        sliver = own <= np.minimum.reduce([far_left, left, right, far_right]) * (1 + 1e-3)
        sliver &= (1.5 * own < np.minimum(far_left, far_right)) & (
            own < _SLIVER_WIDTH * self.spread
        )
        places = np.union1d(self.edges[self.rough], self.edges[:-1][sliver])
        near = _BREAK_DISTANCE * self.spread
        known = np.union1d(list(self.singularities), self.edges[[0, -1]][self.rough[[0, -1]]])
        places = places[np.diff(places, prepend=-np.inf) > near]
        return np.union1d(places[(np.abs(places[:, None] - known) > near).all(axis=1)], known)

    @cached_property
    def spread(self) -> float:
        """A typical size of the jumps' scatter, finite even for heavy tails."""
        low, high = np.interp([0.05, 0.95], np.cumsum(np.append(0.0, self.masses)), self.edges)
        return float(high - low)

    def extent(self, tail: float) -> tuple[float, float]:
        """Return the two edges beyond each of which lies a probability of at most `tail`."""
        first = np.searchsorted(np.cumsum(self.masses), tail, side="right")
        last = np.searchsorted(np.cumsum(self.masses[::-1]), tail, side="right")
        return float(self.edges[first]), float(self.edges[-1 - last])

    def __call__(self, e: FloatArray) -> FloatArray:
        """Return the density at offsets of any shape."""
        values = Piecewise(self.edges, self.coefficients[:, :, None])(e).reshape(e.shape)
        return np.where((e >= self.edges[0]) & (e <= self.edges[-1]), values, 0.0)

    def below(self, e: FloatArray) -> FloatArray:
        """Return the probability of a jump below each of the offsets `e`, of shape (n,)."""
        return self._cumulative(e)[:, 0]

    def quantile(self, probabilities: FloatArray) -> FloatArray:
        """Return the offsets below which a jump lies with the given probabilities (n,)."""
        panel = np.searchsorted(np.cumsum(self.masses)[:-1], probabilities)
        low, high = self.edges[panel], self.edges[panel + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self.magnitude.below(middle) < probabilities
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether a tail reaches so far that no polynomial of modest degree can span it."""
        low, high = self.quantile(np.array([_HEAVY_TAIL, 1 - _HEAVY_TAIL]))
        return bool(high - low > _HEAVY_SPREADS * self.spread)

    @cached_property
    def _cumulative(self) -> Piecewise:
        half = np.diff(self.edges)[:, None] / 2
        integral = half * np.polynomial.legendre.legint(self.coefficients, lbnd=-1, axis=1)
        integral[1:, 0] += np.cumsum(integral.sum(axis=1))[:-1]
        return Piecewise(self.edges, integral[:, :, None])

    @cached_property
    def reflected(self) -> "PiecewiseDensity":
        return self.moved(-1.0)

    def rule(self, count: int = TERMS) -> tuple[FloatArray, FloatArray]:
        """Return offsets and their probabilities: `count` Gauss nodes on every panel."""
        offsets, masses = gauss_rule(self.edges, self.coefficients, count)
        return offsets.ravel(), masses.ravel()

    def symbol(self, k: FloatArray) -> ComplexArray:
        """Return ∫ (exp(ike) − 1) f(e) de at wave numbers of shape (n,)."""
        if self.closed_forms:
            return sum((form(k) for form in self.closed_forms), np.zeros(len(k), complex))
        return self._panel_symbol(k)

    @cached_property
    def _panel_symbol(self) -> PanelSymbol:
        return PanelSymbol(self.edges, self.trimmed)

    def split(self, cuts: FloatArray) -> "PiecewiseDensity":
        """Return the same law, with an edge at each of the `cuts` that lies among its panels."""
        edges = np.union1d(self.edges, cuts[(cuts > self.edges[0]) & (cuts < self.edges[-1])])
        rough = np.isin(edges, self.edges[self.rough])
        return replace(self, edges=edges, coefficients=interpolated(self, edges), rough=rough)

    def moved(self, scale: float, shift: float = 0.0) -> "PiecewiseDensity":
        """Return the law of scale · e + shift."""
        flip = slice(None, None, 1 if scale > 0 else -1)
        coefficients = self.coefficients * np.sign(scale) ** np.arange(TERMS) / abs(scale)
        edges = scale * self.edges + shift
        # A shift rounds the edges; each panel keeps its mass all the same.
        coefficients *= (scale * np.diff(self.edges) / np.diff(edges))[:, None]
        poles = {scale * at + shift: power for at, power in self.singularities.items()}
        return PiecewiseDensity(
            edges[flip].copy(),
            coefficients[flip].copy(),
            self.rough[flip].copy(),
            poles,
            self.error,
            transformed(self.closed_forms, scale=scale, shift=shift),
            self.signed,
        )

    def normalised(self) -> tuple["PiecewiseDensity", float]:
        """Return the density scaled to mass 1, and the mass that it had."""
        mass = float(self.magnitude.coefficients[:, 0] @ np.diff(self.edges))
        return replace(self, coefficients=self.coefficients / mass, error=self.error / mass), mass


def interpolated(function: Callable[[FloatArray], ArrayLike], edges: FloatArray) -> FloatArray:
    """Return the coefficients (panels, TERMS) that match a function at each panel's Gauss nodes."""
    values = np.asarray(function(legendre.gauss_nodes(edges, TERMS)[0]))
    return np.asarray(values @ legendre.from_gauss(TERMS).T)


def mixture(lines: Sequence[PiecewiseDensity], shares: Sequence[float]) -> PiecewiseDensity:
    """Return the law that is each of `lines` with the probability given in `shares`."""
    edges = np.unique(np.concatenate([line.edges for line in lines]))
    pairs = list(zip(lines, shares, strict=True))
    coefficients = interpolated(lambda e: sum(share * line(e) for line, share in pairs), edges)
    rough = np.isin(edges, np.concatenate([line.edges[line.rough] for line in lines]))
    poles = [pole for line in lines for pole in line.singularities.items()]
    strongest = dict(sorted(poles, reverse=True))
    error = max(line.error for line in lines)
    forms = [transformed(line.closed_forms, share) for line, share in pairs]
    known = sum(forms, ()) if all(forms) else ()
    return PiecewiseDensity(edges, coefficients, rough, strongest, error, known)
