"""The loop over steps, on the meshes and steps of an earlier run.

Nothing is chosen, so the result is a smooth function of the problem. The error estimates of the
steps and of the meshes only say whether those still fit.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.output import Output
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.schedule import Schedule, TakenStep
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan, TimeLoop
from adaptgrid.survey.amplification import ErrorAmplification

#: A step or a mesh plainly does not fit if its estimate is this many times what was allowed. The
#: last run of a solve allows about a tenth of `tol`, and its estimates are pessimistic.
MISFIT = 30.0

# The meshes are checked after so many evenly spaced steps, the last among them.
_CHECKED_STEPS = 4


class Misfit(Exception):
    """The earlier run cannot be repeated for this problem. The message says why, as a clause."""


class RepeatedLoop(TimeLoop):
    """One run of a plan by a `schedule`, whose steps end at `ends`.

    Attributes:
        doubts: Why the result may be inaccurate, as clauses.
    """

    def __init__(
        self, request: Request, plan: Plan, accuracy: float, schedule: Schedule, ends: FloatArray
    ) -> None:
        super().__init__(request, plan, accuracy)
        self.schedule, self._ends, self.doubts = schedule, ends, dict[str, str]()
        self._outputs = {
            variant: Output(request, replace(plan.integrator, repeats=variant), accuracy)
            for variant in {taken.variant for taken in schedule.steps}
        }
        self.first_mesh = self.restored(schedule.steps[0].mesh)
        self._checked = np.ceil(np.linspace(0, len(ends), _CHECKED_STEPS + 1)[1:]) - 1

    def start(self) -> State:
        if len(self.first_mesh.points) != self.schedule.nodes:
            raise Misfit("it needs elements of another order")
        return self._first_state(self.first_mesh)

    def restored(self, arrays: Arrays) -> Mesh:
        return self._plan.grid.restore(self._plan.region, arrays)

    def _advance(self, state: State) -> State:
        check_clock()
        taken, end = self.schedule.steps[state.steps], float(self._ends[state.steps])
        output, state = self._outputs[taken.variant], self._on_mesh_of(taken, state)
        integrator, system = output.integrator, self.system_on(state.mesh)
        last = integrator.sample_times(state.time, end)[-1]
        amplification = self._plan.adaptation.amplification(self.system_on, state, last)
        step = integrator.attempt(system, state, end, amplification)
        if not (step.error < np.inf and np.isfinite(step.values).all()):
            raise Misfit(f"the step to t = {end:.6g} fails")
        within = output.of_step(system, state, end, step, amplification)
        if within.rejected:
            raise Misfit(f"the step to t = {end:.6g} fails")
        self._check(system, state, end, step, amplification)
        peak = max(state.peak_points, len(state.values))
        return replace(self._accept(state, end, step, within, np.inf), peak_points=peak)

    def _on_mesh_of(self, taken: TakenStep, state: State) -> State:
        """Return the state on the mesh of a step, which follows any edges that have moved."""
        if not state.steps or taken.mesh is (moved := self.schedule.steps[state.steps - 1].moved):
            return state
        arrays = self._plan.adaptation.displaced(taken.mesh, moved, state.mesh)
        if arrays is None:
            raise Misfit(f"its fronts meet at other times, near t = {state.time:.6g}")
        return self.transfer(state, self.restored(arrays))

    def _check(
        self,
        system: System,
        state: State,
        end: float,
        step: Step,
        amplification: ErrorAmplification,
    ) -> None:
        if step.error > MISFIT:
            self.doubts.setdefault("steps", f"the step to t = {end:.6g} is too long for it")
        if state.steps in self._checked and "meshes" not in self.doubts:
            fits = self._plan.adaptation.resolves(system, step, end, amplification, MISFIT)
            if not fits:
                self.doubts["meshes"] = f"the mesh at t = {end:.6g} is too coarse for it"
