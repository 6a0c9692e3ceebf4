"""Step-size control on cut cells: Dormand and Prince's steps, Radau's, or multirate ones."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.methods.cut_cells.multirate import (
    TooManySwitches,
    crosses_switch,
    multirate_step,
    with_given_values,
)
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step
from adaptgrid.stepping.integrators.dormand_prince import (
    ERROR_ORDER,
    STABILITY_LIMIT,
    dormand_prince_step,
)
from adaptgrid.stepping.integrators.exact import ExactSteps
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.integrators.thin_layers import StepPath
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import WorkLimitExceeded
from adaptgrid.survey.amplification import ErrorAmplification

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

# A multirate step gets this share of Radau's allowance, since its errors add up.
_MULTIRATE_SHARE = 0.3

# If edges move, each node takes at least so many intervals in a run, to find a passing source.
_LEAST_INTERVALS = 32

# The most intervals that a run may try, which take half a minute.
_MOST_INTERVALS = 300_000

# Each step may try so many besides its share, since one switch takes some dozens.
_SPARE_INTERVALS = 1000

# Below this `bias` a front spreads faster than it moves.
_SLIGHT_BIAS = 0.01

_EXPLICIT = "explicit"
_MULTIRATE = "multirate"


@dataclass(frozen=True, eq=False)
class ExactCutCellSteps(ExactSteps):
    """Patches are never merged, so they serve the middle of a step unless a front moves through."""

    def parts(self, jumps: float) -> int:
        return 1 if self.bias < _SLIGHT_BIAS else super().parts(jumps)


@dataclass(frozen=True, eq=False)
class SwitchingSteps(RadauSteps):
    """Each step is explicit, unless stability would make it too short to be the cheaper one.

    Where the forcing switches from node to node, the steps are multirate.

    Attributes:
        edges_move: Whether it does so at all times.
    """

    edges_move: bool

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        start, h, free = state.time, end - state.time, system.free
        first = float(inside_step(start, end, np.zeros(1))[0])
        if self.edges_move or self.repeats == _MULTIRATE:
            return self._multirate(system, state, end, amplification)
        at_start = system.slope(first, state.values)
        u, inputs = state.values[free], rows_of(system.inputs(first, state.values), free)
        x, forecast = system.mesh.points[free], np.array([u, u + h * at_start])
        chooses = self.repeats is None
        if (
            chooses
            and system.model.forcing
            and crosses_switch(system.model, first, x, forecast, inputs)
        ):
            return self._multirate(system, state, end, amplification)
        jacobian = system.linearisation(first, state.values)
        # Radau's steps too are bounded by the nonlocal part, which they iterate on.
        implicit_rate = max(jacobian.remainder_norm / self.stages, _FEW_STEPS / system.model.t_end)
        stiff = jacobian.norm / STABILITY_LIMIT > _IMPLICIT_COST * implicit_rate
        if stiff if chooses else self.repeats != _EXPLICIT:
            return super().attempt(system, state, end, amplification)
        rate = max(jacobian.norm / STABILITY_LIMIT, amplification.growth_rate / _GROWTH_SPAN)
        longest = 1 / max(rate, 1e-300)
        if chooses and h > _SLACK * longest:
            return Step.too_long(state, longest)

        def with_given(t: float, u: FloatArray) -> FloatArray:
            return with_given_values(system, state.values, t, u)

        def slope(t: float, u: FloatArray) -> FloatArray:
            return system.slope(t, with_given(t, u))

        last = float(inside_step(start, end, np.ones(1))[0])
        change = np.zeros(state.values.shape)
        change[free] = h * at_start
        allowed = _ERROR_SHARE * self.allowed_errors(system, amplification)(change)[free, None]
        allowed += _ESTIMATE_NOISE * EPS * np.abs(u).max()
        step = dormand_prince_step(
            slope, start, u, end, at_start, lambda errors: float(np.abs(errors / allowed).max())
        )
        values, error = with_given(last, step.values), step.error
        if not step.rejected and system.model.forcing:
            path = StepPath.of(system, start, h, state.values, values)
            error = max(error, (path.missed(ERROR_ORDER - 1, jacobian.pointwise) / allowed).max())

        def polynomial() -> NodalPolynomial:
            assert step.polynomial
            inner = step.polynomial()
            pairs = zip(inner.times.clip(first, last).tolist(), inner.values, strict=True)
            return NodalPolynomial(inner.times, np.array([with_given(*pair) for pair in pairs]))

        worst = int(np.abs(change).max(axis=1).argmax())
        return Step(values, error, ERROR_ORDER, longest, worst, polynomial, variant=_EXPLICIT)

    def _multirate(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, values = end - state.time, state.values
        allowed = self.allowed_errors(system, amplification)(0 * values)[system.free, None]
        share = h / system.model.t_end
        least = 1 + int(self.edges_move * _LEAST_INTERVALS * share)
        intervals = least, _SPARE_INTERVALS + int(_MOST_INTERVALS * share)
        try:
            step = multirate_step(
                system, (state.time, end), values, _MULTIRATE_SHARE * allowed, intervals
            )
        except TooManySwitches:
            raise WorkLimitExceeded(
                f"the forcing switches too often at t = {end:g}; try a looser `tol`."
            ) from None
        return replace(step, variant=_MULTIRATE)
