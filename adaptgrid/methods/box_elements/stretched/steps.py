"""Exponential time differencing on a stretched mesh, with steps as long as its estimate allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.system import StretchedSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import Integrator, Step
from adaptgrid.stepping.integrators import exponential
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The relative error of a step on exp(z) is about (z / scale) ** power. A disturbance that is too
# small for the estimate to see has to grow correctly too.
_GROWTH_SCALE, _GROWTH_POWER = 4.0, 6


@dataclass(frozen=True, eq=False)
class ExponentialSteps(Integrator):
    """Steps that take the multiplier exactly.

    Attributes:
        tol: The error allowed in a step.
        relative: The same as a share of |u|.
    """

    influence: Influence
    tol: float
    relative: float

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        assert isinstance(system, StretchedSystem)
        span = _GROWTH_SCALE * self.relative ** (1 / _GROWTH_POWER)
        return np.inf if system.diagonal else float(span / max(amplification.growth_rate, 1e-300))

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, StretchedSystem)
        h, mesh = end - state.time, system.mesh
        if system.diagonal:
            return Step(system.smoothed(state.values, h))

        def norm(errors: FloatArray) -> float:
            finite = np.isfinite(errors).all()
            return self.influence.size(mesh, errors) / self.tol if finite else np.inf

        # The scheme is typed for complex spectra, and keeps real ones real.
        scheme: Any = exponential
        modes, spectrum = scheme.Modes(system.remainder, mesh.inverse), mesh.transform(state.values)
        first = system.remainder(self.sample_times(state.time, end)[0], spectrum)
        step: Step = scheme.ExponentialStep(system.symbol, h)(
            modes, state.time, spectrum, end, first, norm
        )
        return step
