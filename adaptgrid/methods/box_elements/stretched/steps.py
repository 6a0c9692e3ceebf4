"""Exponential time differencing on a stretched mesh, with steps as long as its estimate allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.system import StretchedSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrators import exponential
from adaptgrid.stepping.integrators.step_size import step_factor
from adaptgrid.stepping.state import State
from adaptgrid.stepping.step_control import Step, VariableSteps
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The relative error of a step on exp(z) is about (z / scale) ** power. A disturbance that is too
# small for the estimate to see has to grow correctly too.
_GROWTH_SCALE, _GROWTH_POWER = 4.0, 6

# A step may exceed its limit by this factor, since the limit changes from step to step.
_SLACK = 1.2


@dataclass(frozen=True, eq=False)
class ExponentialSteps(VariableSteps):
    """Steps that take the multiplier exactly.

    Attributes:
        tol: The error allowed in a step.
        relative: The same as a share of |u|.
        first: The length of the first step.
        longest: The longest step.
    """

    influence: Influence
    tol: float
    relative: float
    first: float
    longest: float

    def first_dt(self, model: Model) -> float:
        return self.first

    def next_time(self, t: float, dt: float) -> float:
        return super().next_time(t, min(dt, self.longest))

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, StretchedSystem)
        h, mesh = end - state.time, system.mesh
        if system.diagonal:
            return Step(system.smoothed(state.values, h))
        span = _GROWTH_SCALE * self.relative ** (1 / _GROWTH_POWER)
        longest = span / max(amplification.growth_rate, 1e-300)
        worst = int(np.abs(state.values).max(axis=1).argmax())
        if h > _SLACK * longest:
            return Step(state.values, longest, worst_node=worst)
        result, errors = _advance(system, state, end, self.sample_times(state.time, end)[0])
        error = (
            self.influence.size(mesh, errors) / self.tol if np.isfinite(errors).all() else np.inf
        )
        dt = min(h * step_factor(error, exponential.ERROR_ORDER), longest)
        return Step(result, dt) if error <= 1 else Step(state.values, dt, worst_node=worst)


def _advance(
    system: StretchedSystem, state: State, end: float, start: float
) -> tuple[FloatArray, FloatArray]:
    """Return the values at `end` and their errors. The forcing is first taken at `start`."""
    # The scheme is typed for complex spectra, and keeps real ones real.
    scheme: Any = exponential.ExponentialStep
    spectrum = system.mesh.transform(state.values)
    result, errors = scheme(system.symbol, end - state.time)(
        system.remainder, state.time, spectrum, end, system.remainder(start, spectrum)
    )
    return system.mesh.inverse(result), system.mesh.inverse(errors)
