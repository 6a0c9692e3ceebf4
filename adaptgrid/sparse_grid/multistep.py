"""Backward differentiation formulas (BDF) along the paths of the forward process."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.growth import check_growth
from adaptgrid.stepping.scheme import Equation, Past, checked_steps, step_times

#: By order, how many times longer than the one before it a step may be. A little past these
#: ratios, backward differences amplify their own errors from step to step.
_MAX_STEP_RATIOS = {1: math.inf, 2: 2.0, 3: 1.4, 4: 1.2, 5: 1.1, 6: 1.03}


@dataclass(frozen=True)
class Multistep:
    """A scheme of order 1 to 6. Pick it for high accuracy on fixed steps, also with stiff forcing.

    The expectation of u at an earlier time, seen from now, is a smooth function of that time
    whose derivative now is g. The scheme takes that derivative from the last `order` steps. If a
    drift or a diffusion varies, or meets a wall, the expectation limits the order to 2 at most.

    Args:
        steps: The number of equal steps, or the times from 0 to `t_end`. Where uneven steps
            grow abruptly, it starts afresh, at the cost of order · (order + 1) / 2 steps.
        order: The order in time.
    """

    steps: ArrayLike
    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checked_steps(self.steps))
        object.__setattr__(self, "order", checks.integer(self.order, "order", 1, 6))

    @property
    def memory(self) -> int:
        return self.order

    def times(self, t_end: float) -> FloatArray:
        return step_times(self.steps, t_end)

    def step(self, equation: Equation, past: Past, t: float) -> FloatArray:
        lengths = np.diff([*(time for time, _ in past), t])
        abrupt = (lengths[1:] > _MAX_STEP_RATIOS[self.order] * lengths[:-1]).any()
        if len(past) < self.order or abrupt:
            values = self._start(equation, past[-1], t)
        else:
            values = _backward_difference(equation, past, t)
        check_growth(equation, *past[-1], self._growth_error)
        return values

    def _growth_error(self, z: FloatArray) -> FloatArray:
        """Return the defect of exp(z·t) in the formula: the tail of the series of −log(1 − ∇)."""
        difference = -np.expm1(-z)
        return np.asarray(z - sum(difference**k / k for k in range(1, self.order + 1)))

    def _start(self, equation: Equation, latest: tuple[float, FloatArray], t: float) -> FloatArray:
        """Take a step of full order with no past, by extrapolating first-order steps."""
        counts = range(1, self.order + 1)
        total = np.zeros(latest[1].shape)
        for count in counts:
            state = latest
            for time in np.linspace(latest[0], t, count + 1)[1:].tolist():
                state = time, _backward_difference(equation, [state], time)
            total += math.prod(count / (count - n) for n in counts if n != count) * state[1]
        return total


def _backward_difference(equation: Equation, past: Past, t: float) -> FloatArray:
    times, context = [time for time, _ in past], equation.context
    weight = 1 / sum(1 / (t - time) for time in times)
    # Horner's rule: each earlier value is carried to the next time, and joins the value there.
    known = np.zeros(past[-1][1].shape)
    shares: list[float] = []
    for number, (time, values) in enumerate(past):
        if number:
            known = equation.expect(known, time - times[number - 1], start=times[number - 1])
            if context.system.model.stops and (walls := context.walls(time)):
                # To first order, the sum so far is a multiple of u less one of g.
                lag = float(np.dot(shares, np.subtract(time, times[:number])))
                known = walls.constrain(known, sum(shares), lag, values)
        lagrange = math.prod((t - other) / (time - other) for other in times if other != time)
        shares.append(weight * lagrange / (t - time))
        known = known + shares[-1] * values
    known = equation.expect(known, t - times[-1], start=times[-1])
    return equation.implicit(t, weight, known, past[-1][1])
