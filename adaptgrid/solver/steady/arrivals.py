"""What no run of a given length can show: data that lie far away, and data that change late."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FORMULA_NOISE, HUGE, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.solver.steady.rates import (
    logarithmic_norm,
    sample_points,
    transport_rate,
    uniform_rates,
    unit_rate,
)

# Shell k lies from 2^k − 1 to 2^(k + 1) − 1 widths beyond a face. The last reaches 1e9 widths.
_SHELLS = 30

# The points in a shell: they find a feature of 1/1000 of its distance on a line.
_SHELL_POINTS = 2048

# Samples of an oscillation give its extremes and its mean to this share of its range.
_SAMPLING_SHARE = 0.1

# Differences between shells that fall by this factor are a tail, which shows in the domain too.
_FALLING = 0.8

# The watched box reaches past the farthest feature by this share of its distance.
_SPARE = 0.1

# ∂g/∂u is tested at these multiples of a typical |u|, to which far sources may take it.
_LEVELS = np.array([0.0, 0.1, -0.1, 0.3, -0.3, 1.0, -1.0, 3.0, -3.0, 30.0, -30.0, 1e3, -1e3])

#: The data are scanned at these multiples of the first run: a pulse is found if it lasts 1/1000 of
#: its time, and past 1e4 runs if it lasts 1/50.
SCANNED = np.append(np.geomspace(0.1, 1e4, 11_600), np.geomspace(1e4, 1e15, 1300)[1:])

# They have a limit if they are near their last values from this share of the scan's end on.
_CONVERGED_SHARE = 1e-3

# Their damping is the slope of g over this share of |u|.
_SECANT_SHARE = 1e-3

# The scan is made in so many parts, which bounds its memory.
_BATCHES = 50

# The points at which they are scanned.
_SCAN_POINTS = 128


@dataclass(frozen=True, eq=False)
class FarFeatures:
    """The features of the data on the whole space.

    Attributes:
        box: The domain, widened until the data beyond it bring nothing new.
        features: Where the data have their extremes in the added part.
        size: The largest |u0| in the box.
        source: The largest |g| there.
        damping: A rate at which the forcing makes any two solutions approach each other, or 0.
    """

    box: FloatArray
    features: FloatArray
    size: float
    source: float
    damping: float

    @classmethod
    def of(cls, model: Model, times: list[float], size: float) -> "FarFeatures | None":
        """Return them, or None if there are none outside the domain. `size` is a typical |u|."""
        box, features, inner = model.box.copy(), [model.features], [sample_points(model)]
        limits = np.where(model.boundary.open, [-np.inf, np.inf], model.box)
        for axis, side in np.argwhere(model.boundary.open).tolist():
            x = _shells(model.box, axis, side).clip(*limits.T)
            data = _data_by_shell(model, times, x, size)
            if count := _shells_with_features(data):
                width = (1 + _SPARE) * (2.0**count - 1) * np.ptp(model.box[axis])
                box[axis, side] += width if side else -width
                x, data = x[1 : count + 1], data[1 : count + 1]
                rows = np.hstack([data.argmin(axis=1), data.argmax(axis=1)])
                features.extend(np.take_along_axis(x, rows[:, :, None], axis=1))
                inner.extend(x[:, :: _SHELL_POINTS // _SCAN_POINTS])
        named = model.features.clip(*limits.T)
        reached = np.vstack([box.T, named + _SPARE * (named - named.clip(*model.box.T))])
        box = np.column_stack([reached.min(axis=0), reached.max(axis=0)])
        if np.array_equal(box, model.box):
            return None
        extremes = np.unique(np.vstack(features), axis=0)
        extremes = extremes[Region.bare(box).contains(extremes)]
        x = np.vstack([*inner, extremes])
        u = model.initial(x)
        source = max(float(np.abs(model.sources(t, x, u, 1.0)).max()) for t in times)
        return cls(box, extremes, float(np.abs(u).max()), source, _damping(model, times, x, size))

    def fading_time(self, error: float) -> float:
        """Return when the damping has brought u within `error` of its limit, everywhere."""
        distance = self.size + self.source / self.damping
        return float(np.log(max(distance / error, 1.0)) / self.damping)


def _shells(box: FloatArray, axis: int, side: int) -> FloatArray:
    """Return points in the domain and in each shell beyond one face, in shape (shells, n, d).

    Along the other axes each point lies within a random one of the shells so far, so that a strip
    along the axis keeps its share of them.
    """
    random, widths = np.random.default_rng(0), np.ptp(box, axis=1)
    shape = _SHELLS + 1, _SHELL_POINTS, len(box)
    shells = np.arange(-1, _SHELLS)[:, None]
    spread = 2.0 ** np.floor(random.random(shape) * (shells[:, :, None] + 2)) - 1 / 2
    x = box.mean(axis=1) + widths * spread * random.uniform(-1, 1, shape)
    shares = (np.arange(_SHELL_POINTS) + random.random(shape[:2])) / _SHELL_POINTS
    distances = 2.0**shells * (1 + shares) - 1
    distances[0] = shares[0] - 1
    x[:, :, axis] = box[axis, side] + (1 if side else -1) * widths[axis] * distances
    return np.asarray(x)


def _data_by_shell(model: Model, times: list[float], x: FloatArray, size: float) -> FloatArray:
    """Return u0, g and the coefficients, in shape (shells, n, columns), as far as u0 is defined."""
    # At u = 0 the faintest source shows, and at the other value a factor on u.
    data, level = [], np.tile(_test_values(model, 1, size), (_SHELL_POINTS, 1))
    for points in x:
        try:
            columns = [model.initial(points)]
        except (InputError, ArithmeticError):
            break
        for t in times:
            if model.forcing and not model.uniform:
                columns += [model.unchecked_forcing(t, points, u) for u in (0 * level, level)]
            if model.obstacle:
                columns.append(model.obstacle_data(t, points))
            columns += [source.unchecked(points, t) for _, source in _coefficients(model)]
        data.append(np.hstack(columns))
    return np.array(data)


def _shells_with_features(data: FloatArray) -> int:
    """Return the number of shells beyond which each column only repeats itself, fades or grows."""
    count = 0
    for column in np.moveaxis(data, 2, 0):
        values = column[np.logical_and.accumulate((np.abs(column) < HUGE).all(axis=1))]
        if len(values) < 3:
            continue
        summary = np.array([values.min(axis=1), values.max(axis=1), values.mean(axis=1)])
        changes, ranges = np.abs(np.diff(summary)).max(axis=0), summary[1] - summary[0]
        # Round-off grows with x, as in √(x² + 1) − x.
        noise = FORMULA_NOISE * 2.0 ** np.arange(len(changes)) * np.abs(summary).max(axis=0)[1:]
        noise = np.maximum(noise, FORMULA_NOISE * np.abs(summary[:, 0]).max())
        noise += _SAMPLING_SHARE * np.minimum(ranges[:-1], ranges[1:])
        new = (changes[1:] > noise[1:]) & (changes[1:] > _FALLING * changes[:-1])
        # Changes that go on to the last shell are growth. Only its onset is a feature, unless it
        # is in the domain already.
        growth = np.logical_and.accumulate(new[::-1])[::-1]
        new &= ~growth
        count = max(count, onset + 2 if (onset := int(growth.argmax())) else 0)
        count = max(count, int(np.flatnonzero(new).max(initial=-1)) + 1)
    return count


def _damping(model: Model, times: list[float], x: FloatArray, size: float) -> float:
    if not model.forcing or model.inputs:
        return 0.0
    rates = []
    for t in times:
        for level in _LEVELS:
            u = np.full((len(x), model.components), level * size)
            rates.append(logarithmic_norm(model.jacobian(t, x, u, model.sources(t, x, u, 1.0))))
    return max(-max(rates), 0.0)


@dataclass(frozen=True, eq=False)
class LateData:
    """The data from some time on, beside their last values.

    Attributes:
        effects: For each of `times`, how much u can still be moved by that difference.
        lasts: Whether some of such a change may stay in u for good, as in a conserved mass.
    """

    times: FloatArray
    effects: FloatArray
    lasts: bool

    @classmethod
    def of(cls, model: Model, size: float) -> "LateData":
        """Scan the forcing, the coefficients and the exterior's values, past `model.t_end`."""
        times, x = SCANNED * model.t_end, sample_points(model, _SCAN_POINTS)
        damping = -uniform_rates(model, times[-1], x, model.initial(x), _SECANT_SHARE * size).max()
        damping = max(damping, (transport_rate(model) or 1 / model.t_end) if model.given else 0.0)
        rates = np.zeros(len(times))  # Of the change in du/dt.
        if model.forcing and not is_unread(model.forcing.function, 0):
            u = np.vstack([model.initial(x), _test_values(model, len(x), size)])
            columns = np.hstack([u, np.full((len(u), model.input_columns), size)])
            rates += _differences(model.forcing, times, np.tile(x, (2, 1)), columns)
        for term, source in _coefficients(model):
            if not term.steady:
                rates += size * unit_rate(model, term) * _differences(source, times, x)
        if model.given and not is_unread(model.given.function, 0):
            rates += damping * _differences(model.given, times, _around(model))
        for side in model.boundary.robins:
            if not (side.steady and side.g.steady):
                last = side.scaled(times[-1], x, size)
                gaps = np.array([np.abs(side.scaled(t, x, size) - last).max() for t in times])
                rates += transport_rate(model) * gaps * (gaps > FORMULA_NOISE * np.abs(last).max())
        effects = np.cumsum((rates * np.gradient(times))[::-1])[::-1]
        if damping > 0:
            effects = np.minimum(effects, np.maximum.accumulate(rates[::-1])[::-1] / damping)
        if model.obstacle and not is_unread(model.obstacle.function, 0):
            gaps = _differences(model.obstacle, times, x)
            effects += np.maximum.accumulate(gaps[::-1])[::-1]
            damping = 0.0
        return cls(times, effects, not damping > 0)

    def settling_time(self, error: float) -> float:
        """Return when the effects have fallen to `error`, or 0 if the data have no limit."""
        time = float(self.times[self.effects > error].max(initial=0.0))
        return time if time < _CONVERGED_SHARE * self.times[-1] else 0.0


