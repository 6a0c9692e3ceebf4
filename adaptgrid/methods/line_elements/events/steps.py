"""On a line, where an edge of the forcing moves or u sets one off: panels with event location.

The nodes stay in place, and each has a kink in time when the edge passes. The edge also leaves a
kink in x, but the errors of quadrature cancel as it sweeps through a panel. So the mesh only has to
meet the edge at the ends of a long step, within which `EventDrivenIntegrator` finds the crossings.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.line_elements.adaptation import PanelAdaptation
from adaptgrid.methods.line_elements.assembly import assemble
from adaptgrid.methods.line_elements.events.integrator import EventDrivenIntegrator, Sliding
from adaptgrid.methods.line_elements.events.kinks import Kink, along_kinks, find_kinks, move_edge
from adaptgrid.methods.line_elements.events.switches import Tangent
from adaptgrid.methods.line_elements.events.turning_points import TurningPoint, turning_points
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.methods.line_elements.polynomial import MovingValues
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.integrator import NodalPolynomial, Step, lobatto_shares
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.events import Events

# A long step aims at so many short ones, which outweighs the change of mesh after it.
_AIMED_STEPS = 200

# It is given up at so many, which wastes a fraction of a second.
_MOST_STEPS = 4000

# The largest factor from one long step to the next.
_MOST_GROWTH = 3

# A short step is at most this share of the run, so that a narrow patch does not pass a node unseen.
_LONGEST_SHARE = 1 / 32

# A long step costs as much as this many of Radau's.
_STEP_COST = 20

# Panels shrink by this factor towards a turning place, which resolves a root to about 1e-5.
_GRADING_RATIO = 3.0

# The root's height where the grading starts, and its share that a panel misses, as a share of |u|.
_ROOT_SHARE = 0.01

# The degree of the polynomial in time. A higher one amplifies the errors of locating the kinks.
_DEGREE = 6

# The panels' own errors, in units of their tolerance, as a kink sweeps through them.
_SWEEP_NOISE = 3

# Two edges that reverse within this share of the time do so together.
_SAME_TIME = 1e-6

# Moving an edge onto a kink costs nothing, so it is done for this share of the allowed error.
_MOVED_SHARE = 1e-3


# The search for a jump stops short of the step's end, where the next event may lie.
_SEARCHED_SHARE = 0.99

# The round-off of a forcing, in units of that of u times the norm of its Jacobian.
_NOISE_UNITS = 100


class ForcingJumps(Exception):
    """u has reached a value at which the forcing jumps, so the run needs event location."""


class SmoothForcingSteps(RadauSteps):
    """Radau steps that give up where a jump of the forcing is why they are rejected."""

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        step = super().attempt(system, state, end, amplification)
        if not self.accepts(step.error) and system.model.forcing:
            slope = np.zeros(state.values.shape)
            t = self.sample_times(state.time, end)[0]
            slope[system.free] = system.slope(t, state.values)
            # Round-off in u, magnified by a stiff forcing, would look like jumps.
            norm = system.linearisation(t, state.values).norm
            size = np.abs(state.values).max() + (end - t) * np.abs(slope).max()
            noise = _NOISE_UNITS * EPS * size * norm * (end - t)
            tangent = Tangent(system, t, state.values, slope)
            allowed = np.full(len(slope), self.tol + noise)
            # Timed with no error at all, a jump has to persist down to round-off.
            if tangent.first_switch(_SEARCHED_SHARE * (end - t), allowed, 0.0):
                raise ForcingJumps
        return step


@dataclass(frozen=True, eq=False)
class EventSteps(RadauSteps):
    """Long steps that consist of short ones, from event to event. `size` is a typical |u|."""

    size: float

    @property
    def smooth_in_time(self) -> bool:
        """Steps end at kept times, which is cheaper than their polynomial."""
        return False

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return np.inf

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
        errors, t = allowed(u - state.values), self.sample_times(state.time, end)[-1]
        kinks = _kinks(system, mesh, t, u, _MOVED_SHARE * errors)
        polynomial = partial(self._polynomial, system, state, end, u, kinks, errors)
        for kink in (
            () if system.model.inputs else kinks
        ):  # Inputs are known at the old nodes alone.
            mesh, u = move_edge(mesh, u, kink, errors)
        longest = h * min(_AIMED_STEPS / integrator.steps, _MOST_GROWTH)
        return Step(u, longest=longest, polynomial=polynomial, mesh=mesh)

    def _polynomial(
        self,
        system: System,
        state: State,
        end: float,
        last: FloatArray,
        kinks: list[Kink],
        allowed: FloatArray,
    ) -> NodalPolynomial:
        """Return u over the step to the values `last`, by taking it again with stops within it."""
        model, old, ends = system.model, cast(PanelMesh, state.mesh), np.array([state.time, end])
        # Rejected steps have left spare edges, each of which costs events.
        needed = old.needed_edges(np.hstack([state.values, last]), old.tol / allowed)
        mesh = old.with_edges(needed).cut_at(np.array([kink.place for kink in kinks]))
        if mesh is not old:
            system = assemble(
                cast(Discretisation[PanelMesh], replace(system.discretisation, mesh=mesh))
            )
        allowed = np.interp(mesh.points[:, 0], old.points[:, 0], allowed)
        u = old.interpolant(state.values)(mesh.points)
        integrator = EventDrivenIntegrator(system, state.time, u, lambda _: allowed, self.size)
        times, stops = state.time + np.ptp(ends) * (1 + legendre.gauss(_DEGREE + 1)[0]) / 2, []
        with suppress(Sliding):
            for t in times.tolist():
                if integrator.advance(t, _LONGEST_SHARE * model.t_end, _MOST_STEPS):
                    stops.append(integrator.u)
        if len(stops) < len(times):  # The error of this parabola is the whole change in the step.
            values = np.array([state.values, state.values, last])
            return NodalPolynomial.over(state.time, end, lobatto_shares(2), values)
        path, least = np.array(stops), _MOVED_SHARE * allowed
        found = [_kinks(system, mesh, t, v, least) for t, v in zip(times, path, strict=True)]
        fixed = np.tile(mesh.edges, (len(times), 1)), path
        noise = _SWEEP_NOISE * mesh.tol
        edges, carried = along_kinks(mesh, times, path, found, ends, noise) or fixed
        values = np.array([mesh.interpolant(v)(old.points) for v in path])
        nodes = np.append(state.time + np.ptp(ends) * lobatto_shares(_DEGREE)[:-1], end)
        moving = MovingValues.on(times, values, edges, carried, model.box[0]).resampled(nodes)
        return replace(moving, noise=noise)


def _kinks(
    system: System, mesh: PanelMesh, t: float, u: FloatArray, allowed: FloatArray
) -> list[Kink]:
    inputs = system.inputs(t, u)
    return find_kinks(
        system.model, mesh, t, u if inputs is None else np.hstack([u, inputs]), allowed
    )


@dataclass(eq=False)
class EdgeAdaptation(PanelAdaptation):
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
        kinks = _kinks(system, mesh, times[-1], u, mesh.tol / gains)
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


def edge_turns(request: Request) -> list[TurningPoint]:
    """Return where edges of the forcing reverse. Those that do so together get the same time."""
    turns: list[TurningPoint] = []
    if not request.model.autonomous:
        for turn in turning_points(request.model, request.survey.size, request.tol):
            same = [t.time for t in turns if np.isclose(t.time, turn.time, rtol=_SAME_TIME, atol=0)]
            turns.append(replace(turn, time=same[0]) if same else turn)
    return turns


def with_event_location(
    plan: Plan, request: Request, accuracy: float, turns: list[TurningPoint]
) -> Plan:
    """Return a plan of Radau steps with these replaced by long steps from event to event."""
    steps, panels = cast(RadauSteps, plan.integrator), cast(PanelAdaptation, plan.adaptation)
    # The cuts go down to the distance from a turn at which the root adds no more than `accuracy`.
    size = request.survey.size
    shares = _GRADING_RATIO ** -np.arange(
        2 * np.log(_ROOT_SHARE * size / accuracy) / np.log(_GRADING_RATIO)
    )
    graded = [(turn.time, turn.place + (turn.origin - turn.place) * shares) for turn in turns]
    return replace(
        plan,
        integrator=EventSteps(accuracy, steps.largest_error, steps.stages, size),
        adaptation=EdgeAdaptation(
            request.model, panels.least_factor, initial_gain=panels.initial_gain, graded=graded
        ),
        budget=plan.budget / _STEP_COST,
        events=Events(np.union1d(plan.events.times, [turn.time for turn in turns]), np.inf),
    )
