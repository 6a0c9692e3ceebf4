"""On a line: the discontinuous Galerkin method on high-order panels, for every kind of term."""

from dataclasses import replace

from adaptgrid.elements.data import SpatialData
from adaptgrid.methods.line_elements.element_mesh import Elements
from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.moving import MovingAdaptation, MovingSteps
from adaptgrid.methods.line_elements.panels import MAX_POINTS, MAX_WORK, PanelMethod
from adaptgrid.methods.line_elements.steps import ElementSteps
from adaptgrid.methods.line_elements.upwinding import UpwindSystem
from adaptgrid.numerics.caching import cached_property
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.product_plan import orders, product_plan
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.time_loop import Plan

# Stiff terms lower the order of Radau's method towards its number of stages, so three do not pay.
_LEAST_STAGES = 5

# A node costs this many times what it does with jumps alone, and a full matrix for jumps of varying
# size limits the nodes to the second number.
_COST_RATIO, _MAX_DISPLACED_POINTS = 8, 3000

# What the first panels miss of a young layer shows in no surplus. So after two runs that disagree,
# each further one grades them for a layer of this share of the age.
_GRADING = 0.25

# Panels move with the drift if it outruns the diffusion within this share of the run.
_CARRIED_SHARE = 5e-4


class ElementMethod(PanelMethod):
    """Radau steps, or exact ones where the equation is linear and does not change."""

    name = "elements"

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if model.indicator and isinstance(model.exterior, NoFlux):
            return "takes a `region` only under VolumeConstraint"
        return None

    def plan(self, accuracy: float, index: int) -> Plan:
        request, model, survey = self.request, self.model, self.survey
        first = accuracy if request.scheme else self.first_accuracy()
        least_factor = 1.0 if request.scheme else max(first / survey.detail, 1.0)
        terms, stages = orders(request, first / least_factor, index)
        dense = not all(getattr(term, "size", None) is None for term in model.terms)
        grid = Elements(
            accuracy,
            terms,
            _MAX_DISPLACED_POINTS if dense else MAX_POINTS // _COST_RATIO,
            self.breakpoints,
            survey.largest_error(accuracy),
            isinstance(model.exterior, Periodic),
            model.contains if model.indicator else None,
        )
        adaptation = MovingAdaptation(
            model,
            least_factor,
            initial_gain=max(survey.initial_gain(accuracy), least_factor),
            layers=self._layers,
            data=SpatialData(model, survey.size, survey.forcing_time),
            keeps_start=request.save_times[0] == 0,
            growth=survey.growth,
            grading=_GRADING ** max(index - 1, 0),
        )
        plan = product_plan(
            request,
            grid,
            adaptation,
            accuracy,
            stages=max(stages, _LEAST_STAGES),
            escape=survey.escape_probability(accuracy / least_factor),
            budget=MAX_WORK / _COST_RATIO,
        )
        if not isinstance(plan.integrator, RadauSteps):
            return plan
        events = survey.events(plan.region, accuracy)
        adaptation.data = data = replace(
            adaptation.data, starts=(0.0, *events.times.tolist()), edges_move=events.moving_edge
        )
        if (self._layers.steered & self._layers.inviscid).any():
            central = plan.discretise
            plan = replace(plan, discretise=lambda mesh: UpwindSystem(central(mesh)))
        carried = self._layers.crossing < _CARRIED_SHARE * model.t_end
        kind = MovingSteps if data.edges_move or carried else ElementSteps
        steps = kind(**vars(plan.integrator), layers=self._layers, data=data)
        return replace(plan, integrator=steps)

    def slow_convergence(self) -> str:
        if self._layers.speed:
            return "the forcing of the gradient makes u too steep to resolve"
        return super().slow_convergence()

    @cached_property
    def _layers(self) -> Layers:
        return Layers.of(self.model, self.request.save_times, self.survey.size)
