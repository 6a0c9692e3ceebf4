"""The density of the jumps' length on one side of 0, where it is not integrable at 0."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike, NDArray

from adaptgrid.kernels import hankel
from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.filon import TAYLOR_TERMS, PanelSymbol, cutoff
from adaptgrid.kernels.panel_fit import ACCEPTED_ERROR, ErrorScale, fit_panels
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity, interpolated
from adaptgrid.kernels.power_law import PowerLaw, tail_law
from adaptgrid.kernels.sampling import check_values
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import ComplexArray, FloatArray

# With this many panels per octave, `TERMS` terms follow r^−3 to round-off.
_PANELS_PER_OCTAVE = 3

# The panels end this many octaves above the scale. A power law stands for what is left.
_OUTER_OCTAVES = 90

# A tail ends where r³ f(r), its share of the variance, has fallen to this share of its peak.
_NEGLIGIBLE = 1e-30

# Narrow peaks are looked for at these multiples of the scale, 0.2 % apart.
_SEARCH = np.geomspace(1.001e-4, 1.001e4, 8001)

# Beyond so many panels a looser tolerance is taken, since every wave number visits each panel.
_MAX_PANELS = 5000

# A panel narrower than this share of its radius marks a kink; closer marks are one kink.
_SLIVER = 1e-5


@dataclass(frozen=True, eq=False)
class GeometricFit:
    """A density beyond the radius at which its power law at 0 ends.

    Attributes:
        tail: The power law beyond the last panel, if the density goes on.
        breaks: The radii of jumps and kinks.
        error: An estimate of the relative error in ∫ min(r², scale²) f(r) dr.
    """

    panels: Piecewise
    tail: PowerLaw | None
    breaks: FloatArray
    error: float


@dataclass(frozen=True, eq=False)
class SingularDensity:
    """f(r) for 0 < r ≤ reach: a power law next to 0, then panels, then perhaps a power law.

    Attributes:
        head: The power law at 0. Its exponent lies in (−3, −1].
        scale: The length up to which f is roughly that power law.
        hints: Radii at which f may be rough.
    """

    function: Density
    reach: float
    head: PowerLaw
    scale: float
    hints: FloatArray = field(default_factory=lambda: np.empty(0))

    @cached_property
    def fit(self) -> GeometricFit:
        return _fit(self.function, self.head, self.scale, self.reach, self.hints)

    @property
    def exponent(self) -> float:
        return self.head.exponent

    @property
    def coefficient(self) -> float:
        return self.head.coefficient

    @property
    def tail_exponent(self) -> float:
        return self.fit.tail.exponent if self.fit.tail else -math.inf

    @property
    def panels(self) -> Piecewise:
        return self.fit.panels

    def __call__(self, r: ArrayLike) -> FloatArray:
        """Return f at lengths of any shape, from the fit: the formula may fail at extreme r."""
        r, tail = np.asarray(r, dtype=float), self.fit.tail
        values = self.panels(r).reshape(r.shape)
        inner, outer = r < self.head.radius, r > self.panels.edges[-1]
        with np.errstate(divide="ignore", over="ignore"):
            values[inner] = self.coefficient * r[inner] ** self.exponent
        values[outer] = tail.coefficient * r[outer] ** tail.exponent if tail else 0.0
        return values

    def moment(self, n: float, low: ArrayLike, high: ArrayLike) -> FloatArray:
        """Return ∫ r^n f(r) dr from `low` to `high` ≥ `low`, which broadcast."""
        low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        edges = self.panels.edges
        total = self.head.moment(n, low, np.minimum(high, edges[0]))
        if self.fit.tail:
            total = total + self.fit.tail.moment(n, np.maximum(low, edges[-1]), high)
        low, high = np.clip(low, *edges[[0, -1]]), np.clip(high, *edges[[0, -1]])
        first = np.searchsorted(edges, low)
        last = np.maximum(np.searchsorted(edges, high, side="right") - 1, first)
        upwards, downwards = self._cumulative_moments(n)
        # The difference of the two smaller sums loses fewer digits.
        total = total + np.where(
            upwards[last] < downwards[first],
            upwards[last] - upwards[first],
            downwards[first] - downwards[last],
        )
        total += self._within_panel(n, low, np.minimum(edges[first], high))
        return np.asarray(total + self._within_panel(n, np.minimum(edges[last], high), high))

    def beyond(self, radius: float) -> tuple[float, PiecewiseDensity] | None:
        """Return the rate and the law of the lengths above `radius`, if there are any."""
        edges, tail = self.panels.edges, self.fit.tail
        if radius >= edges[-1]:
            return None
        inner = radius * 2.0 ** np.arange(0, math.log2(edges[0] / radius), 1 / 3)
        edges = np.unique(np.concatenate([[radius], inner, edges[edges > radius]]))
        coefficients = interpolated(self, edges)
        if tail:  # One more panel holds the rest of the mass evenly.
            rest = self.moment(0, tail.radius, np.inf) / tail.radius
            coefficients = np.vstack([coefficients, rest * np.eye(1, TERMS)])
            edges = np.append(edges, 2 * tail.radius)
        rough = np.isin(edges, np.append(radius, self.fit.breaks))
        law, rate = PiecewiseDensity(edges, coefficients, rough).normalised()
        return (rate, law) if rate > 0 else None

    def one_sided_symbol(self, k: FloatArray) -> ComplexArray:
        """Return ∫ (exp(ikr) − 1 − ikr [r < 1/|k|]) f(r) dr at wave numbers (n,)."""
        edges, n = self.panels.edges, np.arange(TAYLOR_TERMS)
        near_end = edges[self._panel_symbol.count_near(k)]
        linear = self.moment(1, near_end, np.maximum(cutoff(k), near_end))
        series = np.where(n > 1, 1 / np.cumprod(np.maximum(n, 1.0)), 0.0)
        symbol = self._panel_symbol.compensated(k) - 1j * k * linear
        return np.asarray(symbol + self._outside_panels(series, 1, 1j * k))

    def radial_symbol(self, dim: int, k: FloatArray) -> FloatArray:
        """Return the symbol at lengths k (n,), for jumps in a uniformly random direction."""
        outside = self._outside_panels(hankel.taylor_series(dim), 2, k)
        return np.asarray(hankel.radial_symbol(self.panels, dim, k) + outside)

    def _outside_panels(self, series: FloatArray, step: int, k: NDArray[Any]) -> NDArray[Any]:
        """Return the two power laws' part of a symbol whose integrand is a series in (kr)^step."""
        radius, powers = self.head.radius, self.exponent + 1 + step * np.arange(len(series))
        integrals = np.divide(series, powers, out=np.zeros(len(series)), where=series != 0)
        factor = self.coefficient * radius ** (self.exponent + 1)
        tail = self.moment(0, self.panels.edges[-1], np.inf)
        return np.asarray(factor * polyval((k * radius) ** step, integrals) - tail * (k != 0))

    @cached_property
    def _panel_symbol(self) -> PanelSymbol:
        return PanelSymbol(self.panels.edges, self.panels.coefficients[:, :, 0])

    @cached_property
    def _moment_tables(self) -> dict[float, tuple[FloatArray, FloatArray]]:
        return {}

    def _cumulative_moments(self, n: float) -> tuple[FloatArray, FloatArray]:
        """Return the moment of the panels below each edge, and of those above it."""
        if n not in self._moment_tables:
            whole = self._within_panel(n, self.panels.edges[:-1], self.panels.edges[1:])
            upwards, downwards = np.cumsum(whole), np.cumsum(whole[::-1])[::-1]
            self._moment_tables[n] = np.append(0.0, upwards), np.append(downwards, 0.0)
        return self._moment_tables[n]

    def _within_panel(self, n: float, low: FloatArray, high: FloatArray) -> FloatArray:
        z, weights = legendre.gauss(TERMS)
        r = np.asarray(low)[..., None] + np.multiply.outer(high - low, (1 + z) / 2)
        return np.asarray((high - low) / 2 * ((self.panels(r).reshape(r.shape) * r**n) @ weights))


