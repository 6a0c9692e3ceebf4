"""Steps under a non-integrable kernel: Radau's, or a rational exponential's if all is linear."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.methods.line_elements.fractional.weights import ErrorWeights
from adaptgrid.methods.line_elements.galerkin.system import real_solver
from adaptgrid.numerics.linalg.rational import ORDER, pade_shift, pade_steps
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.amplification import ErrorAmplification

# A linear step is taken in so many parts, or in the next number from each of these shares of |u|
# as a tolerance on. That is enough for data of any roughness, unless they travel.
_PARTS, _TOLERANCE_SHARES = (8, 16, 32), (1e-7, 1e-9)

# The mesh has to resolve u at so many equally spaced times of a linear step.
_CHECKED_TIMES = 4

# A linear step may let u grow by e to this power. Too long a step would damp it instead.
_MOST_GROWTH = 4.0

# Round-off in the estimate of a linear step's error, in units of that of u.
_NOISE_UNITS = 1000


@dataclass(frozen=True, eq=False)
class WeightedRadauSteps(RadauSteps):
    """Radau steps whose errors count by what is left of them at the next time that is kept."""

    weights: ErrorWeights

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        shares = self.weights.of_step(system, state.time, end, amplification.growth_rate)
        weighted = replace(amplification, factors=amplification.factors * shares)
        return super().attempt(system, state, end, weighted)


@dataclass(frozen=True, eq=False)
class LinearSteps(WeightedRadauSteps):
    """Steps of du/dt = J u + c, which take one real factorisation and need no short start.

    Where the forcing turns out not to be affine, they are Radau's.

    Attributes:
        size: A typical |u|.
    """

    size: float

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return _MOST_GROWTH / max(amplification.growth_rate, 1e-300)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, free = end - state.time, system.free
        sizes = np.maximum(np.abs(state.values[free]).max(axis=1), self.size)
        forcing = AffineMap.of_forcing(system.model, 0.0, system.mesh.points[free], sizes)
        jacobian = replace(system.linearisation(0.0, state.values), pointwise=forcing.slopes)
        if not forcing.holds_at(state.values[free]):
            return super().attempt(system, state, end, amplification)
        path, estimate = self._path(system, state.values, jacobian, h)
        if not forcing.holds_at(*path[:, free]):
            return super().attempt(system, state, end, amplification)

        shares = self.weights.of_mesh(system, end, amplification.growth_rate)
        weighted = replace(amplification, factors=amplification.factors * shares)
        allowed = self.allowed_errors(system, weighted)(path[-1] - state.values)[free, None]
        errors = np.zeros(len(state.values))
        errors[free] = (estimate / (allowed + _NOISE_UNITS * EPS * abs(path[-1, free]))).max(axis=1)
        error = float(np.nan_to_num(errors, nan=np.inf).max())
        times = np.linspace(state.time, end, len(path) + 1)[1:-1].tolist()
        interior = tuple(zip(times, path[:-1], strict=True))
        return Step(path[-1], error, ORDER, worst_node=int(errors.argmax()), interior=interior)

    def _path(
        self, system: System, start: FloatArray, jacobian: Linearisation, h: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return u at the checked times of a step, and its estimated error at the free nodes."""
        parts = _PARTS[sum(self.tol < share * self.size for share in _TOLERANCE_SHARES)]
        shift, free, outside = pade_shift(h / parts), system.free, start.copy()
        outside[free] = 0.0
        solve = real_solver(jacobian, shift)
        values, estimate = pade_steps(solve, shift, start[free], parts, system.slope(0.0, outside))
        path, stride = np.repeat(start[None], _CHECKED_TIMES, axis=0), parts // _CHECKED_TIMES
        path[:, free] = values[stride - 1 :: stride]
        return path, estimate
