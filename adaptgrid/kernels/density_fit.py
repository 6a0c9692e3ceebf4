"""Adaptive piecewise Legendre interpolation of a density of one variable, by bisection.

Panels are graded geometrically towards poles and into tails.
"""

import numpy as np

from adaptgrid.kernels.extrapolation import ConstantPanel, Density, poles, tail
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity
from adaptgrid.kernels.sampling import FAR, ZeroDensityError, check_values, sample_density
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.fitting import Curve, Fitter, surplus
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray

# The share of the mass in a tail that is cut off. A growing front amplifies the farthest jumps.
_NEGLIGIBLE = 1e-24

# The next tolerance is for a formula that is too noisy to meet the last on `_MAX_PANELS` panels.
_TOLERANCES, _MAX_PANELS = (1e-12, 1e-9, 1e-6), 20_000

# A larger relative L¹ error gets a warning.
_ACCEPTED_ERROR = 1e-6

# The fit starts again at most this often with poles that it has found by itself.
_MAX_POLE_SEARCHES = 16

# A panel that cannot be split hides a pole if its error is above this share of the mass.
_POLE_ERROR = 1e-13

# So many points cover every floating-point number in and beside such a panel.
_POLE_POINTS = 16_385

# The smallest distance that is resolved, as a share of the scale: well below a pole's last panel.
_RESOLUTION = 2.0**-75

# The support ends with a jump if its last panel has more than this share of the mass.
_END_MASS = 1e-14

# A cut farther than this share of a panel's width from its middle is near an end.
_NEAR_END = 0.4

# A first edge is dropped if another lies within this share of its distance from the pole or 0.
_CLEARANCE = 0.2

# Each side of an edge may use its whole tolerance, so only this many times more shows a break.
_ROUGH_EXCESS = 30


class BisectingFitter(Fitter):
    """A panel with a jump near its end is halved as well.

    Round-off makes staircases of thousands of jumps, which would otherwise come off one by one.
    """

    def _cuts(
        self, curve: Curve, low: FloatArray, high: FloatArray, allowed: FloatArray
    ) -> FloatArray:
        cuts, middles = super()._cuts(curve, low, high, allowed), low + (high - low) / 2
        lopsided = (np.abs(cuts - middles) > _NEAR_END * (high - low)) & self.clear(
            middles, low, high
        )
        return np.append(cuts, middles[lopsided])


def fit_density(
    density: Density, low: float, high: float, hints: FloatArray, *, signed: bool = False
) -> tuple[PiecewiseDensity, float]:
    """Return the law of a jump and the total mass of `density` on [low, high].

    `hints` are places where the density may be rough or concentrated. A `signed` density may be
    negative, and its mass is that of its absolute value.
    """
    anchors = np.unique(np.concatenate([[low, 0.0, high], hints]))
    anchors = anchors[np.isfinite(anchors) & (anchors >= low) & (anchors <= high)]
    density, points, values = sample_density(density, low, high, anchors, signed=signed)
    shares = values * np.gradient(points)
    mass = float(shares.sum())
    if mass == 0:
        raise ZeroDensityError(
            "the kernel is zero wherever it was sampled. If it is very narrow, give a tighter "
            "`support`, or name its place in `breaks`."
        )
    below, above = np.cumsum(shares), np.cumsum(shares[::-1])[::-1]
    bulk = points[np.searchsorted(below, [0.1 * mass, 0.9 * mass])]
    significant = np.flatnonzero(np.minimum(below, above) > _NEGLIGIBLE * mass)
    grid = np.union1d(points, anchors)
    start = _end(grid[grid < points[significant[0]]][::-1], points[significant[0]], anchors)
    stop = _end(grid[grid > points[significant[-1]]], points[significant[-1]], anchors)
    tails = [
        tail(density, end, mass)
        for end, side in ((start, low), (stop, high))
        if np.isinf(side) and abs(end) > FAR / 2
    ]
    scale = min(float(np.abs(bulk).max()), stop - start)
    anchors = np.union1d(anchors[(anchors > start) & (anchors < stop)], [start, stop])
    points = points[(points > start) & (points < stop)]
    for tolerance in _TOLERANCES:
        line = _fit(density, anchors, points, tails, scale, mass, tolerance, signed)
        if line is not None:
            line, mass = line.normalised()
            if line.error > _ACCEPTED_ERROR:
                warn_inaccurate(
                    f"the kernel is resolved only to about {line.error:.0e} of its mass. Name "
                    "its rough places in `breaks` and `singularities`, or cut off a tail or a "
                    "singularity that is barely integrable."
                )
            return line, mass
    raise InputError(
        f"the kernel is too noisy or too wiggly to resolve on {_MAX_PANELS:,} panels. Smooth it, "
        "or tabulate it and use Kernel.from_table."
    )


def _end(beyond: FloatArray, last: float, anchors: FloatArray) -> float:
    """Return where to cut the support, from the last sample with mass and the points beyond it."""
    if not len(beyond):
        return float(last)
    # Samples crowd around an anchor, and a cut among them would leave a sliver.
    nearest = anchors[np.abs(anchors - beyond[0]).argmin()]
    return float(
        nearest if abs(nearest - beyond[0]) < 1e-12 * max(abs(nearest), 1e-6) else beyond[0]
    )


