"""The loop over the steps of one run: step, adapt, record."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import HUGE
from adaptgrid.problem.model import failure
from adaptgrid.stepping.plan import Plan
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.step_control import Step
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

#: What a step costs whatever the mesh, in nodes.
STEP_COST = 300

# Once this share of the budget is spent, the pace so far says whether the rest will do.
_TRIAL_SHARE = 0.1

# u blows up if it has grown by this factor, and the steps have shrunk by it against the time.
_BLOW_UP_RATIO = 1e6

# A step of this share of the time is a few units of round-off, and cannot be shortened further.
_SHORTEST_STEP = 1e-15

# Two times that differ by this share are the same but for round-off.
_SAME_TIME = 1e-13


class WorkLimitExceeded(ConvergenceError):
    """A run has used up its budget of work. One with a looser tolerance may still succeed."""


class TimeLoop:
    """One run of a plan, from time 0 to the end."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self._request, self._model, self._plan = request, request.model, plan
        self._system: System | None = None

    def start(self) -> State:
        plan = self._plan
        mesh = plan.adaptation.initial_mesh(plan.grid.mesh(plan.region))
        values = plan.adaptation.initial_values(mesh)
        kept = {0.0: mesh.snapshot(values)} if self._request.save_times[0] == 0 else {}
        return State(mesh, ((0.0, values),), plan.controller.first_dt(self._model), kept)

    def states(self, state: State) -> Iterator[State]:
        """Yield the state after each step, accepted or not."""
        while state.time < self._model.t_end:
            with np.errstate(over="ignore", invalid="ignore"):
                state = self._advance(state)
            yield state

    def _advance(self, state: State) -> State:
        controller, adaptation = self._plan.controller, self._plan.adaptation
        end = controller.next_time(state.time, state.dt)
        times = controller.sample_times(state.time, end)
        state = self.transfer(state, adaptation.before_step(self.system_on, state, times))
        while True:
            system = self.system_on(state.mesh)
            amplification = adaptation.amplification(self.system_on, state, times[-1])
            step = controller.step(system, state, end, amplification)
            state = self._count_work(state, end, step)
            if step.rejected:
                return replace(state, dt=step.dt, rejected=state.rejected + 1)
            mesh, repeat = adaptation.after_step(system, state, step, times, amplification)
            if not repeat:
                state = replace(state, mesh=step.mesh or state.mesh)
                return self.transfer(self._accept(state, end, step, amplification), mesh)
            state = replace(self.transfer(state, mesh), rejected=state.rejected + 1)

    def _accept(
        self, state: State, end: float, step: Step, amplification: ErrorAmplification
    ) -> State:
        controller, kept, times = self._plan.controller, state.kept, self._request.save_times
        for t in times[(times > state.time) & (times <= end)].tolist():
            values, slack = step.values, _SAME_TIME * end
            if t - state.time < slack < end - t:
                values = state.values
            elif end - t > slack:
                # An extra step to reach a time in `save_at`, which leaves the later ones alone.
                system = self.system_on(state.mesh)
                values = controller.step(system, state, t, amplification).values
            kept = kept | {t: state.mesh.snapshot(values)}
        past = (*state.past, (end, step.values))[-controller.memory :]
        # A step that a stop cut short says little about how long the next one can be.
        cut_short = end - state.time < min(state.dt / 2, step.dt)
        dt = max(step.dt, state.dt) if cut_short else step.dt
        return replace(state, past=past, dt=dt, kept=kept, steps=state.steps + 1)

    def _count_work(self, state: State, end: float, step: Step) -> State:
        """Return the state with the work of `step` counted, unless the run has to end here."""
        points, t_end = (step.mesh or state.mesh).points, self._model.t_end
        sizes = np.abs(step.values)
        largest = int(sizes.argmax()) // sizes.shape[1]  # NaN counts as the largest.
        size = sizes[largest].max()
        grown = size > _BLOW_UP_RATIO * self._request.survey.size
        if (grown and _BLOW_UP_RATIO * step.dt < end) or not size < HUGE:
            what = f"the solution blows up (|u| = {size:.3g})"
            raise failure(what, end, points[largest])
        place = points[largest if step.worst_node is None else step.worst_node]
        if step.rejected and step.dt < _SHORTEST_STEP * max(end, t_end / 8):
            advice = "The solution may blow up there, or the forcing may be undefined."
            raise failure("the steps shrank to nothing", end, place, advice)
        work = state.work + len(points) + STEP_COST
        if work > self._plan.budget * max(end / t_end, _TRIAL_SHARE):
            advice = "The forcing may be too rough; try a looser `tol`, or `grid` and `scheme`."
            raise failure("the budget of work ran out", end, place, advice, WorkLimitExceeded)
        return replace(state, work=work, peak_points=max(state.peak_points, len(points)))

    def system_on(self, mesh: Mesh) -> System:
        """Return the system on `mesh`. Its operators are kept for as long as the mesh is."""
        if self._system is None or self._system.mesh is not mesh:
            self._system = self._plan.discretise(mesh)
        return self._system

    def transfer(self, state: State, mesh: Mesh) -> State:
        """Return the state on another mesh."""
        if mesh is state.mesh or np.array_equal(mesh.points, state.mesh.points):
            return replace(state, mesh=mesh)
        transfer = self._plan.adaptation.transfer
        past = tuple((t, transfer(state.mesh, mesh, t, values)) for t, values in state.past)
        return replace(state, mesh=mesh, past=past)
