"""High-order elements on a line, which meet at the jumps and kinks of u."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.grids.region import Region
from adaptgrid.integrals.inputs.projection import has_moving_break
from adaptgrid.integrals.inputs.weights import weight_error
from adaptgrid.integrals.jumps.blocks import MANY_BREAKS
from adaptgrid.integrals.operator import MAX_DENSE
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.adaptation import PanelAdaptation
from adaptgrid.methods.line_elements.assembly import assemble
from adaptgrid.methods.line_elements.breakpoints import BreakpointPredictor, kink_offsets
from adaptgrid.methods.line_elements.events.steps import (
    ForcingJumps,
    SmoothForcingSteps,
    edge_turns,
    with_event_location,
)
from adaptgrid.methods.line_elements.events.turning_points import TurningPoint
from adaptgrid.methods.line_elements.fractional.frame import MovingFrame
from adaptgrid.methods.line_elements.fractional.mesh import GradedAdaptation, TailBreakpoints
from adaptgrid.methods.line_elements.fractional.plan import (
    Truncation,
    fractional_plan,
    given_grid_plan,
)
from adaptgrid.methods.line_elements.layers import NEAR_WALL, Layers
from adaptgrid.methods.line_elements.mesh import Panels
from adaptgrid.methods.line_elements.moving.steps import MovingAdaptation, MovingSteps
from adaptgrid.methods.line_elements.obstacle.adaptation import ContactAdaptation
from adaptgrid.methods.line_elements.obstacle.steps import CONTACT_STAGES, ContactSteps
from adaptgrid.methods.line_elements.steps import LayerSteps
from adaptgrid.methods.line_elements.upwinding import UpwindSystem
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.clock import TimeIsUp
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.forward import is_lopsided_at_walls
from adaptgrid.problem.inputs import NONLINEAR_JUMPS, Gradient
from adaptgrid.problem.model import CONSERVATIVE, MIXED_SIDES, ROBIN
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.limitations import beyond_plain_jumps
from adaptgrid.stepping.method import Method, Runner, Unresolved
from adaptgrid.stepping.product_plan import orders, perturbation, product_plan
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.time_loop import Plan, WorkLimitExceeded

#: The most nodes with jumps alone.
MAX_POINTS = 40_000

# The most nodes times steps with jumps alone: about a minute of work.
_MAX_WORK = 10_000_000

# With derivatives a node costs this many times as much.
_COST_RATIO = 8

# The most nodes of a full matrix, which `jump_size` and an infinite rate make.
_MAX_DENSE_POINTS = 3_000

# A system of infinite rate gets only the nodes that keep its matrix dense, but at least these.
_LEAST_DENSE_POINTS = 1_000

# The most nodes times steps under an infinite rate: a few minutes of dense factorisations.
_MAX_DENSE_WORK = 600_000

# The round-off of such a run, in units of that of u: integrals over pairs of panels lose 3 digits.
_ROUND_OFF_UNITS = 2_000

# Where many kinks set the number of panels, u is nearly quadratic on each, and more terms than
# these are wasted. Every other run takes one more, so that two runs differ.
_TERMS_BETWEEN_KINKS = 6

# There the error is as large as the surplus, so the runs are this many times tighter.
_TIGHTENING_AT_KINKS = 4

# A break of an integrand leaves kinks in time, across which more stages than these gain nothing.
_STAGES_AT_BREAKS = 5

# With event location each node is an event, and a sweep's error is of low order anyway. With fewer
# terms still, panels split after most long steps, which then have to be repeated.
_TERMS_AT_EVENTS = 10

# Panels at a free boundary are too narrow for more terms to pay. Every other run takes one more.
_TERMS_AT_CONTACT = 8

# The error there is a few times the accuracy, so the first run is this many times tighter.
_TIGHTENING_AT_CONTACT = 3

# With more kept times, panels that move with an edge are cheaper than event location, unless it
# reverses: only that grades the panels for the root at the turn.
_FEW_TIMES = 5

# Stiff terms lower the order of Radau's method towards its number of stages, so three do not pay.
_LEAST_STAGES = 5

# What the first panels miss of a young layer shows in no surplus. So after two runs that disagree,
# each further one grades them for a layer of this share of the age.
_GRADING = 0.25

# Panels move with the drift if it outruns the diffusion within this share of the run.
_CARRIED_SHARE = 5e-4

# The extras that concern the sides of the domain, and the flux through them.
_OF_SIDES = frozenset({ROBIN, MIXED_SIDES, CONSERVATIVE})


class LineElementMethod(Method):
    """Panels of a high degree, with the steps that the problem calls for.

    Jumps of finite rate are integrated from the nodes, as in Nyström's method. Derivatives and
    jumps of infinite rate take Galerkin's form.
    """

    name = "elements"
    extras = frozenset(
        {NONLINEAR_JUMPS, "`region`", "`obstacle`", ROBIN, MIXED_SIDES, CONSERVATIVE}
    )
    decisions = ("_frame", "_locates_events", "_has_many_kinks", "first_ratio", "_layers", "_turns")

    # Each run has higher orders too, which gain more than the tighter tolerance does.
    reduction = 4.0
    tried_range = 3000.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._frame, self._locates_events = MovingFrame.of(request), False
        self._singular, self._unseen = self.model.jump_rate == np.inf, (0.0, "")
        self._jumps_alone = not self._singular and beyond_plain_jumps(self.model) is None
        if self.model.obstacle:
            self.first_ratio /= _TIGHTENING_AT_CONTACT
        if self.model.obstacle or not self.survey.forcing.affine:
            # A nonlinear g may have a kink in u. There, as at a contact, higher orders gain little.
            self.reduction = Method.reduction
        elif self._has_many_kinks:
            self.first_ratio /= _TIGHTENING_AT_KINKS

    @staticmethod
    def limitation(request: Request) -> str | None:
        model, singular = request.model, request.model.jump_rate == np.inf
        if model.indicator and singular:
            return "takes no `region` (make that interval the `domain`)"
        if singular and model.boundary.robins:
            return "takes no Robin with a kernel of infinite rate"
        if (
            singular
            and model.conservative
            and is_lopsided_at_walls(model.terms, model.boundary, model.box)
        ):
            return 'takes NoFlux() under form="forward" only if a kernel of infinite rate is even'
        given, of_sides = request.grid is not None, not _OF_SIDES.isdisjoint(model.extras)
        if given and not singular and (model.indicator or not of_sides):
            return "takes no kernel of finite rate here with a `grid`"
        if given and NONLINEAR_JUMPS in model.extras:
            return f"takes no {NONLINEAR_JUMPS} on a `grid`"
        adaptive = request.grid is not None and request.grid.threshold is not None
        steered = any(isinstance(entry, Gradient) for entry in model.inputs)
        if adaptive and steered and model.given and model.boundary.open.any():
            # That grid may jump at both faces, and would refine for the gradient of such a jump.
            return "takes no Gradient on an Adaptive grid between given values and the whole space"
        if request.scheme is not None and model.boundary.has_sources and not given:
            return "takes a `scheme` with a `g` in Robin only on a `grid`"
        if model.indicator and model.boundary.closed.any():
            return "takes a `region` only under VolumeConstraint"
        if model.obstacle and request.grid is not None and request.scheme is None:
            return "takes an `obstacle` on a `grid` only with a `scheme`"
        for name in ("jumps", "forcing_jumps", "quadrature") if singular or given else ():
            if getattr(request.scheme, name, None) is not None:
                cause = "the jumps have an infinite rate" if singular else "it integrates exactly"
                return f"takes no `{name}` in the scheme, since {cause}"
        return None

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        try:
            run = super().run(runner, accuracy, index)
        except ForcingJumps:
            # No survey knows which values u will take.
            self._locates_events = True
            return self.run(runner, accuracy, index)
        except TimeIsUp as stop:
            if self._frame and stop.run:
                stop.run = replace(stop.run, kept=self._frame.at_rest(stop.run.kept))
            raise
        except ConvergenceError as error:
            if self._frame is None or (isinstance(error, WorkLimitExceeded) and index):
                raise
            self._frame = None  # The error's place and its partial solution are those of v.
            return self.run(runner, accuracy, index)
        return replace(run, kept=self._frame.at_rest(run.kept)) if self._frame else run

    def repeat(self, decisions: Mapping[str, Any]) -> None:
        super().repeat(decisions)
        self._frame = self._frame and self._frame.like(self.request)

    def plan(self, accuracy: float, index: int) -> Plan:
        request = self._frame.request if self._frame else self.request
        if request.grid is not None:
            return given_grid_plan(request, accuracy)
        # Errors are taken to grow at least so much that the faintest component keeps its shape.
        first = accuracy if request.scheme else self.first_accuracy()
        least = 1.0 if request.scheme else max(first / request.survey.detail, 1.0)
        terms, stages = orders(request, first / least, index)
        grid = Panels(
            accuracy,
            terms,
            MAX_POINTS,
            self._breakpoints(request),
            self.survey.largest_error(accuracy),
            bool(self.model.boundary.periodic[0]),
            self.model.contains if self.model.indicator else None,
            compact=index > 0 or request.scheme is not None,
            free=self.model.is_free if self.model.given else None,
        )
        adaptation = PanelAdaptation(
            self.model,
            least,
            perturbation(request, accuracy),
            initial_gain=max(request.survey.initial_gain(accuracy), least),
        )
        if self.model.obstacle and request.scheme is None:
            return self._with_obstacle(grid, adaptation, index)
        if self._singular:
            return self._with_infinite_rate(request, grid, adaptation, stages, index)
        if self._jumps_alone:
            return self._with_jumps_alone(grid, adaptation, stages, index)
        return self._with_derivatives(grid, adaptation, stages, index)

    @property
    def checked_box(self) -> FloatArray:
        box, singular = self.model.box, self._singular and self.model.stops
        return box + singular * NEAR_WALL * np.ptp(box) * self.model.boundary.given * [1, -1]

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        if not self._singular:
            return super().shared_error(run)
        misfit = max(measure_of(kernel).error for kernel in self.model.kernels)
        rough = misfit > _ROUND_OFF_UNITS * EPS
        cause = "the kernel is not known closely enough" if rough else "round-off sets a floor"
        error = float(run.size * (_ROUND_OFF_UNITS * EPS + misfit))
        return error + self._unseen[0], max((error, cause), self._unseen)[1]

    def slow_convergence(self) -> str:
        if not self._singular and self._layers.steered.any():
            return "the forcing of the gradient makes u too steep to resolve"
        return super().slow_convergence()

    def _with_obstacle(self, grid: Panels, panels: PanelAdaptation, index: int) -> Plan:
        """Return the plan for the problem's terms, with steps and panels that find the contact."""
        grid = replace(grid, terms=_TERMS_AT_CONTACT + index % 2)
        if self._singular:
            plan = self._with_infinite_rate(self.request, grid, panels, CONTACT_STAGES, index)
        else:
            plan = self._with_derivatives(grid, panels, CONTACT_STAGES, index)
        radau, most = plan.integrator, _MAX_DENSE_POINTS // self.model.components
        assert isinstance(radau, RadauSteps)
        assert isinstance(plan.grid, Panels)
        assert isinstance(plan.adaptation, PanelAdaptation)
        return replace(
            plan,
            grid=replace(plan.grid, max_points=min(plan.grid.max_points, most)),
            integrator=ContactSteps(
                radau.tol, radau.largest_error, CONTACT_STAGES, self._layers, self.survey.size
            ),
            adaptation=ContactAdaptation(plan.adaptation, self._layers),
        )

    def _with_jumps_alone(
        self, grid: Panels, adaptation: PanelAdaptation, stages: int, index: int
    ) -> Plan:
        """Return the plan with exact steps, Radau's, or event location."""
        model, accuracy = self.model, grid.tol
        # The error in the fit of a weight varies from node to node, and no mesh resolves that.
        grid = replace(grid, tol=max(accuracy, weight_error(model) * self.survey.size))
        if self._has_many_kinks:
            grid = replace(grid, terms=_TERMS_BETWEEN_KINKS + index % 2)
        if any(g and has_moving_break(g, model) for g in model.integrands):
            stages = _STAGES_AT_BREAKS
        plan = self._product_plan(grid, adaptation, accuracy, stages, _MAX_WORK)
        if not isinstance(plan.integrator, RadauSteps):
            return plan
        many_times = len(self.request.save_times) > _FEW_TIMES
        if plan.events.moving_edge and many_times and not self._turns:
            return self._with_derivatives(grid, adaptation, stages, index)
        if self._locates_events or plan.events.moving_edge:
            plan = replace(plan, grid=replace(grid, terms=_TERMS_AT_EVENTS + index % 2))
            return with_event_location(plan, self.request, accuracy, self._turns)
        return replace(plan, integrator=SmoothForcingSteps(**vars(plan.integrator)))

    def _with_derivatives(
        self, grid: Panels, panels: PanelAdaptation, stages: int, index: int
    ) -> Plan:
        """Return the plan for layers, on panels that move if something sharp does."""
        model, survey, layers = self.model, self.survey, self._layers
        full = any(getattr(term, "size", None) is not None for term in model.terms)
        grid = replace(grid, max_points=_MAX_DENSE_POINTS if full else MAX_POINTS // _COST_RATIO)
        adaptation = MovingAdaptation(
            model,
            panels.least_factor,
            initial_gain=panels.initial_gain,
            layers=layers,
            data=SpatialData(model, survey.size, survey.forcing_time, survey.variation),
            keeps_start=self.request.save_times[0] == 0,
            growth=survey.growth,
            grading=_GRADING ** max(index - 1, 0),
        )
        stages, budget = max(stages, _LEAST_STAGES), _MAX_WORK / _COST_RATIO
        plan = self._product_plan(grid, adaptation, grid.tol, stages, budget)
        if not isinstance(plan.integrator, RadauSteps):
            return plan
        starts, edges_move = (0.0, *plan.events.times.tolist()), plan.events.moving_edge
        adaptation.data = data = replace(adaptation.data, starts=starts, edges_move=edges_move)
        if (layers.steered & layers.inviscid).any():
            if model.boundary.robins:
                raise Unresolved("takes no Robin with a forcing of the gradient and no diffusion")
            central = plan.discretise
            plan = replace(plan, discretise=lambda mesh: UpwindSystem(central(mesh)))
        steps = LayerSteps(**vars(plan.integrator), layers=layers, size=survey.size, data=data)
        if edges_move or layers.crossing < _CARRIED_SHARE * model.t_end:
            steps = MovingSteps(**vars(steps), dense=self.request.dense)
        return replace(plan, integrator=steps)

    def _with_infinite_rate(
        self, request: Request, grid: Panels, panels: PanelAdaptation, stages: int, index: int
    ) -> Plan:
        """Return the plan on geometrically graded panels."""
        model, accuracy = request.model, grid.tol
        escape = request.survey.escape_probability(accuracy / panels.least_factor)
        truncation = Truncation.of(request, escape, index)
        self._unseen = truncation.unseen, truncation.cause
        owners = {term.component for term in model.terms}
        mobile = model.components if None in owners or model.inputs else len(owners)
        most = min(max(MAX_DENSE // mobile, _LEAST_DENSE_POINTS), _MAX_DENSE_POINTS)
        largest_error = truncation.largest_error(request, accuracy)
        grid = replace(grid, max_points=most, largest_error=largest_error)
        adaptation = GradedAdaptation(
            truncation.model,
            panels.least_factor,
            panels.perturbation,
            initial_gain=panels.initial_gain,
            layers=Layers.of(request),
            size=request.survey.size,
        )
        return fractional_plan(
            request, truncation, grid, adaptation, accuracy, stages=stages, budget=_MAX_DENSE_WORK
        )

    def _product_plan(
        self, grid: Panels, adaptation: PanelAdaptation, accuracy: float, stages: int, budget: float
    ) -> Plan:
        escape = self.survey.escape_probability(accuracy / adaptation.least_factor)
        return product_plan(
            self.request,
            grid,
            adaptation,
            accuracy,
            stages=stages,
            escape=escape,
            budget=budget,
            system=assemble,
        )

    def _breakpoints(self, request: Request) -> BreakpointPredictor:
        model, ends = request.model, request.model.box[0]
        period, measures = float(np.ptp(ends)), list(map(measure_of, model.kernels))
        laws = [m.regular.line for m in measures if m.regular]
        laws += [] if self._singular else [m.line for m in model.convolution_measures]
        if model.conservative and model.boundary.closed.any():
            laws += [
                m.reflected().line for m in measures if m.integrable
            ]  # Of the mass that leaves.
        breaks = [
            sign * m.singular.breaks(sign) for m in measures if m.singular for sign in (-1, 1)
        ]
        spread = min((law.spread for law in laws if not self._singular), default=period)
        kinks = kink_offsets([*breaks, *(law.breaks for law in laws)], spread)
        periodic = bool(model.boundary.periodic[0])
        walls = tuple(ends[model.boundary.closed[0] | periodic])
        if periodic:
            kinks = [np.append(group % period, group % period - period) for group in kinks]
        if not self._singular:
            layer = 0.0 if any(law.singularities for law in laws) else spread
            # Only steps without forcing are so long that a front outgrows its panels in each.
            return BreakpointPredictor(kinks, layer, model.homogeneous, walls)
        if periodic:
            inner = ends + Region.bare(model.box).gap(0) * np.array([1, -1])
            low, high = request.survey.data(inner[:, None])
            walls = walls if np.abs(high - low).max() > request.tol else ()
        return TailBreakpoints(kinks, 0.0, False, walls, box=ends)

    @cached_property
    def _has_many_kinks(self) -> bool:
        """Whether a kernel with many breaks, such as a noisy table, meets a jump or a wall."""
        if not self._jumps_alone:
            return False
        request, model, breakpoints = self.request, self.model, self._breakpoints(self.request)
        if not breakpoints.kinks or len(breakpoints.kinks[0]) <= MANY_BREAKS:
            return False
        if model.given or model.boundary.closed.any():
            return True
        terms = orders(request, request.tol)[0]
        grid = Panels(request.tol, terms, MAX_POINTS, replace(breakpoints, kinks=[]))
        mesh = grid.mesh(Region.bare(model.box)).resolve(self.survey.data)
        return bool(len(mesh.discontinuities(self.survey.data(mesh.points))))

    @cached_property
    def _layers(self) -> Layers:
        return Layers.of(self.request)

    @cached_property
    def _turns(self) -> list[TurningPoint]:
        return edge_turns(self.request)
