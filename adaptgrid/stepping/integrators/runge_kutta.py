"""One step of an explicit Runge–Kutta method, from its Butcher tableau."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import inside_step

#: du/dt as a function of t and u.
Slope: TypeAlias = Callable[[float, FloatArray], FloatArray]


class Stages(NamedTuple):
    """The outcome of a step.

    Attributes:
        values: At its end.
        errors: Their difference from each embedded result, along the first axis.
        slopes: At each stage, along the first axis.
    """

    values: FloatArray
    errors: FloatArray
    slopes: FloatArray


class Tableau:
    """An explicit method of some `order`.

    Args:
        rows: The weights of the slopes in each stage after the first, and then in the result.
        errors: Those in each error estimate. With one weight more than the result has, the slope at
            the result is the last stage, and can serve as the first of the next step.
    """

    def __init__(
        self, order: int, rows: Sequence[Sequence[float]], errors: Sequence[Sequence[float]] = ()
    ) -> None:
        self.order, self.rows = order, [np.array(row, float) for row in rows]
        self._errors = np.array(errors, float) if errors else np.empty((0, len(rows)))
        self._nodes = np.array([0.0, *map(sum, rows)])

    def step(
        self, slope: Slope, start: float, u: FloatArray, end: float, first: FloatArray | None = None
    ) -> Stages:
        """Step from `start` to `end`, in either direction. `first` is the first slope, if known."""
        h, shares = end - start, self._nodes if end >= start else 1 - self._nodes
        times = inside_step(min(start, end), max(start, end), shares).tolist()
        slopes, values = np.empty((self._errors.shape[1], u.size)), u
        slopes[0] = (slope(times[0], u) if first is None else first).ravel()
        for stage, weights in enumerate(self.rows, 1):
            values = (h * weights @ slopes[:stage]).reshape(u.shape)
            values += u
            if stage < len(slopes):
                slopes[stage] = slope(times[stage], values).ravel()
        errors = (h * self._errors @ slopes).reshape(len(self._errors), *u.shape)
        return Stages(values, errors, slopes.reshape(len(slopes), *u.shape))


#: Kutta's method of order 3, against the midpoint rule.
KUTTA = Tableau(3, [[1 / 2], [-1, 2], [1 / 6, 2 / 3, 1 / 6]], [[1 / 6, -1 / 3, 1 / 6]])

#: The classical method of order 4, with no error estimate.
CLASSICAL = Tableau(4, [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])

#: The pair of orders 3 and 2. Its last stage is the slope at the result.
BOGACKI_SHAMPINE = Tableau(
    3, [[1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]], [[-5 / 72, 1 / 12, 1 / 9, -1 / 8]]
)

#: The pair of orders 5 and 4. Its last stage is the slope at the result.
DORMAND_PRINCE_5 = Tableau(
    5,
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ],
    [[71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]],
)
