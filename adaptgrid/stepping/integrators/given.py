"""The steps of a user's scheme."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import Integrator, NodalPolynomial, Step, lobatto_shares
from adaptgrid.stepping.scheme import Equation, Scheme, step_times
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification


@dataclass(frozen=True, eq=False)
class GivenSteps(Integrator):
    """Steps from each of `times` to the next. A kept time never moves them.

    One or two kept times within a step each get a partial step of the scheme. More share the
    polynomial through the past values, a half step and the end, which is of the scheme's order.
    """

    scheme: Scheme
    times: FloatArray

    fixed_steps = True

    @classmethod
    def of(cls, scheme: Scheme, t_end: float) -> "GivenSteps":
        checks.integer(getattr(scheme, "memory", 1), "memory", 1)
        return cls(scheme, step_times(scheme.times(t_end), t_end))

    @property
    def memory(self) -> int:
        return int(getattr(self.scheme, "memory", 1))

    @property
    def span(self) -> float:
        """The longest time over which a step takes an expectation."""
        return self.memory * float(np.diff(self.times).max())

    def next_time(self, t: float, dt: float, stop: float) -> float:
        return float(self.times[np.searchsorted(self.times, t, side="right")])

    def sample_times(self, start: float, end: float) -> list[float]:
        return [end] if start else [start, end]

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        start, values = state.time, self._step(system, state, end)

        def polynomial() -> NodalPolynomial:
            middle = (start + end) / 2
            known = (*state.past, (middle, self._step(system, state, middle)), (end, values))
            through = NodalPolynomial(*map(np.array, zip(*known, strict=True)))
            times = start + (end - start) * lobatto_shares(len(known) - 1)
            return through.resampled(np.append(times[:-1], end))

        # Short steps add a new feature bit by bit, but its rate of change shows it at once.
        rate = system.model.jump_rate
        ahead = min(self.times[-1] - end, 1 / rate if rate else np.inf, amplification.forcing_time)
        steps = ahead / (end - start)
        # The kink of a projection is made anew in each step, and does not add up.
        adds_up = steps > 1 and not system.model.obstacle
        indicators = (steps * (values - state.values),) if adds_up else ()
        return Step(values, polynomial=polynomial, indicators=indicators)

    def degree(self, digits: float) -> int:
        return 2

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        return np.array([self._step(system, state, t) for t in times.tolist()])

    def _step(self, system: System, state: State, end: float) -> FloatArray:
        # A step may be repeated, so a scheme must not write into its past.
        past = tuple((t, np.broadcast_to(values, values.shape)) for t, values in state.past)
        values = self.scheme.step(Equation(system, end), past, end)
        values = checks.floats(values, "the result of step")
        if values.shape != state.values.shape:
            raise InputError(
                f"`scheme.step` returned shape {values.shape}. Return the shape of the past "
                f"values, {state.values.shape}."
            )
        return system.projected(end, values)
