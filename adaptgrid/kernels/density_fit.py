"""The fit of an integrable density of one variable, with errors weighted by its mass.

Panels are graded geometrically towards poles and into tails. The mass of each power-law end is
spread evenly over one last panel.
"""

import numpy as np

from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.panel_fit import ACCEPTED_ERROR, ErrorScale, fit_panels
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.power_law import ConstantPanel, pole_panels, tail_panel
from adaptgrid.kernels.sampling import FAR, ZeroDensityError, check_values, sample_density
from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.types import FloatArray

# The share of the mass in a tail that is cut off. A growing front amplifies the farthest jumps.
_NEGLIGIBLE = 1e-24

# A panel with less than this many times the whole mass is not held to full relative accuracy.
# So the error in its mass m is at most 10 tol √(m · mass), and these add up to about 1e-12.
_EASED_MASS = 100

# The round-off, as a share of the mass, of a formula that cancels, such as (1 − exp(−e)) / e.
_CANCELLATION = 1e-15

# Beyond so many panels a looser tolerance is taken, since every weight of a mesh visits them.
_MAX_PANELS = 20_000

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

# A first edge is dropped if another lies within this share of its distance from the pole or 0.
_CLEARANCE = 0.2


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
        tail_panel(density, end, mass)
        for end, side in ((start, low), (stop, high))
        if np.isinf(side) and abs(end) > FAR / 2
    ]
    scale = min(float(np.abs(bulk).max()), stop - start)
    anchors = np.union1d(anchors[(anchors > start) & (anchors < stop)], [start, stop])
    points = points[(points > start) & (points < stop)]
    line, mass = _fit(density, anchors, points, tails, scale, mass, signed=signed).normalised()
    if line.error > ACCEPTED_ERROR:
        warn_inaccurate(
            f"the kernel is resolved only to about {line.error:.0e} of its mass. Name its rough "
            "places in `breaks` and `singularities`, or cut off a tail or a singularity that is "
            "barely integrable."
        )
    return line, mass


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
    *,
    signed: bool,
) -> PiecewiseDensity:
    """Return the density, not yet normalised. Poles that the fit runs into become anchors."""

    def floor(low: FloatArray, high: FloatArray, size: FloatArray) -> FloatArray:
        share = _NEGLIGIBLE + _CANCELLATION * np.minimum(size / mass * scale, 1.0)
        return np.asarray(share * mass / (high - low))

    weights = ErrorScale(lambda low, high: _EASED_MASS * mass / (high - low), floor)
    for _ in range(_MAX_POLE_SEARCHES):
        exponents, poles = pole_panels(density, anchors, scale, mass)
        ends = poles + tails
        keep = np.array([edge for end in ends for edge in (end.low, end.high)])
        edges = _first_edges(np.union1d(anchors, keep), poles, scale)
        curve, gap = _with_constant_panels(density, ends, signed), scale * _RESOLUTION
        fit = fit_panels(curve, edges, points, weights, keep=keep, gap=gap, max_panels=_MAX_PANELS)
        suspects = fit.unresolved[fit.unresolved[:, 2] > _POLE_ERROR * mass]
        found = [e for low, high, _ in suspects for e in _peak(density, low, high, edges)]
        peaks = np.setdiff1d(found, anchors)
        if not len(peaks):
            break
        anchors = np.union1d(anchors, peaks)

    edges, coefficients, rough = fit.panels.edges, fit.panels.coefficients, fit.rough.copy()
    rough[[0, -1]] = np.abs(coefficients[:, 0, 0] * np.diff(edges))[[0, -1]] > _END_MASS * mass
    error = float(surplus(coefficients) @ np.diff(edges)) + sum(end.error for end in ends)
    return PiecewiseDensity(
        edges, np.ascontiguousarray(coefficients[:, :, 0]), rough, exponents, error, signed=signed
    )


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


def _peak(density: Density, low: float, high: float, edges: FloatArray) -> list[float]:
    """Return the floating-point number in or near a tiny panel where the density peaks, if any."""
    e = np.clip(np.linspace(2 * low - high, 2 * high - low, _POLE_POINTS), edges[0], edges[-1])
    top = e[np.nan_to_num(np.abs(density(e)), nan=np.inf, posinf=np.inf).argmax()]
    # The largest value at an end is only the flank of a peak farther on.
    return [float(top)] if e[0] < top < e[-1] else []