def _fit(
    density: Density, head: PowerLaw, scale: float, reach: float, hints: FloatArray
) -> GeometricFit:
    """Return the fit of a density on (head.radius, reach) that may be rough at the `hints`."""
    far = reach if reach < np.inf else scale * 2.0**_OUTER_OCTAVES
    steps = np.arange(math.ceil(_PANELS_PER_OCTAVE * math.log2(far / head.radius) - 0.5))
    edges = np.append(head.radius * 2.0 ** (steps / _PANELS_PER_OCTAVE), far)
    around = np.outer(hints, 1 + np.outer([-1, 1], np.geomspace(1e-12, 1e-2, 100)).ravel())
    r = np.unique(np.concatenate([np.sqrt(edges[1:] * edges[:-1]), scale * _SEARCH, *around]))
    r = r[(r > head.radius) & (r < far)]
    values = density(r)
    shares = np.where(np.isfinite(values), np.abs(values), 0.0) * r**3
    peaks = np.maximum.accumulate(shares)
    last = np.flatnonzero(shares > _NEGLIGIBLE * peaks)[-1]
    stop = min(np.searchsorted(edges, r[min(last + 1, len(r) - 1)]), len(edges) - 1)
    tail = tail_law(density, far) if stop == len(edges) - 1 and far < reach else None
    edges = np.union1d(edges[: stop + 1], hints[(hints > head.radius) & (hints < edges[stop])])

    def curve(r: FloatArray) -> FloatArray:
        values = density(r)
        check_values(r, values, "|e|")
        return values[:, None]

    def envelope(low: FloatArray, high: FloatArray) -> FloatArray:
        """Relative accuracy is eased in a tail that falls faster than r⁻³."""
        return np.asarray(np.interp(low, r, peaks) / low**3)

    weights = ErrorScale(envelope, lambda low, high, _: _NEGLIGIBLE * envelope(low, high))
    probes = r[r < edges[-1]]
    fit = fit_panels(curve, edges, probes, weights, keep=edges, gap=0.0, max_panels=_MAX_PANELS)
    edges, coefficients = fit.panels.edges, fit.panels.coefficients
    count = 1 + np.flatnonzero(coefficients.any(axis=(1, 2)))[-1]
    panels = Piecewise(edges[: count + 1], coefficients[:count])
    marked = fit.rough[:count] | (np.diff(panels.edges) < _SLIVER * panels.edges[:-1])
    marked[0] = False
    ends = count < len(coefficients) or edges[-1] == reach
    breaks = panels.edges[np.append(marked, ends)]
    breaks = breaks[np.diff(breaks, append=np.inf) > _SLIVER * breaks]
    return GeometricFit(panels, tail, breaks, _error(panels, head, tail, scale))


def _error(panels: Piecewise, head: PowerLaw, tail: PowerLaw | None, scale: float) -> float:
    weights = np.diff(panels.edges) * np.minimum(panels.edges[1:], scale) ** 2
    total, error = weights @ panels.coefficients[:, 0, 0], weights @ surplus(panels.coefficients)
    inner = head.moment(2, np.array(0.0), np.array(head.radius))
    total, error = total + inner, error + inner * head.uncertainty / (head.exponent + 3) ** 2
    if tail:
        outer = scale**2 * tail.moment(0, np.array(tail.radius), np.array(np.inf))
        total, error = total + outer, error + outer * tail.uncertainty / (tail.exponent + 1) ** 2
    if error > ACCEPTED_ERROR * total:
        warn_inaccurate(
            f"the kernel is resolved only to about {error / total:.0e} of its effect. Near 0 and "
            "far out it should approach a power of |e|. Give a singularity elsewhere, or a second "
            "power, as a kernel of its own, and add the two."
        )
    return float(error / total)
