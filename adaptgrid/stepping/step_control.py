"""Step-size control: where the next step ends, and whether it is accepted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrators.radau import inside_step, radau_step
from adaptgrid.stepping.integrators.step_size import step_factor
from adaptgrid.stepping.scheme import Equation, Scheme, step_times
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# A step may be stretched by this share, if that saves one on the way to the next stop.
_STRETCH = 0.05

# The jumps in a first step: with more, the mesh of the initial values no longer serves.
_FIRST_JUMPS = 4

# A step that is this many times longer than the forcing's growth allows is not even tried.
_GROWTH_SLACK = 1.5

# An exact step may multiply the jumps so far by this, which triples the width of a front, and may
# carry a front this many of its widths along.
_JUMP_GROWTH, _FRONT_WIDTHS = 7, 8

# An exact step of more than so many jumps is taken in parts, for the mesh to see its middle.
_FEW_JUMPS, _PARTS = 2, 4

# The jumps that carry a front along: all but the rarest, which may be very long.
_USUAL_JUMPS = 0.999


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of one step.

    Attributes:
        values: At the end of the step.
        dt: The length to try next.
        indicators: Further columns of nodal values that the mesh should resolve.
        worst_node: If the step is rejected, the node with the largest error.
        midpoint: The values near the middle of the step, if it was long enough to have any.
        mesh: That of `values`, if it has moved in the step.
    """

    values: FloatArray
    dt: float = np.inf
    indicators: tuple[FloatArray, ...] = ()
    worst_node: int | None = None
    midpoint: FloatArray | None = None
    mesh: Mesh | None = None

    @property
    def rejected(self) -> bool:
        return self.worst_node is not None


class StepController(ABC):
    """A scheme, and the choice of its steps."""

    #: How many past times a step wants to see.
    memory = 1

    def first_dt(self, model: Model) -> float:
        """Return the length of the first step."""
        return _FIRST_JUMPS / model.jump_rate if 0 < model.jump_rate < np.inf else model.t_end

    @abstractmethod
    def next_time(self, t: float, dt: float) -> float:
        """Return the end of the step from t."""

    def sample_times(self, start: float, end: float) -> list[float]:
        """Return the times at which the mesh should resolve the data of a step, in order."""
        return [float(t) for t in inside_step(start, end, np.array([0.0, 0.5, 1.0]))]

    @abstractmethod
    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        """Try the step from `state` to `end`."""


class GivenSteps(StepController):
    """The steps of a user's scheme."""

    def __init__(self, scheme: Scheme, t_end: float) -> None:
        self._scheme, self._times = scheme, step_times(scheme.times(t_end), t_end)
        self.longest = float(np.diff(self._times).max())
        self.memory = checks.integer(getattr(scheme, "memory", 1), "memory", 1)

    def next_time(self, t: float, dt: float) -> float:
        return float(self._times[np.searchsorted(self._times, t, side="right")])

    def sample_times(self, start: float, end: float) -> list[float]:
        return [end] if start else [start, end]

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        # A step may be repeated, so a scheme must not write into its past.
        past = tuple((t, np.broadcast_to(values, values.shape)) for t, values in state.past)
        values = self._scheme.step(Equation(system, end), past, end)
        values = checks.floats(values, "the result of step")
        if values.shape != state.values.shape:
            raise InputError(
                f"`scheme.step` returned shape {values.shape}. Return the shape of the past "
                f"values, {state.values.shape}."
            )
        # Short steps add a new feature bit by bit, but its rate of change shows it at once.
        rate = system.model.jump_rate
        ahead = min(self._times[-1] - end, 1 / rate if rate else np.inf, amplification.forcing_time)
        steps = ahead / (end - state.time)
        return Step(values, indicators=(steps * (values - state.values),) if steps > 1 else ())


@dataclass(frozen=True, eq=False)
class VariableSteps(StepController):
    """Steps of any length that end at each of `stops`, the last of which is the end time."""

    stops: FloatArray

    def next_time(self, t: float, dt: float) -> float:
        stop = float(self.stops[np.searchsorted(self.stops, t, side="right")])
        count = np.ceil((stop - t) / dt - _STRETCH)
        return stop if count <= 1 else float(t + (stop - t) / count)


@dataclass(frozen=True, eq=False)
class RadauSteps(VariableSteps):
    """Radau collocation, with steps as long as a local error of `tol` allows.

    Attributes:
        largest_error: The most that is allowed, however far outside the domain.
        longest: The longest step.
    """

    tol: float
    largest_error: float
    stages: int
    longest: float

    def next_time(self, t: float, dt: float) -> float:
        return super().next_time(t, min(dt, self.longest))

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, factors = end - state.time, amplification.factors
        # Too long a step damps even what should grow, and then its error looks small.
        longest = self.stages / max(amplification.growth_rate, 1e-300)
        if h > _GROWTH_SLACK * longest:
            return Step(state.values, longest, worst_node=int(factors.argmax()))
        allowed_after = self.allowed_errors(system, amplification)
        result = radau_step(system, state.time, state.values, end, self.stages, allowed_after)
        error = float(result.errors.max())
        dt = min(h * step_factor(error, self.stages + 1), longest, result.longest)
        worst_node = int(result.errors.argmax()) if error > 1 else None
        return Step(result.path[-1], dt, (), worst_node, result.path[len(result.path) // 2])

    def allowed_errors(self, system: System, amplification: ErrorAmplification) -> Sampler:
        """Return the error allowed at each node, as a function of the change of u in the step."""
        allowed = np.minimum(self.tol / system.discretisation.relevance, self.largest_error)
        return lambda change: np.asarray(allowed / amplification.after(change).factors)


@dataclass(frozen=True, eq=False)
class ExactSteps(VariableSteps):
    """Steps by the exponential of a constant generator of jumps, which have no error in time.

    One mesh has to serve a whole step, so a step is as long as u keeps its scale and its place.

    Attributes:
        bias: The mean jump along any axis, as a share of its root mean square.
    """

    bias: float

    @classmethod
    def of(cls, model: Model, stops: FloatArray) -> "ExactSteps":
        bias = 0.0
        for law in (law for kernel in model.kernels for _, law in measure_of(kernel).parts):
            for axis in range(law.dim):
                offsets, weights = law.marginal(axis)
                order = np.argsort(np.abs(offsets))
                count = 1 + np.searchsorted(np.cumsum(np.abs(weights[order])), _USUAL_JUMPS)
                offsets, weights = offsets[order[:count]], np.abs(weights[order[:count]])
                bias = max(bias, float(abs(offsets @ weights) / np.sqrt(offsets**2 @ weights)))
        return cls(stops, bias)

    def parts(self, jumps: float) -> int:
        """Return in how many parts to take a step of so many jumps."""
        return 1 if jumps <= _FEW_JUMPS else _PARTS

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        rate, h, path = system.model.jump_rate, end - state.time, [state.values]
        parts = self.parts(rate * h)
        for _ in range(parts):
            path.append(system.expectation(path[-1], state.time, h / parts))
        jumps = rate * end
        ahead = min(_JUMP_GROWTH * jumps, _FRONT_WIDTHS * np.sqrt(jumps) / max(self.bias, 1e-9))
        dt = float(max(ahead, _FIRST_JUMPS) / rate) if rate else np.inf
        return Step(path[-1], dt, tuple(path[1:-1]))
