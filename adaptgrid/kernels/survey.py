"""Turn any density of one variable into a `Line`: find its scale, tails, breaks and poles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptgrid.core.errors import InputError, warn_inaccurate
from adaptgrid.core.fitting import Fitter, surplus
from adaptgrid.core.piecewise import Piecewise
from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.line import TERMS, Line

Density = Callable[[FloatArray], FloatArray]

_FAR = 1e30
_NEGLIGIBLE = 1e-24  # tail mass; so small because a growing front amplifies the farthest jumps
_MAX_PANELS = 20_000
_MAX_POLES = 16


@dataclass(frozen=True)
class _Lump:
    """A panel that holds a known mass evenly, where the density cannot be followed further."""

    low: float
    high: float
    mass: float


def survey(density: Density, low: float, high: float, hints: FloatArray) -> tuple[Line, float]:
    """Return the law of a jump and the total mass of `density` on [low, high].

    `hints` are places where the density may be rough or concentrated.
    """
    anchors = np.unique(np.concatenate([[low, 0.0, high], hints]))
    anchors = anchors[np.isfinite(anchors) & (anchors >= low) & (anchors <= high)]
    probes, values = _probe(density, low, high, anchors)
    shares = values * np.gradient(probes)
    mass = float(shares.sum())
    if mass == 0:
        raise InputError(
            "the kernel is zero wherever it was sampled. If it is very narrow, give a tighter "
            "`support`, or name its place in `breaks`."
        )
    below, above = np.cumsum(shares), np.cumsum(shares[::-1])[::-1]
    core = probes[np.searchsorted(below, [0.1 * mass, 0.9 * mass])]
    alive = np.flatnonzero(np.minimum(below, above) > _NEGLIGIBLE * mass)
    marks = np.union1d(probes, anchors)
    start = _end(marks[marks < probes[alive[0]]][::-1], probes[alive[0]], anchors)
    stop = _end(marks[marks > probes[alive[-1]]], probes[alive[-1]], anchors)
    tails = [
        _tail(density, end)
        for end, side in ((start, low), (stop, high))
        if np.isinf(side) and abs(end) > _FAR / 2
    ]
    scale = min(float(np.abs(core).max()), stop - start)
    anchors = np.union1d(anchors[(anchors > start) & (anchors < stop)], [start, stop])
    probes = probes[(probes > start) & (probes < stop)]
    for tolerance in (1e-12, 1e-9, 1e-6):
        line = _fit(density, anchors, probes, tails, scale, mass, tolerance)
        if line is not None:
            line, mass = line.normalised()
            if line.error > 1e-6:
                warn_inaccurate(
                    f"the kernel is resolved only to about {line.error:.0e} of its mass. Name "
                    "its rough places in `breaks` and `singularities`."
                )
            return line, mass
    raise InputError(
        f"the kernel is too noisy or too wiggly to resolve on {_MAX_PANELS:,} panels. Smooth it, "
        "or tabulate it and use Kernel.from_table."
    )


def check_values(e: FloatArray, values: FloatArray, name: str = "e") -> None:
    """Refuse values that no jump kernel can have. `e` has a row for each value."""
    wrong = ~np.isfinite(values) | (values < -1e-14 * np.nanmax(values, initial=0.0))
    if not wrong.any():
        return
    at = np.nanargmin(values) if np.isfinite(values).all() else wrong.argmax()
    place = ", ".join(f"{coordinate:.6g}" for coordinate in np.atleast_1d(e[at]))
    if np.isfinite(values[at]):
        raise InputError(
            f"the kernel is negative at {name} = {place} (value {values[at]:.3g}). A jump kernel "
            "must be nonnegative; clip `density`, or narrow `support`."
        )
    raise InputError(
        f"the kernel is not finite at {name} = {place} (value {values[at]}). `density` must be "
        "finite on all of `support`, but for isolated `singularities`."
    )


def _probe(
    density: Density, low: float, high: float, anchors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Sample the density on every scale around each anchor, but never at an anchor."""
    fine = np.geomspace(1.001e-6, 1.001e6, 12_001)
    coarse = np.geomspace(1.002 / _FAR, 1.002 * _FAR, 1_401)
    around = np.concatenate([-coarse, coarse])[:: 1 + len(anchors) // 16]
    pieces = [fine, -fine, (anchors[:, None] + around).ravel()]
    if np.isfinite(high - low):
        pieces.append(low + (high - low) * (np.arange(4096) + 1 / np.pi) / 4096)
    probes = np.setdiff1d(np.concatenate(pieces), anchors)
    probes = probes[(probes > low) & (probes < high)]
    values = density(probes)
    # Formulas such as exp(e) / (1 + exp(e))² overflow far out, long after they have died away.
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite):
        weight = np.abs(values[finite] * (probes[finite] / _FAR))
        for end, beyond in ((0, slice(finite[0])), (-1, slice(finite[-1] + 1, None))):
            if np.isinf((low, high)[end]) and weight[end] < _NEGLIGIBLE * weight.max():
                values[beyond] = 0.0
    check_values(probes, values)
    return probes, np.maximum(values, 0.0)