def _fit(
    density: Density,
    anchors: FloatArray,
    points: FloatArray,
    tails: list[ConstantPanel],
    scale: float,
    mass: float,
    tolerance: float,
    signed: bool,
) -> PiecewiseDensity | None:
    """Return the unnormalised line, or None if `tolerance` takes too many panels."""

    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        # Between absolute and relative accuracy, so that thin tails keep their shape.
        even, size = mass / (high - low), np.abs(values).max(axis=(1, 2))
        level = np.maximum(np.sqrt(size) * np.sqrt(even), size / 10)
        # Round-off is not worth following: that of the offsets, and that of a formula which
        # cancels, such as (1 − exp(−e)) / e, on panels that hold next to no mass.
        roundoff = np.ptp(values, axis=(1, 2)) * (np.spacing(np.maximum(-low, high)) / (high - low))
        noise = 1e-15 * even * np.minimum(size / mass * scale, 1.0)
        return np.asarray(tolerance * level + _NEGLIGIBLE * even + roundoff + noise)

    fitter = BisectingFitter(TERMS, allowed, scale * _RESOLUTION, _MAX_PANELS)
    for _ in range(_MAX_POLE_SEARCHES):
        exponents, panels = poles(density, anchors, scale, mass)
        curve = _with_constant_panels(density, panels + tails, signed)
        keep = np.array([end for panel in panels + tails for end in (panel.low, panel.high)])
        edges = _first_edges(np.union1d(anchors, keep), panels, scale)
        fit, complete = fitter.fit(curve, edges, points)
        errors = surplus(fit.coefficients) * np.diff(fit.edges)
        unresolved = ~fitter.divisible(fit.edges[:-1], fit.edges[1:]) & (
            errors > _POLE_ERROR * mass
        )
        found = [
            e for i in np.flatnonzero(unresolved).tolist() for e in _peak(density, fit.edges, i)
        ]
        peaks = np.setdiff1d(found, anchors)
        if not len(peaks) or not complete:
            break
        anchors = np.union1d(anchors, peaks)
    if not complete:
        return None

    edges = fitter.merge(fit, keep)
    coefficients, _ = fitter.sample(curve, edges[:-1], edges[1:])
    rough = np.pad(rough_edges(fitter, Piecewise(edges, coefficients)), 1)
    rough[[0, -1]] = np.abs(coefficients[:, 0, 0] * np.diff(edges))[[0, -1]] > _END_MASS * mass
    error = float(surplus(coefficients) @ np.diff(edges))
    error += sum(panel.error for panel in panels + tails)
    return PiecewiseDensity(
        edges, np.ascontiguousarray(coefficients[:, :, 0]), rough, exponents, error, signed=signed
    )


def rough_edges(fitter: Fitter, fit: Piecewise) -> BoolArray:
    """Return at which inner edges a panel across the edge would not resolve the fit."""
    if len(fit.edges) == 2:
        return np.empty(0, bool)
    half = np.minimum(np.diff(fit.edges)[1:], np.diff(fit.edges)[:-1]) / 2
    low, high = fit.edges[1:-1] - half, fit.edges[1:-1] + half
    across, values = fitter.sample(fit, low, high)
    return surplus(across) > _ROUGH_EXCESS * fitter.allowed(low, high, values)


def _with_constant_panels(density: Density, panels: list[ConstantPanel], signed: bool) -> Density:
    def curve(e: FloatArray) -> FloatArray:
        values = density(e)
        for panel in panels:
            values[(e >= panel.low) & (e <= panel.high)] = panel.mass / (panel.high - panel.low)
        # The search for a jump ends on the very place of a pole that was not given as a hint.
        undefined = np.flatnonzero(~np.isfinite(values))
        if len(undefined):
            values[undefined] = density(np.nextafter(e[undefined], np.inf))
        check_values(e, values, signed=signed)
        return values[:, None]

    return curve


def _first_edges(anchors: FloatArray, panels: list[ConstantPanel], scale: float) -> FloatArray:
    """Return the anchors, and edges that double their distance from each pole and from 0."""
    doubling = 2.0 ** np.arange(1, 200)
    progressions = [(0.0, scale * doubling), (0.0, -scale * doubling)]
    for panel in panels:
        steps = (panel.high - panel.low) * doubling
        progressions += [(panel.low, steps[steps < scale]), (panel.high, -steps[steps < scale])]
    edges = anchors
    for origin, steps in progressions:
        cuts = origin + steps
        clearance = np.abs(cuts[:, None] - edges).min(axis=1) / np.abs(steps)
        edges = np.union1d(
            edges, cuts[(cuts > edges[0]) & (cuts < edges[-1]) & (clearance > _CLEARANCE)]
        )
    return edges


def _peak(density: Density, edges: FloatArray, panel: int) -> list[float]:
    """Return the floating-point number in or near a tiny panel where the density peaks, if any."""
    low, high = edges[panel], edges[panel + 1]
    e = np.clip(np.linspace(2 * low - high, 2 * high - low, _POLE_POINTS), edges[0], edges[-1])
    top = e[np.nan_to_num(np.abs(density(e)), nan=np.inf, posinf=np.inf).argmax()]
    # The largest value at an end is only the flank of a peak farther on.
    return [float(top)] if e[0] < top < e[-1] else []
