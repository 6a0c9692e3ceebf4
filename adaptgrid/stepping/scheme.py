"""What a time-stepping scheme has to provide."""

from collections.abc import Sequence, Sized
from typing import Any, Protocol, runtime_checkable

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.equation import Equation

#: The most steps: their times take 80 MB, and taking them hours.
MAX_STEPS = 10_000_000

# The user's first and last times may miss 0 and `t_end` by this share, as sums of floats do.
_SAME_TIME = 1e-12

#: Times already reached and the nodal values at each, the latest last.
Past = Sequence[tuple[float, FloatArray]]


@runtime_checkable
class Scheme(Protocol):
    """Any object with these two methods can be passed as `scheme=`.

    It may also have the attributes `memory`, the number of past times that `step` wants to see
    (1 if absent), and `quadrature`, a rule for the integral over a jump.
    """

    def times(self, t_end: float) -> FloatArray:
        """Return the increasing times of the steps, from 0 to `t_end`."""

    def step(self, equation: Equation, past: Past, t: float) -> FloatArray:
        """Return the nodal values at time t, from `equation` and the (time, values) of `past`.

        A step may be repeated, so it must keep no state.
        """


def checked_steps(steps: Any) -> int | tuple[float, ...]:
    """Return `steps` as a count or as a tuple of times."""
    if not np.iterable(steps):
        return checks.integer(steps, "steps", 1, MAX_STEPS)
    if isinstance(steps, Sized) and len(steps) > MAX_STEPS + 1:
        raise InputError(f"`steps` has {len(steps):,} times, and the limit is {MAX_STEPS + 1:,}.")
    return tuple(checks.increasing(steps, "steps").tolist())


def step_times(steps: Any, t_end: float) -> FloatArray:
    """Return the times that a count, or a list of times, stands for."""
    if isinstance(steps, int):
        return np.linspace(0.0, t_end, steps + 1)
    times = checks.increasing(steps, "steps")
    if max(abs(times[0]), abs(times[-1] - t_end)) > _SAME_TIME * t_end:
        raise InputError(
            f"`steps` runs from {times[0]:g} to {times[-1]:g}, but the times must run from 0 to "
            f"t_end = {t_end:g}."
        )
    times[[0, -1]] = 0.0, t_end
    return times