def _end(beyond: FloatArray, last: float, anchors: FloatArray) -> float:
    """Return where to cut the support, from the last live probe and the marks beyond it."""
    if not len(beyond):
        return float(last)
    # Probes crowd around an anchor, and a cut among them would leave a sliver.
    nearest = anchors[np.abs(anchors - beyond[0]).argmin()]
    return float(
        nearest if abs(nearest - beyond[0]) < 1e-12 * max(abs(nearest), 1e-6) else beyond[0]
    )


def _tail(density: Density, end: float) -> _Lump:
    """Return the mass beyond `end`, where the density follows a power law."""
    inner, outer = density(np.array([end / 2, end]))
    power = np.log2(inner / outer) if inner > 0 and outer > 0 else np.inf
    if power < 1.001:
        raise InputError(
            f"the kernel is not integrable: it falls off like |e|^{0.0 - power:.3g} towards "
            f"{np.copysign(np.inf, end)}. `density` must fall faster than 1/|e|; or give a "
            "finite `support`."
        )
    return _Lump(min(end, 2 * end), max(end, 2 * end), float(outer * abs(end) / (power - 1)))


def _poles(
    density: Density, anchors: FloatArray, scale: float
) -> tuple[dict[float, float], list[_Lump]]:
    """Return the anchors at which the density blows up, and the mass right beside each."""
    at = np.concatenate([anchors[:-1], anchors[1:]])
    side = np.repeat([1.0, -1.0], len(anchors) - 1)
    least = np.maximum(scale * 2.0**-60, 2.0**12 * np.spacing(np.abs(at)))
    step = side * 2.0 ** np.round(np.log2(least))
    near, far = density(np.concatenate([at + step, at + 2 * step])).reshape(2, -1)
    with np.errstate(all="ignore"):
        powers = np.log2(far / near)
    poles: dict[float, float] = {}
    lumps = []
    for i in np.flatnonzero((powers < -1e-3) & (far > 0)):
        if powers[i] < -0.9995:
            raise InputError(
                f"the kernel is not integrable: it grows like |e − {at[i]:.6g}|^{powers[i]:.3g}. "
                "`density` may have singularities only with an exponent above −1."
            )
        place = float(at[i])
        poles[place] = min(poles.get(place, 0.0), float(powers[i]))
        ends = sorted((place, place + step[i]))
        lumps.append(_Lump(ends[0], ends[1], near[i] * abs(step[i]) / (1 + powers[i])))
    return poles, lumps


