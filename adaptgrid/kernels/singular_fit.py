"""A piecewise polynomial fit on geometric panels, to relative accuracy at every length scale."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.density_fit import BisectingFitter, rough_edges
from adaptgrid.kernels.piecewise_density import TERMS
from adaptgrid.kernels.power_law import EXPONENT_TOLERANCE, HalfLineDensity, PowerLaw
from adaptgrid.kernels.sampling import check_values
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray

# With this many panels per octave, `TERMS` terms follow r^−3 to round-off.
_PANELS_PER_OCTAVE = 3

# The panels end this many octaves above the scale. A power law stands for what is left.
_OUTER_OCTAVES = 90

# A tail ends where r³ f(r), its share of the variance, has fallen to this share of its peak.
_NEGLIGIBLE = 1e-30

# Narrow peaks are looked for at these multiples of the scale, 0.2 % apart.
_SEARCH = np.geomspace(1.001e-4, 1.001e4, 8001)

# The next tolerance is for a formula that is too noisy to meet the last on `_MAX_PANELS` panels.
_TOLERANCES, _MAX_PANELS = (1e-13, 1e-10, 1e-7), 5000

# A larger relative error gets a warning.
_ACCEPTED_ERROR = 1e-6

# A tail of which more than this share is uncertain may as well have infinite mass.
_MAX_UNCERTAIN_SHARE = 0.02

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


def fit_geometric(
    density: HalfLineDensity, head: PowerLaw, scale: float, reach: float, hints: FloatArray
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
    tail = _tail(density, far) if stop == len(edges) - 1 and far < reach else None
    edges = np.union1d(edges[: stop + 1], hints[(hints > head.radius) & (hints < edges[stop])])

    def curve(r: FloatArray) -> FloatArray:
        values = density(r)
        check_values(r, values, "|e|")
        return values[:, None]

    for tolerance in _TOLERANCES:
        fitter = _fitter(tolerance, r, peaks)
        fit, complete = fitter.fit(curve, edges, r[r < edges[-1]])
        if complete:
            break
    else:
        raise InputError(
            f"the kernel is too noisy or too wiggly to resolve on {_MAX_PANELS:,} panels. Write "
            "`density` so that nothing cancels near 0, as with np.expm1(e) for np.exp(e) - 1."
        )
    edges = fitter.merge(fit, edges)
    coefficients, _ = fitter.sample(curve, edges[:-1], edges[1:])
    count = 1 + np.flatnonzero(coefficients.any(axis=(1, 2)))[-1]
    panels = Piecewise(edges[: count + 1], coefficients[:count])
    marked = np.append(
        False,
        rough_edges(fitter, panels) | (np.diff(panels.edges)[1:] < _SLIVER * panels.edges[1:-1]),
    )
    ends = count < len(coefficients) or edges[-1] == reach
    breaks = panels.edges[np.append(marked, ends)]
    breaks = breaks[np.diff(breaks, append=np.inf) > _SLIVER * breaks]
    return GeometricFit(panels, tail, breaks, _error(panels, head, tail, scale))


def _fitter(tolerance: float, r: FloatArray, peaks: FloatArray) -> BisectingFitter:
    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        # Relative accuracy, eased in a tail that falls faster than r^−3.
        size, envelope = np.abs(values).max(axis=(1, 2)), np.interp(low, r, peaks) / low**3
        level = np.maximum(size, np.sqrt(size) * np.sqrt(envelope))
        roundoff = np.ptp(values, axis=(1, 2)) * (np.spacing(high) / (high - low))
        return np.asarray(tolerance * level + _NEGLIGIBLE * envelope + roundoff)

    return BisectingFitter(TERMS, allowed, 0.0, _MAX_PANELS)


def _tail(density: HalfLineDensity, radius: float) -> PowerLaw | None:
    """Return the power law beyond `radius`, from the slopes over the 16 octaves before it."""
    first, middle, last = density(radius * 2.0 ** np.array([-16, -8, 0])).tolist()
    if not min(first, middle, last) > 0:
        return None
    earlier, exponent = math.log2(middle / first) / 8, math.log2(last / middle) / 8
    uncertainty = abs(exponent - earlier)
    if abs(exponent - round(exponent, 3)) < 1e-14:
        exponent = round(exponent, 3)
    if exponent > -1 - EXPONENT_TOLERANCE or uncertainty > _MAX_UNCERTAIN_SHARE * (-1 - exponent):
        raise InputError(
            "the rate of the kernel's long jumps cannot be found: the density of their length "
            f"falls off like |e|^{exponent + 0.0:.3g}. It must settle on a power of |e| clearly "
            "below −1, or fall faster; or give a finite `support`."
        )
    return PowerLaw(last / radius**exponent, exponent, radius, uncertainty)


def _error(panels: Piecewise, head: PowerLaw, tail: PowerLaw | None, scale: float) -> float:
    weights = np.diff(panels.edges) * np.minimum(panels.edges[1:], scale) ** 2
    total, error = weights @ panels.coefficients[:, 0, 0], weights @ surplus(panels.coefficients)
    inner = head.moment(2, np.array(0.0), np.array(head.radius))
    total, error = total + inner, error + inner * head.uncertainty / (head.exponent + 3) ** 2
    if tail:
        outer = scale**2 * tail.moment(0, np.array(tail.radius), np.array(np.inf))
        total, error = total + outer, error + outer * tail.uncertainty / (tail.exponent + 1) ** 2
    if error > _ACCEPTED_ERROR * total:
        warn_inaccurate(
            f"the kernel is resolved only to about {error / total:.0e} of its effect. Near 0 and "
            "far out it should approach a power of |e|. Give a singularity elsewhere, or a second "
            "power, as a kernel of its own, and add the two."
        )
    return float(error / total)
