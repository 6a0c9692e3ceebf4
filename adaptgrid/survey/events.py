"""Event location: the times at which a term, the forcing or the exterior changes abruptly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import HUGE, BoolArray, FloatArray, IntArray
from adaptgrid.problem.model import Model
from adaptgrid.survey.paths import UNLIKELY
from adaptgrid.survey.probes import drift_probes
from adaptgrid.survey.reach import box_at, outer_box
from adaptgrid.survey.time_scan import TimeScan, beside
from adaptgrid.survey.variation import TermVariation

# Each scan's numbers of times and of points: one finds brief events, the other narrow ones.
_SCANS = ((1024, 64), (64, 1024))

# Points far from the domain come on top of so many, and do not thin those in it.
_NEAR_POINTS = 1536

# The points on each face at which given values are watched.
_FACE_POINTS = 8

# Besides those, the given values are scanned in time at so many points.
_EXTERIOR_POINTS = 24

# Past this many, the data are taken to change all the time, and the steps are bounded instead.
_MOST_EVENTS = 192

# Each time that is marked as brief allows one more, up to so many.
_MOST_MARKED = 128

# Such a step spans at most this many of the scan's times, which its stages then resolve.
_TIMES_PER_STEP = 4

# The terms of the polynomials in time: as many as the steps of the highest order follow.
_TERMS = 16

# The search for a switch zooms in by this factor. It is small, since every time costs a call.
_SECTIONS = 8

# The round-off of a fit, as a share of the data: that of a formula, times the terms of the fit.
_NOISE_SHARE = 1e-11

# A piece is short below this share of a typical one, and no joined piece is longer by its inverse.
_SHORT_SHARE = 1 / 4

# From so many pieces that are not short, they would set the number of steps.
_MANY_PIECES = 8

# They are joined where one polynomial follows them to this share of their range, as at no kink.
_SMOOTH_SHARE = 1e-4

# An edge moves if the points that it passes jump at this many times more than any one of them does.
_MOVING_RATIO = 3

# A change between two times is a jump if it is this many times those before and after it together.
_JUMP_RATIO = 4


@dataclass(frozen=True, eq=False)
class Events:
    """Between the `times` the data are smooth, and a step up to `longest_step` misses nothing.

    Attributes:
        moving_edge: Whether an edge sweeps over some points. Their jumps are not among the times.
    """

    times: FloatArray
    longest_step: float
    moving_edge: bool = False


NO_EVENTS = Events(np.empty(0), np.inf)


@dataclass(frozen=True, eq=False)
class _Sources:
    """The sources at fixed points and values, times their `weights`, as a function of time."""

    model: Model
    x: FloatArray
    u: FloatArray
    inputs: FloatArray
    weights: FloatArray
    duration: float
    terms: TermVariation

    def __call__(self, times: FloatArray) -> FloatArray:
        sources = self.model.sources
        rows = [
            sources(t, self.x, self.u, self.duration, self.inputs) + self.terms(t, self.x)
            for t in times.tolist()
        ]
        if self.model.obstacle:
            obstacle = [self.model.obstacle_data(t, self.x) for t in times.tolist()]
            rows = list(np.add(rows, obstacle))
        return np.reshape(self.weights * np.reshape(rows, (-1, *self.u.shape)), (-1, self.u.size))

    def at(self, rows: IntArray) -> "_Sources":
        x, u, inputs, weights = (own[rows] for own in (self.x, self.u, self.inputs, self.weights))
        return replace(self, x=x, u=u, inputs=inputs, weights=weights)


@dataclass(frozen=True, eq=False)
class _IntegrandSamples:
    """The `of` of an input, times `factor`, at fixed points and values as a function of time."""

    model: Model
    x: FloatArray
    u: FloatArray
    function: Callback
    factor: float = 1.0

    def __call__(self, times: FloatArray) -> FloatArray:
        rows = np.array([self.function.unchecked(self.x, t, self.u).ravel() for t in times])
        return self.factor * np.where(np.abs(rows) < HUGE, rows, 0.0)

    def at(self, rows: IntArray) -> "_IntegrandSamples":
        return replace(self, x=self.x[rows], u=self.u[rows])


def find_events(
    model: Model,
    region: Region,
    marks: FloatArray,
    terms: TermVariation,
    size: float,
    duration: float,
    tol: float,
) -> Events:
    """Fit the sources over time to within `tol`, and return where the pieces meet.

    Args:
        marks: Times at which something brief may happen.
        size: A typical |u|.
        duration: The time over which the forcing accumulates.
    """
    if model.autonomous:
        return Events(model.events, model.t_end)
    x = _sample_points(model, region, max(count for _, count in _SCANS))
    marks = np.concatenate([marks[marks > 0], beside(model.events, model.t_end)])
    for scan in _scan_exterior(model, region, x):
        marks = np.append(marks, scan.marks(tol * min(scan.size / size, 1.0)))
    # Away from the initial values too, where a forcing such as s(t)·u may vanish.
    u = model.initial(x)
    u[::2] += size * kronecker(len(u[::2]), u.shape[1]) / 2
    inputs = size * kronecker(len(u), model.input_columns + 1)[:, 1:]
    sources = _Sources(model, x, u, inputs, _weights(model, region, x), duration, terms)
    unmarked = _reads_time(model.forcing) or _reads_time(model.obstacle)
    events = _scan(sources, region, marks, tol, unmarked)
    for function in filter(_reads_time, model.integrands):
        assert function
        integrand = _IntegrandSamples(model, x, u, function)
        largest = np.abs(integrand(np.linspace(0.0, model.t_end, _SCANS[1][0]))).max()
        own = _scan(replace(integrand, factor=size / (largest or size)), region, marks, tol, True)
        # An edge that moves under an integral leaves the forcing continuous.
        longest = min(events.longest_step, own.longest_step)
        events = replace(events, times=np.union1d(events.times, own.times), longest_step=longest)
    return events


def _reads_time(function: Callback | None) -> bool:
    return function is not None and not is_unread(function.function, 0)


def _scan_exterior(model: Model, region: Region, x: FloatArray) -> Iterator[TimeScan]:
    """Yield the course of each function of the exterior, on its sides and at some points x."""
    for axis, side, values in model.boundary.side_values:
        if values.function and not values.steady:
            face = _face_points(model, region, axis, side)
            values(0.0, face)  # The first call sets the shape.
            yield TimeScan.of(values.function, face, model.t_end)
    joined = any(model.boundary.given[axis, side] for axis, side, _ in model.boundary.side_values)
    if model.given and _reads_time(model.given) and not joined:
        outside, special = x[~model.is_free(x)], _special_points(model, region)
        x = np.vstack([outside[:: 1 + len(outside) // _EXTERIOR_POINTS], special])
        yield TimeScan.of(model.given, x[~model.is_free(x)], model.t_end)


def _scan(
    sources: _Sources | _IntegrandSamples,
    region: Region,
    marks: FloatArray,
    tol: float,
    unmarked: bool,
) -> Events:
    """Return the events. With `unmarked`, brief ones may lie elsewhere than at the `marks`."""
    model, x = sources.model, sources.x
    t_end, found, longest = model.t_end, [model.events], model.t_end

    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        largest: FloatArray = np.abs(values).max(axis=(1, 2))
        return tol + _NOISE_SHARE * largest

    limit = _MOST_EVENTS + len(model.events) + min(len(marks), _MOST_MARKED)
    fitter = Fitter(_TERMS, allowed, 4 * float(np.spacing(t_end)), limit, _SECTIONS)
    swept = _swept(sources, fitter, tol)
    rows, pieces = np.flatnonzero(~swept), np.empty(0)
    for times, count in _SCANS if len(rows) else ():
        # An odd stride takes both kinds of values.
        stride = max(min(len(rows), _NEAR_POINTS) // count - 1, 0) | 1
        chosen = np.union1d(
            rows[::stride], rows[rows >= len(x) - len(_special_points(model, region))]
        )
        even = scattered(np.array([[0.0, t_end]]), times if unmarked else _SCANS[-1][0])
        start = np.unique(np.concatenate([[0.0, t_end], *found]))
        pieces = np.union1d(start, pieces)
        fit, complete = fitter.fit(sources.at(chosen), pieces, np.append(even, marks))
        if not complete:  # A scan of more points would be incomplete too.
            found.append(marks)
            longest = _TIMES_PER_STEP * t_end / times
            break
        pieces = fitter.merge(fit, start)
        found.append(_stops(fitter, fit, pieces, start))
    return Events(np.unique(np.concatenate(found)), longest, bool(swept.any()))


def _stops(fitter: Fitter, fit: Piecewise, edges: FloatArray, keep: FloatArray) -> FloatArray:
    """Return those `edges` of a fit at which steps should end, besides those in `keep`.

    A smooth change such as a season takes many pieces of about one length, and no step can miss it.
    So those are joined at a far looser tolerance. A short piece stays, however faint its pulse.
    """
    lengths = np.diff(edges)
    ordered = np.sort(lengths)
    typical = ordered[np.searchsorted(np.cumsum(ordered), lengths.sum() / 2)]
    short = np.flatnonzero(lengths < _SHORT_SHARE * typical)
    if len(lengths) - len(short) < _MANY_PIECES:
        return edges

    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        loose = fitter.allowed(low, high, values) + _SMOOTH_SHARE * np.ptp(values, axis=1).max(1)
        return np.where(_SHORT_SHARE * (high - low) > typical, -1.0, loose)

    merged = Piecewise(edges, fitter.sample(fit, edges[:-1], edges[1:])[0])
    keep = np.concatenate([keep, edges[short], edges[short + 1]])
    return replace(fitter, allowed=allowed).merge(merged, keep)


def _swept(sources: _Sources | _IntegrandSamples, fitter: Fitter, tol: float) -> BoolArray:
    """Return the points over which an edge sweeps, each at a time of its own."""
    none = np.zeros(len(sources.x), dtype=bool)
    times = np.linspace(0.0, sources.model.t_end, 1 + min(times for times, _ in _SCANS))
    changes = np.abs(np.diff(sources(times), axis=0)).reshape(len(times) - 1, len(none), -1)
    changes = np.pad(changes.max(axis=2), ((1, 1), (0, 0)))
    jumps = changes[1:-1] > _JUMP_RATIO * (changes[:-2] + changes[2:]) + tol
    if jumps.any(axis=1).sum() <= _MOVING_RATIO * jumps.sum(axis=0).max():
        return none
    # A front that is merely steep does not count.
    interval, row = np.unravel_index((jumps * changes[1:-1]).argmax(), jumps.shape)
    low, high = times[interval : interval + 2, None]
    place = fitter.locate(sources.at(np.array([row])), low, high, changes[1 + interval, [row]] / 2)
    return none if np.isnan(place[0]) else np.asarray(jumps.any(axis=0))


def _sample_points(model: Model, region: Region, count: int) -> FloatArray:
    """Return `count` points in the domain, more wherever paths go, and `_special_points`."""
    near = model.box + np.diff(model.box) * [-1, 1]
    around = scattered(np.clip(outer_box(region), near[:, :1], near[:, 1:]), count // 2)
    far = [scattered(box, count // 2) for box in (box_at(region, UNLIKELY), outer_box(region))]
    far = [x[~Region.bare(near).contains(x)] for x in far]
    outside = [x[~region.contains(x)] for x in (around, *far, drift_probes(region, 2 * count))]
    return np.concatenate([scattered(model.box, count), *outside, _special_points(model, region)])


def _weights(model: Model, region: Region, x: FloatArray) -> FloatArray:
    """Return the root of the chance of getting to each point, which leaves room for growth."""
    if not model.boundary.open.all():
        return np.ones((len(x), 1))
    weights = [region.weight(axis, y, y) for axis, y in enumerate(x.T)]
    return np.asarray(np.sqrt(np.min(weights, axis=0)))[:, None]


def _special_points(model: Model, region: Region) -> FloatArray:
    """Return the features, and points on each face with given values."""
    faces = np.argwhere(model.boundary.given).tolist()
    return np.concatenate([model.features, *(_face_points(model, region, *face) for face in faces)])


def _face_points(model: Model, region: Region, axis: int, side: int) -> FloatArray:
    """Return points on a face. Where u is given they lie just outside, however thin the margin."""
    x = scattered(model.box, 1 if model.dim == 1 else _FACE_POINTS)
    gap = region.gap(axis) if model.boundary.given[axis, side] else 0.0
    x[:, axis] = model.box[axis, side] + (2 * side - 1) * gap
    return x