def _fit(
    density: Density,
    anchors: FloatArray,
    probes: FloatArray,
    tails: list[_Lump],
    scale: float,
    mass: float,
    tolerance: float,
) -> Line | None:
    """Return the unnormalised line, or None if `tolerance` takes too many panels."""

    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        # Between absolute and relative accuracy, so that thin tails keep their shape.
        even, size = mass / (high - low), np.abs(values).max(axis=(1, 2))
        scale = np.maximum(np.sqrt(size * even), size / 10)
        return np.asarray(tolerance * scale + _NEGLIGIBLE * even)

    fitter = Fitter(TERMS, allowed, scale * 2.0**-75, _MAX_PANELS)
    for _ in range(_MAX_POLES):
        poles, lumps = _poles(density, anchors, scale)
        curve = _with_lumps(density, lumps + tails)
        keep = np.array([end for lump in lumps + tails for end in (lump.low, lump.high)])
        edges = _first_edges(np.union1d(anchors, keep), lumps, scale)
        fit, complete = fitter.fit(curve, edges, probes)
        errors = surplus(fit.coefficients) * np.diff(fit.edges)
        stuck = ~fitter.divisible(fit.edges[:-1], fit.edges[1:]) & (errors > 1e-13 * mass)
        found = [_peak(density, fit.edges, i) for i in np.flatnonzero(stuck).tolist()]
        peaks = np.setdiff1d(found, anchors)
        if not len(peaks) or not complete:
            break
        anchors = np.union1d(anchors, peaks)
    if not complete:
        return None

    edges = fitter.merge(fit, keep)
    coefficients, _ = fitter.sample(curve, edges[:-1], edges[1:])
    half = np.minimum(np.diff(edges)[1:], np.diff(edges)[:-1]) / 2
    rough = np.ones(len(edges), dtype=bool)
    rough[[0, -1]] = (coefficients[:, 0, 0] * np.diff(edges))[[0, -1]] > 1e-14 * mass
    if len(half):
        low, high = edges[1:-1] - half, edges[1:-1] + half
        across, values = fitter.sample(Piecewise(edges, coefficients), low, high)
        rough[1:-1] = surplus(across) > 30 * allowed(low, high, values)
    error = float(surplus(coefficients) @ np.diff(edges))
    return Line(edges, np.ascontiguousarray(coefficients[:, :, 0]), rough, poles, error)


def _with_lumps(density: Density, lumps: list[_Lump]) -> Density:
    def curve(e: FloatArray) -> FloatArray:
        values = density(e)
        for lump in lumps:
            values[(e >= lump.low) & (e <= lump.high)] = lump.mass / (lump.high - lump.low)
        # The search for a jump ends on the very place of a pole that nobody has named.
        lost = np.flatnonzero(~np.isfinite(values))
        if len(lost):
            values[lost] = density(np.nextafter(e[lost], np.inf))
        check_values(e, values)
        return values[:, None]

    return curve


def _first_edges(anchors: FloatArray, lumps: list[_Lump], scale: float) -> FloatArray:
    """Return the anchors, and edges that double their distance from each pole and from 0."""
    doubling = 2.0 ** np.arange(1, 200)
    ladders = [(0.0, scale * doubling), (0.0, -scale * doubling)]
    for lump in lumps:
        steps = (lump.high - lump.low) * doubling
        ladders += [(lump.low, steps[steps < scale]), (lump.high, -steps[steps < scale])]
    edges = anchors
    for foot, steps in ladders:
        cuts = foot + steps
        clearance = np.abs(cuts[:, None] - edges).min(axis=1) / np.abs(steps)
        edges = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1]) & (clearance > 0.2)])
    return edges


def _peak(density: Density, edges: FloatArray, panel: int) -> float:
    """Return the floating-point number in or near a tiny panel where the density is largest."""
    low, high = edges[panel], edges[panel + 1]
    e = np.clip(np.linspace(2 * low - high, 2 * high - low, 16_385), edges[0], edges[-1])
    return float(e[np.nan_to_num(density(e), nan=np.inf).argmax()])