def _differences(
    function: Callback, times: FloatArray, x: FloatArray, u: FloatArray | None = None
) -> FloatArray:
    """Return for each time the largest difference from the last, unless that is round-off."""
    last = function.unchecked(x, times[-1], u)
    noise = FORMULA_NOISE * np.fmax.reduce(np.abs(last), axis=None, initial=0.0)
    batches = (function.at_times(x, batch, u) for batch in np.array_split(times, _BATCHES))
    gaps = np.concatenate([np.fmax.reduce(np.abs(own - last), axis=(1, 2)) for own in batches])
    return np.where(gaps > noise, np.minimum(gaps, HUGE), 0.0)


def _around(model: Model) -> FloatArray:
    """Return points outside the domain or its region, at distances from round-off to its width."""
    x, widths = scattered(model.box, _SCAN_POINTS), np.ptp(model.box, axis=1)
    points, shares = [x[~model.contains(x)]], np.geomspace(1e-9, 1.0, _SCAN_POINTS)
    for axis, side in np.argwhere(model.boundary.given).tolist():
        points.append(x.copy())
        points[-1][:, axis] = model.box[axis, side] + (1 if side else -1) * widths[axis] * shares
    return np.vstack(points)


def _test_values(model: Model, count: int, size: float) -> FloatArray:
    """Return values of u at which a factor of g is unlikely to vanish."""
    return scattered(np.tile([0.0, size], (model.components, 1)), count)


def _coefficients(model: Model) -> list[tuple[Drift | Diffusion, Callback]]:
    """Return the drifts and diffusions that are users' functions, with those."""
    terms = [term for term in model.terms if isinstance(term, Drift | Diffusion)]
    pairs = [(term, term.coefficient.source) for term in terms if not term.coefficient.derived]
    return [(term, source) for term, source in pairs if isinstance(source, Callback)]
