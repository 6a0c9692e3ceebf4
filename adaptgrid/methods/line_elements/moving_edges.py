"""On a line, where an edge of the forcing moves or u sets one off: panels with event location.

The nodes stay in place, and each has a kink in time when the edge passes. The edge also leaves a
kink in x, but the errors of quadrature cancel as it sweeps through a panel. So the mesh only has to
meet the edge at the ends of a long step, within which `EventDrivenIntegrator` finds the crossings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.methods.line_elements.event_driven import EventDrivenIntegrator, Sliding
from adaptgrid.methods.line_elements.panel_mesh import PanelMesh
from adaptgrid.methods.line_elements.panels import PanelMethod
from adaptgrid.methods.line_elements.switch_places import find_kinks, move_edge
from adaptgrid.methods.line_elements.weighted_surplus import WeightedSurplusAdaptation
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.events import Events
from adaptgrid.survey.turning_points import TurningPoint, turning_points

# A long step aims at so many short ones, which outweighs the change of mesh after it, and is given
# up at so many. The next is at most so many times longer.
_AIMED_STEPS, _MOST_STEPS, _MOST_GROWTH = 200, 4000, 3

# A short step is at most this share of the run, so that a narrow patch does not pass a node unseen.
_LONGEST_SHARE = 1 / 32

# A long step costs as much as this many of Radau's.
_STEP_COST = 20

# Panels shrink by this factor towards a turning place, which resolves a root to about 1e-5.
_GRADING_RATIO = 3.0

# The root's height where the grading starts, and its share that a panel misses, as a share of |u|.
_ROOT_SHARE = 0.01

# Two edges that reverse within this share of the time do so together.
_SAME_TIME = 1e-6

# Moving an edge onto a kink costs nothing, so it is done for this share of the allowed error.
_MOVED_SHARE = 1e-3

# Few nodes to a panel, since each is an event, and the error of a sweep is of low order anyway.
# With fewer still, panels split after most long steps, which then have to be repeated.
_TERMS = 10, 11


@dataclass(frozen=True, eq=False)
class EventSteps(RadauSteps):
    """Long steps that consist of short ones, from event to event. `size` is a typical |u|."""

    size: float

    @property
    def smooth_in_time(self) -> bool:
        return False

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return np.inf

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        raise Unresolved("has no `dense_output` with event location")

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        h, allowed = end - state.time, self.allowed_errors(system, amplification)
        integrator = EventDrivenIntegrator(system, state.time, state.values, allowed, self.size)
        try:
            reached = integrator.advance(end, _LONGEST_SHARE * system.model.t_end, _MOST_STEPS)
        except Sliding:
            if h > 2 * (longest := super().longest(system, state, amplification)):
                return Step.too_long(state, longest)
            return super().attempt(system, state, end, amplification)
        if not reached:
            return Step.too_long(state, (integrator.t - state.time) / _MOST_GROWTH)
        mesh, u = cast(PanelMesh, state.mesh), integrator.u
        if not system.model.inputs:  # Those are known at the old nodes alone.
            errors, t = allowed(u - state.values), self.sample_times(state.time, end)[-1]
            for kink in find_kinks(system.model, mesh, t, u, _MOVED_SHARE * errors):
                mesh, u = move_edge(mesh, u, kink, errors)
        return Step(u, longest=h * min(_AIMED_STEPS / integrator.steps, _MOST_GROWTH), mesh=mesh)


@dataclass(eq=False)
class EdgeAdaptation(WeightedSurplusAdaptation):
    """Panels that meet the edges of the forcing at both ends of a step, and resolve u then.

    Attributes:
        graded: For each time at which an edge reverses, the cuts that grade towards its place.
    """

    graded: Sequence[tuple[float, FloatArray]] = ()

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        ends = times[:1] if self.model.autonomous else [times[0], times[-1]]
        amplification = self.amplification(system_on, state, times[-1])
        samples = [(t, state.values) for t in ends]
        system = system_on(state.mesh)
        mesh = cast(
            PanelMesh, self.resolve_sources(system, samples, amplification, initial=not state.time)
        )
        for t, cuts in self.graded:
            if np.isclose([times[0], times[-1]], t, rtol=_SAME_TIME, atol=0).any():
                mesh = mesh.cut_at(cuts)
        return mesh

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh, u = cast(PanelMesh, step.mesh or state.mesh), step.values
        gains = amplification.after(u - state.values).factors
        inputs = system.inputs(times[-1], u)
        arguments = u if inputs is None else np.hstack([u, inputs])
        kinks = find_kinks(self.model, mesh, times[-1], arguments, mesh.grid.tol / gains)
        cuts = np.array([kink.place for kink in kinks])
        # Until a kink has its edge, the surplus of its panel says nothing.
        kinked = np.isin(mesh.panel_of(mesh.points[:, 0]), mesh.panel_of(cuts))
        finer = mesh.refine(u, np.where(kinked, 1e-300, gains)).cut_at(cuts)
        if len(finer.points) == len(mesh.points):
            finer = cast(PanelMesh, self.refine_for_shifted_features(finer, state, u))
        if len(finer.points) == len(mesh.points) and (
            samples := self.layer_samples(system, state, step, times)
        ):
            finer = cast(PanelMesh, self.resolve_sources(system, samples, amplification))
        if len(finer.points) != len(mesh.points):
            return finer, True
        return finer.coarsen(u, gains), False


class MovingEdgeMethod(PanelMethod):
    name = "elements"

    def plan(self, accuracy: float, index: int) -> Plan:
        plan = self.radau_plan(accuracy, index, _TERMS[index % 2])
        steps, surplus = cast(RadauSteps, plan.integrator), cast(SurplusAdaptation, plan.adaptation)
        turns = self._turning_points
        events = Events(np.union1d(plan.events.times, [turn.time for turn in turns]), np.inf)
        integrator = EventSteps(accuracy, steps.largest_error, steps.stages, self.survey.size)
        adaptation = EdgeAdaptation(
            self.model,
            surplus.least_factor,
            initial_gain=surplus.initial_gain,
            graded=[(turn.time, self._grading(turn, accuracy)) for turn in turns],
        )
        budget = plan.budget / _STEP_COST
        return replace(
            plan, integrator=integrator, adaptation=adaptation, budget=budget, events=events
        )

    @cached_property
    def _turning_points(self) -> list[TurningPoint]:
        if self.model.autonomous:
            return []
        turns: list[TurningPoint] = []
        for turn in turning_points(self.model, self.survey.size, self.request.tol):
            same = [t.time for t in turns if np.isclose(t.time, turn.time, rtol=_SAME_TIME, atol=0)]
            turns.append(replace(turn, time=same[0]) if same else turn)
        return turns

    def _grading(self, turn: TurningPoint, accuracy: float) -> FloatArray:
        """Return cuts down to the distance at which the root adds no more than `accuracy`."""
        levels = 2 * np.log(_ROOT_SHARE * self.survey.size / accuracy) / np.log(_GRADING_RATIO)
        return turn.place + (turn.origin - turn.place) * _GRADING_RATIO ** -np.arange(levels)
