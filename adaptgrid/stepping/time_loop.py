"""The loop over the steps of one run: attempt, accept or reject, adapt, record."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptgrid.grids.mesh import Grid, Mesh
from adaptgrid.grids.region import Region
from adaptgrid.grids.trajectory import Trajectory
from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import HUGE
from adaptgrid.problem.model import failure
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.integrator import Integrator, Step, step_factor
from adaptgrid.stepping.output import Output, StepOutput
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.schedule import Schedule
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.events import NO_EVENTS, Events

#: What a step costs whatever the mesh, in nodes.
STEP_COST = 300

# A step may exceed `Integrator.longest` by this factor, since that changes from step to step.
_SLACK = 1.2

# Once this share of the budget is spent, the pace so far says whether the rest will do.
_TRIAL_SHARE = 0.1

# u blows up if it has grown by this factor, and the steps have shrunk by it against the time.
_BLOW_UP_RATIO = 1e6

# A step of this share of the time is a few units of round-off, and cannot be shortened further.
_SHORTEST_STEP = 1e-15

_TOO_FAST = (
    "The terms or the exterior may change u too quickly for so long a run; check their units, or "
    "try a looser `tol`."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """The interchangeable parts of the loop over steps.

    Attributes:
        grid: Makes the first mesh, and restores one from a checkpoint.
        region: The space that the meshes cover.
        discretise: Returns the system on a mesh of `grid`.
        budget: The most work, in nodes times steps.
        events: When the data change abruptly. Steps end there.
    """

    grid: Grid
    region: Region
    discretise: Callable[[Any], System]
    integrator: Integrator
    adaptation: MeshAdaptation
    budget: float = np.inf
    events: Events = NO_EVENTS


class WorkLimitExceeded(ConvergenceError):
    """A run has used up its budget of work. One with a looser tolerance may still succeed."""


class TimeLoop:
    """One run of a plan, from time 0 to the end. `accuracy` is that of its output between steps.

    Attributes:
        schedule: The steps that it has accepted.
    """

    def __init__(self, request: Request, plan: Plan, accuracy: float) -> None:
        self._request, self._model, self._plan = request, request.model, plan
        self._output = Output(request, plan.integrator, accuracy)
        self._stops = np.append(plan.events.times, self._model.t_end)
        self._system: System | None = None
        self._last_mesh: Mesh | None = None
        self.schedule = Schedule()

    def start(self) -> State:
        plan = self._plan
        return self._first_state(plan.adaptation.initial_mesh(plan.grid.mesh(plan.region)))

    def _first_state(self, mesh: Mesh) -> State:
        plan = self._plan
        values = plan.adaptation.initial_values(mesh)
        if self._model.obstacle:
            self._model.check_obstacle(mesh.points)
        kept = Trajectory({0.0: mesh.snapshot(values)} if self._request.save_times[0] == 0 else {})
        return State(mesh, ((0.0, values),), plan.integrator.first_dt(self._model), kept)

    def states(self, state: State) -> Iterator[State]:
        """Yield the state after each step, accepted or not."""
        while state.time < self._model.t_end:
            with np.errstate(over="ignore", invalid="ignore"):
                state = self._advance(state)
            yield state

    def _advance(self, state: State) -> State:
        adaptation, end = self._plan.adaptation, self._end_of_step(state)
        times = self._plan.integrator.sample_times(state.time, end)
        state = self.transfer(state, adaptation.before_step(self.system_on, state, times))
        while True:
            check_clock()
            system = self.system_on(state.mesh)
            amplification = adaptation.amplification(self.system_on, state, times[-1])
            step, dt = self._attempt(system, state, end, amplification)
            state = self._count_work(state, end, step, dt)
            if step.rejected:
                return replace(state, dt=dt, rejected=state.rejected + 1)
            output = self._output.of_step(system, state, end, step, amplification)
            dt = min(dt, output.longest)
            if output.rejected:
                return replace(state, dt=dt, rejected=state.rejected + 1)
            step = replace(step, interior=(*step.interior, *output.interior))
            mesh, repeat = adaptation.after_step(system, state, step, times, amplification)
            if not repeat:
                self._record(state, end, step)
                return self.transfer(self._accept(state, end, step, output, dt), mesh)
            state = replace(self.transfer(state, mesh), rejected=state.rejected + 1)

    def _end_of_step(self, state: State) -> float:
        t, dt = state.time, min(state.dt, self._plan.events.longest_step)
        event = float(self._stops[np.searchsorted(self._stops, t, side="right")])
        return self._plan.integrator.next_time(t, dt, min(event, self._output.stop(t, dt)))

    def _attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> tuple[Step, float]:
        """Return the outcome of the step, and the length to try next."""
        integrator, h = self._plan.integrator, end - state.time
        longest = integrator.longest(system, state, amplification)
        if h > _SLACK * longest:
            return Step.too_long(state, longest), longest
        step = integrator.attempt(system, state, end, amplification)
        dt = h * step_factor(step.error, step.order) if step.order else np.inf
        return step, min(dt, longest if step.longest is None else step.longest)

    def _accept(self, state: State, end: float, step: Step, output: StepOutput, dt: float) -> State:
        mesh = step.mesh or state.mesh
        kept = self._output.recorded(state, mesh, end, step.values, output)
        past = (*state.past, (end, step.values))[-self._plan.integrator.memory :]
        # A step that a stop cut short says little about how long the next one can be.
        if end - state.time < min(state.dt / 2, dt):
            dt = max(dt, state.dt)
        return replace(state, mesh=mesh, past=past, dt=dt, kept=kept, steps=state.steps + 1)

    def _record(self, state: State, end: float, step: Step) -> None:
        changed = state.mesh is not self._last_mesh
        self.schedule.add(state.time, end, state.mesh if changed else None, step)
        self._last_mesh = step.mesh or state.mesh

    def _count_work(self, state: State, end: float, step: Step, dt: float) -> State:
        """Return the state with the work of `step` counted, unless the run has to end here."""
        points, t_end = (step.mesh or state.mesh).points, self._model.t_end
        # The values of a rejected step may be anything.
        sizes = np.abs(state.values if step.rejected else step.values)
        largest = int(sizes.argmax()) // sizes.shape[1]  # NaN counts as the largest.
        size = sizes[largest].max()
        grown = size > _BLOW_UP_RATIO * self._request.survey.size
        if (grown and _BLOW_UP_RATIO * dt < end) or not size < HUGE:
            what = f"the solution blows up (|u| = {size:.3g})"
            raise failure(what, end, points[largest])
        place = points[step.worst_node if step.rejected and step.worst_node else largest]
        if step.rejected and dt < _SHORTEST_STEP * max(end, t_end / 8):
            advice = "The solution may blow up there, or the forcing may be undefined."
            advice = advice if self._model.forcing else _TOO_FAST
            raise failure("the steps shrank to nothing", end, place, advice)
        work = state.work + len(points) + STEP_COST
        if work > self._plan.budget * max(end / t_end, _TRIAL_SHARE):
            advice = "The forcing may be too rough; try a looser `tol`, or `grid` and `scheme`."
            advice = advice if self._model.forcing else _TOO_FAST
            raise failure("the budget of work ran out", end, place, advice, WorkLimitExceeded)
        return replace(state, work=work, peak_points=max(state.peak_points, len(points)))

    def system_on(self, mesh: Mesh) -> System:
        """Return the system on `mesh`. Its operators are kept for as long as the mesh is."""
        if self._system is None or self._system.mesh is not mesh:
            self._system = self._plan.discretise(mesh)
        return self._system

    def transfer(self, state: State, mesh: Mesh) -> State:
        """Return the state on another mesh."""
        if mesh is state.mesh:
            return state
        if np.array_equal(mesh.points, state.mesh.points):
            return replace(state, mesh=mesh)
        transfer = self._plan.adaptation.transfer
        past = tuple((t, transfer(state.mesh, mesh, t, values)) for t, values in state.past)
        return replace(state, mesh=mesh, past=past)
