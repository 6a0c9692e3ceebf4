"""Steps with no error in time, for jumps alone: u(t + h) = exp(hA) u(t)."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrator import FIRST_JUMPS, Integrator, Step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# A step may add this multiple of the jumps so far, which triples the width of a front.
_JUMP_GROWTH = 7

# It may carry a front along by this many of its widths, which one refinement of the mesh covers.
_FRONT_WIDTHS = 8

# Up to so many jumps in a step, u in its middle lies between the values at its ends.
_FEW_JUMPS = 2

# A longer step is taken in so many parts, for the mesh to see its middle.
_PARTS = 4

# The jumps that carry a front along: all but the rarest, which may be very long.
_USUAL_JUMPS = 0.999


@dataclass(frozen=True, eq=False)
class ExactSteps(Integrator):
    """Steps by the exponential of a constant generator of jumps, which have no error in time.

    One mesh has to serve a whole step, so a step is as long as u keeps its scale and its place.

    Attributes:
        bias: The mean jump along any axis, as a share of its root mean square.
    """

    bias: float

    @classmethod
    def of(cls, model: Model) -> "ExactSteps":
        bias = 0.0
        for law in (law for kernel in model.kernels for _, law in measure_of(kernel).parts):
            for axis in range(law.dim):
                offsets, weights = law.marginal(axis)
                order = np.argsort(np.abs(offsets))
                count = 1 + np.searchsorted(np.cumsum(np.abs(weights[order])), _USUAL_JUMPS)
                offsets, weights = offsets[order[:count]], np.abs(weights[order[:count]])
                bias = max(bias, float(abs(offsets @ weights) / np.sqrt(offsets**2 @ weights)))
        return cls(bias)

    def parts(self, jumps: float) -> int:
        """Return in how many parts to take a step of so many jumps."""
        return 1 if jumps <= _FEW_JUMPS else _PARTS

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        rate, h, path = system.model.jump_rate, end - state.time, [state.values]
        parts = self.parts(rate * h)
        for _ in range(parts):
            path.append(system.expectation(path[-1], state.time, h / parts))
        jumps = rate * end
        ahead = min(_JUMP_GROWTH * jumps, _FRONT_WIDTHS * np.sqrt(jumps) / max(self.bias, 1e-9))
        dt = float(max(ahead, FIRST_JUMPS) / rate) if rate else np.inf
        return Step(path[-1], longest=dt, indicators=tuple(path[1:-1]))

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        path = [state.values]
        for start, end in zip([state.time, *times], times, strict=False):
            path.append(system.expectation(path[-1], start, end - start))
        return np.array(path[1:])
