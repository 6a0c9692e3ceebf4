"""Data that oscillate for ever, under algebraic tails: a smooth window fades them to their mean.

No mesh holds the waves as far out as paths get. But the law of a long jump is smooth on the scale
of a wave, so it sees only their mean, and the error of a Gaussian window falls exponentially with
its width. This is the windowed Green function method's way to cut off an oscillatory integral.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model

# Data oscillate if they turn round this often. A mesh can follow fewer waves to its margin's end.
_MANY_TURNS = 60

# The samples that show it, evenly spread in the logarithm of the distance.
_SAMPLES = 20_000

# A window falls from 1 to 0 over this many deviations, with less than 1e-9 left at either end.
_DEVIATIONS = 12

# Its deviation is the first of these, in widths of the domain, for which the means agree.
_TRIED = 2.0 ** np.arange(-10, 8, 0.25)

# The data under a window are fitted by at most so many panels: more than a run could afford.
_FIT_PANELS = 400

# Each has the highest degree that a run uses.
_FIT_TERMS = 16

# Samples from beyond the window must have its mean, to within this many standard errors.
_STANDARD_ERRORS = 6


@dataclass(frozen=True, eq=False)
class WaveWindow:
    """Fades the data beyond one face of the domain.

    Attributes:
        sign: −1 below the domain, and 1 above it.
        points: With `weights`, a rule for the mean of the data.
        unseen: The chance of getting to its middle, times the height of the waves.
    """

    face: float
    sign: int
    deviation: float
    points: FloatArray
    weights: FloatArray
    unseen: float

    @classmethod
    def find(
        cls, data: Sampler, region: Region, side: int, error: float, widening: float
    ) -> "WaveWindow | None":
        """Return a window that causes about `error`, if the data on that side need and have one.

        It is wider than it has to be by the factor `widening`.
        """
        falloff, face, sign = region.margins[0][side], region.box[0, side], 2 * side - 1
        width = float(np.ptp(region.box))
        if falloff.reach <= width:
            return None

        def curve(distances: FloatArray) -> FloatArray:
            return data((face + sign * distances)[:, None])

        distances = np.geomspace(width / 2, falloff.reach, _SAMPLES)
        values = curve(distances)
        rises = np.diff(values, axis=0)
        rises = rises[np.abs(rises).max(axis=1) * falloff(distances[1:]) > error]
        if (rises[1:] * rises[:-1] < 0).any(axis=1).sum() < _MANY_TURNS:
            return None
        for deviation in width * _TRIED:
            found = _means(curve, falloff, deviation, error)
            if found is None:
                return None
            far = values[distances > max(_DEVIATIONS * deviation, distances[_SAMPLES // 2])]
            if len(far) < _MANY_TURNS:
                return None
            (_, _, means), chance = found, float(falloff(np.array(_DEVIATIONS * deviation / 2)))
            scatter = _STANDARD_ERRORS * far.std(axis=0) / np.sqrt(len(far)) + error / chance
            settled = np.ptp(means, axis=0).max() * chance <= error
            if settled and (np.abs(far.mean(axis=0) - means[0]) <= scatter).all():
                if (found := _means(curve, falloff, widening * deviation, error)) is None:
                    return None
                points, unseen = (
                    (face + sign * found[0])[:, None],
                    chance * np.ptp(far, axis=0).max(),
                )
                return cls(face, sign, widening * deviation, points, found[1], float(unseen))
        return None

    def faded(self, x: FloatArray) -> FloatArray:
        """Return the share of the mean at points (n, 1), in that shape."""
        z = self.sign * (x - self.face) / self.deviation - _DEVIATIONS / 2
        return np.where(z > -_DEVIATIONS / 2, ndtr(z), 0.0)


class WindowedModel(Model):
    """A problem whose initial values, exterior and sources fade to their means."""

    def __init__(self, model: Model, windows: Sequence[WaveWindow]) -> None:
        vars(self).update(vars(model))
        self._whole, self._windows = model, windows
        if given := model.given:
            self.given = Callback(self._faded_exterior(given), given.name, given.shape)

    def initial(self, x: FloatArray) -> FloatArray:
        return self._whole.initial(x) + self._change(self._whole.initial, x)

    def unchecked_forcing(
        self, t: float, x: FloatArray, u: FloatArray, inputs: FloatArray | None = None
    ) -> FloatArray:
        def source(y: FloatArray) -> FloatArray:
            at_zero = self._whole.unchecked_forcing(t, y, np.zeros((len(y), self.components)))
            return np.nan_to_num(at_zero, posinf=0.0, neginf=0.0)

        values = self._whole.unchecked_forcing(t, x, u, inputs)
        return values if self.uniform else values + self._change(source, x)

    def _faded_exterior(self, given: Callback) -> Callable[[float, FloatArray], FloatArray]:
        def exterior(t: float, x: FloatArray) -> FloatArray:
            points = np.reshape(x, (-1, 1))
            values = given(points, t) + self._change(lambda y: given(y, t), points)
            return values.reshape(*np.shape(x), *self.shape)

        return exterior

    def _change(self, function: Sampler, x: FloatArray) -> FloatArray:
        change = np.zeros((len(x), self.components))
        for window in self._windows:
            shares = window.faded(x)
            if len(rows := np.flatnonzero(shares)):
                mean = window.weights @ function(window.points)
                change[rows] += shares[rows] * (mean - function(x[rows]))
        return change


def _means(
    curve: Sampler, falloff: Falloff, deviation: float, error: float
) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """Return a rule for a Gaussian mean, and the means around centres two deviations apart."""
    end = (_DEVIATIONS + 2) * deviation
    allowed = error / float(falloff(np.array(end / 2)))
    fitter = Fitter(_FIT_TERMS, lambda low, *_: np.full(len(low), allowed), 0.0, _FIT_PANELS)
    fit, complete = fitter.fit(curve, np.linspace(end * 1e-9, end, 8), np.empty(0))
    if not complete:
        return None
    (z, gauss), halves = legendre.gauss(_FIT_TERMS), np.diff(fit.edges)[:, None] / 2
    distances = (fit.edges[:-1, None] + halves * (1 + z)).ravel()
    centres = _DEVIATIONS / 2 + np.array([[0.0], [0.3], [0.7], [1.3], [2.0]])
    weights = (halves * gauss).ravel() * np.exp(-((distances / deviation - centres) ** 2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    return distances, weights[0], weights @ curve(distances)
