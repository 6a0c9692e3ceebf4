"""The loop of one run: step, adapt, record."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from adaptgrid.core.errors import ConvergenceError
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.mesh import Mesh, Snapshot
from adaptgrid.problem.model import Model, failure
from adaptgrid.schemes.equation import Equation
from adaptgrid.solver.amplification import Outlook, sources
from adaptgrid.solver.plans import Plan
from adaptgrid.solver.shifted_features import Echoes
from adaptgrid.solver.step_control import Attempt, Fixed


class WorkLimitExceeded(ConvergenceError):
    """A run has used up its budget of work. One with a looser tolerance may still succeed."""


@dataclass(frozen=True, eq=False)
class State:
    """All that a run needs in order to go on.

    Attributes:
        past: The latest times reached, with the values at the nodes of `mesh`.
        stride: The length of the next step, if the clock leaves it open.
        work: The sum of the mesh's size over all steps, rejected ones too.
    """

    mesh: Mesh
    past: tuple[tuple[float, FloatArray], ...]
    stride: float
    kept: dict[float, Snapshot] = field(default_factory=dict)
    steps: int = 0
    rejected: int = 0
    peak_points: int = 0
    work: int = 0

    @property
    def time(self) -> float:
        return self.past[-1][0]

    @property
    def values(self) -> FloatArray:
        return self.past[-1][1]


class March:
    """One run of a plan, from time 0 to the last of `marks`, the times to keep."""

    def __init__(
        self, model: Model, plan: Plan, marks: FloatArray, executor: Executor | None
    ) -> None:
        self._model, self._plan, self._marks, self._executor = model, plan, marks, executor
        self._equation: Equation | None = None
        self._echoes = Echoes(model.kernels[0])

    def start(self) -> State:
        mesh = self._plan.grid.mesh(self._plan.region)
        mesh = mesh.resolve(lambda x: self._plan.seed_gain * self._model.initial(x))
        values = self._model.initial(mesh.points)
        kept = {0.0: mesh.snapshot(values)} if self._marks[0] == 0 else {}
        return State(mesh, ((0.0, values),), 4 / self._model.kernels[0].rate, kept)

    def onward(self, state: State) -> Iterator[State]:
        """Yield the state after each step."""
        while state.time < self._model.t_end:
            with np.errstate(over="ignore", invalid="ignore"):
                state = self._advance(state)
            yield state

    def _advance(self, state: State) -> State:
        model, plan, clock = self._model, self._plan, self._plan.clock
        start, end = state.time, clock.next(state.time, state.stride)
        glances = clock.glances(start, end)
        if plan.adapts and not model.homogeneous:
            states = [(t, state.values) for t in glances]
            if plan.nudge:
                # The middle of the step is looked at afterwards.
                states = [states[0], (glances[-1], state.values + plan.nudge)]
            outlook = self._outlook(state, glances[-1])
            state = self._moved(state, self._primed(state.mesh, states, outlook))
        while True:
            outlook = self._outlook(state, glances[-1])
            attempt = clock.step(self._on(state.mesh), state.past, end, outlook)
            state = self._charged(state, end, attempt)
            if attempt.culprit is not None:
                return replace(state, stride=attempt.stride, rejected=state.rejected + 1)
            if not plan.adapts:
                return self._accepted(state, end, attempt, outlook)
            mesh, columns = state.mesh, [attempt.values, *attempt.signs]
            if model.forcing:
                columns.append(model.sources(glances[-1], mesh.points, columns[0], outlook.horizon))
            watched, gain = np.hstack(columns), self._gain(outlook)
            finer = mesh
            if attempt.midway is not None and plan.nudge:
                # In a long step u takes values at which the forcing has not been looked at yet.
                states = [((start + end) / 2, attempt.midway), (glances[-1], attempt.values)]
                finer = self._primed(mesh, states, outlook)
            if len(finer.points) == len(mesh.points):
                finer = finer.refine(watched, gain)
            if len(finer.points) == len(mesh.points):
                share = min(1.0, model.kernels[0].rate * (model.t_end - start))
                finer = self._echoes.heard(finer, np.hstack([state.values, watched]), share)
            if len(finer.points) == len(mesh.points):
                state = replace(self._accepted(state, end, attempt, outlook), mesh=finer)
                last = end == model.t_end
                return state if last else self._moved(state, finer.coarsen(watched, gain))
            state = replace(self._moved(state, finer), rejected=state.rejected + 1)

    def _primed(self, mesh: Mesh, states: list[tuple[float, FloatArray]], outlook: Outlook) -> Mesh:
        """Return the mesh refined until it resolves the forcing and the exterior in `states`."""
        function = sources(self._model, mesh, states, outlook.horizon)
        return mesh.resolve(function, gain=outlook.gain if self._plan.foresees_growth else None)

    def _gain(self, outlook: Outlook) -> FloatArray:
        gain = outlook.gain if self._plan.foresees_growth else np.ones(len(outlook.gain))
        return self._plan.gain * gain

    def _accepted(self, state: State, end: float, attempt: Attempt, outlook: Outlook) -> State:
        clock, mesh, kept = self._plan.clock, state.mesh, state.kept
        for mark in self._marks[(self._marks > state.time) & (self._marks <= end)].tolist():
            values, slack = attempt.values, 1e-13 * end
            if mark - state.time < slack < end - mark:
                values = state.values
            elif end - mark > slack:
                # A step to the side, so that keeping a time does not change the later ones.
                values = clock.step(self._on(mesh), state.past, mark, outlook).values
            kept = kept | {mark: mesh.snapshot(values)}
        past = (*state.past, (end, attempt.values))[-clock.memory :]
        # A step that a stop cut short says little about how long the next one can be.
        short = end - state.time < state.stride / 2 and attempt.stride > end - state.time
        stride = max(attempt.stride, state.stride) if short else attempt.stride
        return replace(state, past=past, stride=stride, kept=kept, steps=state.steps + 1)

    def _charged(self, state: State, end: float, attempt: Attempt) -> State:
        """Return the state with the work of `attempt` counted, unless the run has to end here."""
        points, sizes = state.mesh.points, np.abs(attempt.values).max(axis=1)
        worst = int(np.nan_to_num(sizes, nan=np.inf).argmax())
        racing = attempt.stride < 1e-6 * end and sizes[worst] > self._plan.blow_up
        if racing or not sizes[worst] < 1e150:
            raise failure(f"the solution blows up (|u| = {sizes[worst]:.3g})", end, points[worst])
        if attempt.culprit is not None and attempt.stride < 1e-15 * max(end, self._model.t_end / 8):
            advice = "The solution may blow up there, or the forcing may be undefined."
            raise failure("the steps shrank to nothing", end, points[attempt.culprit], advice)
        work = state.work + len(points) + self._plan.STEP_COST
        # Once a tenth of the budget is spent, the pace so far says whether the rest will do.
        if work > self._plan.budget * max(end / self._model.t_end, 0.1):
            advice = "The forcing may be too rough; try a looser `tol`, or `grid` and `scheme`."
            at = points[worst if attempt.culprit is None else attempt.culprit]
            raise failure("the budget of work ran out", end, at, advice, WorkLimitExceeded)
        return replace(state, work=work, peak_points=max(state.peak_points, len(points)))

    def _outlook(self, state: State, t: float) -> Outlook:
        model, mesh = self._model, state.mesh
        left, gain = model.t_end - state.time, np.ones(len(mesh.points))
        if not model.forcing or (isinstance(self._plan.clock, Fixed) and not self._plan.adapts):
            return Outlook(left, gain)
        free = self._on(mesh)._free
        outlook = Outlook.of(model, mesh.points[free], t, state.values[free], left)
        gain[free] = outlook.gain
        # A gain below 1 marks a blow-up, which has outgrown every faint detail.
        return replace(outlook, gain=np.where(gain < 1, gain, gain.clip(self._plan.least_gain)))

    def _on(self, mesh: Mesh) -> Equation:
        """Return the equation on `mesh`. Its weights are kept for as long as the mesh is."""
        if self._equation is None or self._equation._mesh is not mesh:
            plan = self._plan
            self._equation = Equation(
                self._model, plan.region, mesh, plan.clock.rule, self._executor, stops=plan.stops
            )
        return self._equation

    def _moved(self, state: State, mesh: Mesh) -> State:
        """Return the state on another mesh. Whatever the problem gives is sampled afresh."""
        if mesh is state.mesh:
            return state
        model, past = self._model, []
        for t, old in state.past:
            values = state.mesh.interpolant(old)(mesh.points) if t else model.initial(mesh.points)
            if t and model.given:
                values[~mesh.inside] = model.given(mesh.points[~mesh.inside], t)
            past.append((t, values))
        return replace(state, mesh=mesh, past=tuple(past))
