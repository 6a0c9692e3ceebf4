"""Event-driven integration: short steps that end wherever the forcing jumps at a node.

Between two events the nodal values are smooth in time, and Dormand and Prince's pair of order 5(4)
takes the step: Bogacki and Shampine's of order 3(2) if it is short, Radau's method if it is stiff.
An event is crossed by the trapezoidal rule, in a step so short that the jump adds no more than the
allowed error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptgrid.methods.line_elements.events.switches import Switch, SwitchForecast, Tangent
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import inside_step, step_factor
from adaptgrid.stepping.integrators.radau import radau_step
from adaptgrid.stepping.integrators.runge_kutta import BOGACKI_SHAMPINE, DORMAND_PRINCE_5, Tableau
from adaptgrid.stepping.system import System

# The explicit pair is stable while the step times the norm of the Jacobian is at most this.
_STABLE = 3.0

# The stages of Radau's method, which then has the order of that pair.
_STAGES = 3

# Such a step costs as much as so many explicit ones.
_IMPLICIT_COST = 8

# The longest step of the low order is set by any error above this share of the allowed one.
_INFORMATIVE_ERROR = 0.1

# It grows by this factor from step to step, so that the low order is tried again.
_RETRY_GROWTH = 1.01

# The errors of a hundred crossings add up at random, so each gets this share of the allowed error.
_CROSSING_SHARE = 0.1

# An error in u shifts a switch that u sets off, which multiplies it by the ratio of the slopes
# after and before. This is that ratio at a slow front. Beyond it, the runs disagree.
_SALTATION = 30

# A switch that u sets off is timed along a tangent, so a step stops this share short of it.
_SHORTFALL = 0.1

# A step moves u by at most this share of its size. The four sections of the search for a switch
# then find any band of u that is 1 % wide.
_LARGEST_CHANGE = 1 / 32

# A node that switches this many times in a row, with no step between, slides along the switch.
_SLIDING_SWITCHES = 8

# A step of this share of the time is a few units of round-off.
_SHORTEST_STEP = 1e-15


class Sliding(Exception):
    """The forcing pushes u back onto its switch from both sides, or no step succeeds."""


class EventDrivenIntegrator:
    """Integrates a system from (t, u) on.

    Args:
        allowed_after: Returns the error allowed at each node, for a change of u.
        size: A typical |u|.

    Attributes:
        steps: The steps so far, crossings and rejected ones included.
    """

    def __init__(
        self,
        system: System,
        t: float,
        u: FloatArray,
        allowed_after: Callable[[FloatArray], FloatArray],
        size: float,
    ) -> None:
        self._system, self._allowed_after, self._size = system, allowed_after, size
        self.t, self.u, self.steps, self._start = t, u, 0, u
        self._curvature, self._repeats = np.full(len(u), np.inf), np.zeros(len(u))
        self._set_off_by_u = system.model.autonomous
        self._forecast, self._low_order_step = SwitchForecast(system.mesh.points[:, 0]), np.inf

    def advance(self, end: float, longest: float, most_steps: int) -> bool:
        """Go on to `end`, and return whether that took at most `most_steps`."""
        self.t, end = inside_step(self.t, end, np.array([0.0, 1.0])).tolist()
        self.u = self._with_given(self.t, self.u.copy())
        self._slope = self._derivative(self.t, self.u)
        jacobian = self._system.linearisation(self.t, self.u)
        self._stable = _STABLE / max(jacobian.norm, 1e-300)
        dt = longest
        while self.t < end and self.steps < most_steps:
            size = max(self._size, float(np.abs(self.u).max()))
            fastest = float(np.abs(self._slope).max()) + 1e-300
            h = min(dt, longest, end - self.t, _LARGEST_CHANGE * size / fastest)
            dt, self.steps = self._next_step(h, end) or dt, self.steps + 1
            if not dt > _SHORTEST_STEP * end or self._repeats.max() > _SLIDING_SWITCHES:
                raise Sliding
        return bool(self.t >= end)

    def _next_step(self, h: float, end: float) -> float | None:
        """Take one step of at most h. Return the next length, if the step says anything of it."""
        allowed = self._allowed_after(self.u + h * self._slope - self._start)
        smooth = allowed / _SALTATION if self._set_off_by_u else allowed
        tangent = Tangent(self._system, self.t, self.u, self._slope)
        switch = tangent.first_switch(h, allowed, _CROSSING_SHARE, self._forecast)
        if switch is None:
            return h * self._smooth_step(end if h == end - self.t else self.t + h, smooth)
        if not switch.before or self._within_tangent(switch, allowed, smooth):
            self._cross(switch, end)
            return None
        if tangent.depends_on_u(switch):
            h, self._set_off_by_u = (1 - _SHORTFALL) * switch.before, True
            factor = self._smooth_step(self.t + h, allowed / _SALTATION)
            return h * factor if factor < 1 else None
        start = self.t
        factor = self._smooth_step(start + switch.before, smooth)
        if self.t > start:
            self._cross(replace(switch, before=0.0, after=switch.after - switch.before), end)
        return switch.before * factor if factor < 1 else None

    def _within_tangent(self, switch: Switch, allowed: FloatArray, smooth: FloatArray) -> bool:
        """Whether the switching nodes keep to their tangent, and the others to a parabola."""
        departures = self._curvature * switch.after**2 / 2
        departures[switch.nodes] *= allowed[switch.nodes] / smooth[switch.nodes] / _CROSSING_SHARE
        departures /= allowed
        return bool(departures.max() <= 1 and switch.after < self._stable)

    def _cross(self, switch: Switch, end: float) -> None:
        h, nodes = switch.after, switch.nodes
        self.t = min(self.t + h, end)
        self.u = self._with_given(self.t, self.u + h * self._slope)
        before, self._slope = self._slope, self._derivative(self.t, self.u)
        correction = h / 2 * (self._slope - before)
        correction[nodes] = 0.0
        self.u = self.u + correction
        self._repeats[nodes] += 1
        self._forecast.record(nodes, self.t - (h - switch.before) / 2)

    def _smooth_step(self, end: float, allowed: FloatArray) -> float:
        """Try the step to `end`, and return the factor on its length for the next one."""
        h = end - self.t
        if h > _IMPLICIT_COST * self._stable:
            result = radau_step(self._system, self.t, self.u, end, _STAGES, lambda _: allowed)
            u, error, order = result.path[-1], float(result.errors.max()), _STAGES + 1
            slope = self._derivative(end, u)
        else:
            (u, slope, error), order = self._explicit_step(h, allowed), DORMAND_PRINCE_5.order
        if error <= 1:
            self._curvature = np.abs(slope - self._slope).max(axis=1) / max(h, 1e-300)
            self.t, self.u, self._slope = end, u, slope
            self._repeats[:] = 0
        return step_factor(error, order)

    def _explicit_step(self, h: float, allowed: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Return the result of the cheaper pair that will do, and the error of the higher order."""
        self._low_order_step *= _RETRY_GROWTH
        if h < min(self._low_order_step, self._stable / 2):
            u, slope, error = self._runge_kutta(BOGACKI_SHAMPINE, h, allowed)
            if error > _INFORMATIVE_ERROR:
                self._low_order_step = h * step_factor(error, BOGACKI_SHAMPINE.order)
            if error <= 1:
                return u, slope, 0.0
        return self._runge_kutta(DORMAND_PRINCE_5, h, allowed)

    def _runge_kutta(
        self, pair: Tableau, h: float, allowed: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        """Return the values after a step, their slope, and the error."""

        def slope(t: float, u: FloatArray) -> FloatArray:
            return self._derivative(t, self._with_given(t, u))

        u, errors, slopes = pair.step(slope, self.t, self.u, self.t + h, self._slope)
        error = float((np.abs(errors[0]) / allowed[:, None]).max())
        return u, slopes[-1], error if error >= 0 else np.inf

    def _derivative(self, t: float, u: FloatArray) -> FloatArray:
        slope = np.zeros(u.shape)
        slope[self._system.free] = self._system.slope(t, u)
        return slope

    def _with_given(self, t: float, u: FloatArray) -> FloatArray:
        if len(self._system.given):
            u[self._system.given] = self._system.given_values(t)
        return u
