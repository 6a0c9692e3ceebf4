"""How the forcing carries information: its linearisation in the inputs, read as drift and jumps."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.linalg.newton import pointwise_jacobian
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import HUGE, FloatArray
from adaptgrid.problem.inputs import Convolution, Gradient, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps, LevyTriplet, parts_triplet
from adaptgrid.survey.time_scan import beside

# The points at which the forcing is sampled. On a line, slopes are taken across their spacing.
_SAMPLES = 128

# Its course in time is scanned at every so many of those points.
_SCAN_STRIDE = 8

# The times of that scan: as many as the search for pulses of the forcing has.
_SCAN_TIMES = 1024

# The derivatives are sampled near the initial values, and u moves on: they may grow by this factor.
_SAFETY = 1.5

# u is tried at these multiples of its initial values, and of what the forcing adds to them.
_STATES = (0.5, 1.0)


class ForcingTransport:
    """Bounds on the derivatives of the forcing by each of its inputs."""

    def __init__(self, model: Model) -> None:
        self._model, self._x = model, scattered(model.box, _SAMPLES)
        u = model.initial(self._x)
        added = model.sources(0.0, self._x, u, min(model.t_end, 1.0))
        states = [share * state for state in (u, u + added) for share in _STATES]
        times = self._strongest_times(states[-1])
        samples = [self._derivatives(t, state) for t in times for state in states]
        self._gains = [_SAFETY * np.max(own, axis=0) for own in zip(*samples, strict=True)]

    @property
    def speed(self) -> float:
        """The largest |∂g/∂∇u| along any axis."""
        pairs = zip(self._model.inputs, self._gains, strict=True)
        return float(sum(gains.max() for entry, gains in pairs if isinstance(entry, Gradient)))

    def triplet(self, axis: int, sign: int, times: FloatArray, x: FloatArray) -> LevyTriplet:
        """Return the drift and jumps that carry information at least as far as the inputs do."""
        total, model = LevyTriplet(), self._model
        for entry, gains in zip(model.inputs, self._gains, strict=True):
            if isinstance(entry, Gradient):
                total += LevyTriplet(drift=float(gains.reshape(-1, model.dim)[:, axis].max()))
            elif isinstance(entry, JumpIntegral):
                weight = Callback(entry.weight, "weight", ())
                for term in (term for term in model.terms if isinstance(term, Jumps)):
                    gain = gains.max() * np.abs(weight(term.marks[0])).max()
                    total += _forward(term.triplet(axis, sign, times, x), gain)
            elif isinstance(entry, Convolution) and (parts := jump_measure(entry).parts):
                # No gain at the start need not mean none later.
                jumps = parts_triplet(parts, axis, sign)
                total += _forward(jumps, max(gains.max(), 1 / (times[-1] * jumps.rates.sum())))
        return total

    def _strongest_times(self, u: FloatArray) -> FloatArray:
        """Return the ends of the run, and when g depends the most on each column of the inputs."""
        model, x, u = self._model, self._x[::_SCAN_STRIDE], u[::_SCAN_STRIDE]
        callbacks = filter(None, (model.forcing, *model.integrands))
        if not model.forcing or all(is_unread(callback.function, 0) for callback in callbacks):
            return np.zeros(1)
        # No input, and then each column in turn, all in one call.
        units = np.eye(1 + model.input_columns)[:, 1:] * (np.abs(u).max() or 1.0)
        inputs, stacked = np.repeat(units, len(x), axis=0), (len(units), 1)
        all_x, all_u = np.tile(x, stacked), np.tile(u + units.max() / np.pi, stacked)
        even = scattered(np.array([[0.0, model.t_end]]), _SCAN_TIMES)
        times = np.union1d(even, beside(model.events, model.t_end))
        g = model.forcing.at_times(all_x, times, np.hstack([all_u, inputs]))
        g = g.reshape(len(times), len(units), -1)
        own = [f.at_times(x, times, u).reshape(len(times), 1, -1) for f in model.integrands if f]
        with np.errstate(all="ignore"):
            sizes = [np.abs(rows) for rows in (g[:, 1:] - g[:, :1], *own)]
        strengths = np.hstack([np.where(rows < HUGE, rows, 0.0).max(axis=2) for rows in sizes])
        return np.union1d([0.0, model.t_end], times[strengths.argmax(axis=0)])

    def _derivatives(self, t: float, u: FloatArray) -> list[FloatArray]:
        """Return for each input the largest derivative of g by each of its columns, through u."""
        model, x = self._model, self._x
        values, inner = [], []
        for entry, integrand, shape in zip(
            model.inputs, model.integrands, model.input_shapes, strict=True
        ):
            value, slope = np.zeros((len(x), math.prod(shape))), 1.0
            if isinstance(entry, Gradient):
                value = self._slopes()
            elif isinstance(entry, Convolution):
                value = integrand.unchecked(x, t, u) if integrand else u
                slope = _steepest(integrand, t, x, u) if integrand else 1.0
            elif isinstance(entry, JumpIntegral) and (of := model.jump_integrands.get(entry)):
                changes = u - u[::-1]
                slopes = pointwise_jacobian(of.unchecked, changes, of(changes))
                slope = max(float(np.abs(slopes).max()), 1.0)
            values.append(value)
            inner.append(slope)
        inputs = np.hstack(values)
        g = model.unchecked_forcing(t, x, u, inputs)
        outer = np.abs(model.input_jacobian(t, x, u, g, inputs)).max(axis=(0, 1))
        parts = np.split(outer, np.cumsum([value.shape[1] for value in values])[:-1])
        return [slope * part for slope, part in zip(inner, parts, strict=True)]

    def _slopes(self) -> FloatArray:
        """Return the gradient of the initial values by differences, in shape (n, q · d)."""
        model, x = self._model, self._x
        low, high = model.box.T
        slopes = []
        for axis, step in enumerate(np.diag(high - low) / _SAMPLES):
            before, after = np.maximum(x - step, low), np.minimum(x + step, high)
            rise = model.initial(after) - model.initial(before)
            slopes.append(rise / (after - before)[:, [axis]])
        return np.stack(slopes, axis=2).reshape(len(x), -1)


def gradient_jacobian(
    model: Model, t: float, x: FloatArray, u: FloatArray, inputs: FloatArray
) -> FloatArray:
    """Return ∂g/∂∇u, of shape (n, q, q · d)."""
    by_input = model.input_jacobian(t, x, u, model.unchecked_forcing(t, x, u, inputs), inputs)
    total, start = np.zeros((*u.shape, u.shape[1] * model.dim)), 0
    for entry, shape in zip(model.inputs, model.input_shapes, strict=True):
        if isinstance(entry, Gradient):
            total += by_input[:, :, start : start + math.prod(shape)]
        start += math.prod(shape)
    return total


def _steepest(integrand: Callback, t: float, x: FloatArray, u: FloatArray) -> float:
    value = integrand.unchecked(x, t, u)
    jacobian = pointwise_jacobian(lambda moved: integrand.unchecked(x, t, moved), u, value)
    return float(np.abs(jacobian).max())


def _forward(jumps: LevyTriplet, gain: float) -> LevyTriplet:
    """Return the jumps that go forward, `gain` times as often: the others need not cancel them."""
    return replace(jumps, rates=gain * jumps.rates * (jumps.offsets > 0))
