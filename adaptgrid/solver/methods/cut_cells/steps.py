"""Step-size control on cut cells: explicit steps of order 8, or Radau's if the forcing is stiff."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import EPS, FloatArray
from adaptgrid.operators.system import System
from adaptgrid.schemes.dormand_prince import ERROR_ORDER, STABILITY_LIMIT, dormand_prince_step
from adaptgrid.schemes.radau import inside_step
from adaptgrid.schemes.step_size import step_factor
from adaptgrid.schemes.thin_layers import StepPath
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.state import State
from adaptgrid.solver.step_control import ExactSteps, RadauSteps, Step

# A step of Radau's method takes about as many products with the kernel as this many explicit ones.
_IMPLICIT_COST = 5

# A run takes at least about this many steps for its accuracy, whatever the method.
_FEW_STEPS = 4

# The explicit error estimate is of its own order, so it gets this share of Radau's allowance.
_ERROR_SHARE = 0.1

# The round-off in that estimate, in units of the round-off in u.
_ESTIMATE_NOISE = 100

# An explicit step follows a growing disturbance for at most this many e-foldings.
_GROWTH_SPAN = 2.0

# A step may exceed its limit by this factor, since the limit changes from step to step.
_SLACK = 1.1

# Below this `bias` a front spreads faster than it moves.
_SLIGHT_BIAS = 0.01


@dataclass(frozen=True, eq=False)
class ExactCutCellSteps(ExactSteps):
    """Patches are never merged, so they serve the middle of a step unless a front moves through."""

    def parts(self, jumps: float) -> int:
        return 1 if self.bias < _SLIGHT_BIAS else super().parts(jumps)


@dataclass(frozen=True, eq=False)
class SwitchingSteps(RadauSteps):
    """Each step is explicit, unless stability would make it too short to be the cheaper one."""

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        start, h, free = state.time, end - state.time, system.free
        jacobian = system.linearisation(
            float(inside_step(start, end, np.zeros(1))[0]), state.values
        )
        # Radau's steps too are bounded by the nonlocal part, which they iterate on.
        implicit_rate = max(jacobian.remainder_norm / self.stages, _FEW_STEPS / system.model.t_end)
        if jacobian.norm / STABILITY_LIMIT > _IMPLICIT_COST * implicit_rate:
            return super().step(system, state, end, amplification)
        rate = max(jacobian.norm / STABILITY_LIMIT, amplification.growth_rate / _GROWTH_SPAN)
        longest = 1 / max(rate, 1e-300)
        if h > _SLACK * longest:
            return Step(state.values, longest, worst_node=int(amplification.factors.argmax()))

        def with_given(t: float, u: FloatArray) -> FloatArray:
            values = state.values.copy()
            values[free], values[system.given] = u, system.given_values(t)
            return values

        def slope(t: float, u: FloatArray) -> FloatArray:
            return system.slope(t, with_given(t, u))

        u, (first, last) = state.values[free], inside_step(start, end, np.array([0.0, 1.0]))
        at_start, change = slope(first, u), np.zeros(state.values.shape)
        change[free] = h * at_start
        allowed = _ERROR_SHARE * self.allowed_errors(system, amplification)(change)[free, None]
        allowed += _ESTIMATE_NOISE * EPS * np.abs(u).max()
        u, error = dormand_prince_step(
            slope, start, u, end, at_start, lambda errors: float(np.abs(errors / allowed).max())
        )
        values = with_given(last, u)
        if error <= 1 and system.model.forcing:
            path = StepPath.of(system, start, h, state.values, values)
            error = max(error, (path.missed(ERROR_ORDER - 1, jacobian.pointwise) / allowed).max())
        dt = min(h * step_factor(error if error < np.inf else np.inf, ERROR_ORDER), longest)
        if not error <= 1:
            return Step(state.values, dt, worst_node=int(np.abs(change).max(axis=1).argmax()))
        return Step(values, dt)
