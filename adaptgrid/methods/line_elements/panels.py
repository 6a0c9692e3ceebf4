"""On a line: Nyström's method on high-order panels that meet at the discontinuities of u."""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.inputs.projection import has_moving_break
from adaptgrid.integrals.inputs.weights import weight_error
from adaptgrid.integrals.jumps.blocks import MANY_BREAKS
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.breakpoints import BreakpointPredictor, kink_offsets
from adaptgrid.methods.line_elements.panel_mesh import Panels
from adaptgrid.methods.line_elements.switches import Tangent
from adaptgrid.methods.line_elements.weighted_surplus import WeightedSurplusAdaptation
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import EPS
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.limitations import beyond_plain_jumps
from adaptgrid.stepping.method import History, Method, Unresolved
from adaptgrid.stepping.product_plan import orders, perturbation, product_plan
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.amplification import ErrorAmplification

#: The most nodes, and the most nodes times steps: about a minute of work.
MAX_POINTS, MAX_WORK = 40_000, 10_000_000

# The search for a jump stops short of the step's end, where the next event may lie.
_SEARCHED_SHARE = 0.99

# The round-off of a forcing, in units of that of u times the norm of its Jacobian.
_NOISE_UNITS = 100

# Where many kinks set the number of panels, u is nearly quadratic on each, and more terms than
# these are wasted. Every other run takes one more, so that two runs differ.
_TERMS_BETWEEN_KINKS = 6

# There the error is as large as the surplus, so the first run alone is this many times tighter.
_TIGHTENING_AT_KINKS = 4

# A break of an integrand leaves kinks in time, across which more stages than these gain nothing.
_STAGES_AT_BREAKS = 5


class SmoothForcingSteps(RadauSteps):
    """Radau steps that give up where a jump of the forcing is why they are rejected."""

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        step = super().attempt(system, state, end, amplification)
        if step.rejected and system.model.forcing:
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
                raise Unresolved("does not follow a forcing that jumps")
        return step


class PanelMethod(Method):
    """Radau steps, or exact ones where there is no forcing."""

    name = "elements"

    @staticmethod
    def limitation(request: Request) -> str | None:
        return beyond_plain_jumps(request.model)

    def first_accuracy(self) -> float:
        usual = super().first_accuracy()
        return usual / _TIGHTENING_AT_KINKS if self._has_many_kinks else usual

    def next_accuracy(self, history: History) -> float | None:
        accuracy = super().next_accuracy(history)
        if accuracy and self._has_many_kinks and len(history.runs) == 1:
            return accuracy * _TIGHTENING_AT_KINKS
        return accuracy

    def plan(self, accuracy: float, index: int) -> Plan:
        plan = self.radau_plan(accuracy, index)
        if not isinstance(plan.integrator, RadauSteps):
            return plan
        if self.survey.events(plan.region, accuracy).moving_edge:
            raise Unresolved("does not follow a moving edge")
        return replace(plan, integrator=SmoothForcingSteps(**vars(plan.integrator)))

    def radau_plan(self, accuracy: float, index: int, terms: int | None = None) -> Plan:
        """Return the plan that never hands the problem on, with the usual `terms` by default."""
        request, survey = self.request, self.survey
        first = accuracy if request.scheme else self.first_accuracy()
        least_factor = 1.0 if request.scheme else max(first / survey.detail, 1.0)
        usual_terms, stages = orders(request, first / least_factor, index)
        if self._has_many_kinks:
            usual_terms = _TERMS_BETWEEN_KINKS + index % 2
        if any(g and has_moving_break(g, self.model) for g in self.model.integrands):
            stages = _STAGES_AT_BREAKS
        # The error in the fit of a weight varies from node to node, and no mesh resolves that.
        grid = Panels(
            max(accuracy, weight_error(self.model) * survey.size),
            terms or usual_terms,
            MAX_POINTS,
            self.breakpoints,
            survey.largest_error(accuracy),
            compact=index > 0 or request.scheme is not None,
        )
        adaptation = WeightedSurplusAdaptation(
            self.model,
            least_factor,
            perturbation(request, accuracy),
            initial_gain=max(survey.initial_gain(accuracy), least_factor),
        )
        escape = survey.escape_probability(accuracy / least_factor)
        return product_plan(
            request, grid, adaptation, accuracy, stages=stages, escape=escape, budget=MAX_WORK
        )

    @cached_property
    def _has_many_kinks(self) -> bool:
        """Whether a kernel with many breaks, such as a noisy table, meets a jump or a wall."""
        model, kinks, data = self.model, self.breakpoints.kinks, self.survey.data
        if not kinks or len(kinks[0]) <= MANY_BREAKS:
            return False
        if model.given or isinstance(model.exterior, NoFlux):
            return True
        plain = replace(self.breakpoints, kinks=[])
        grid = Panels(
            self.request.tol, orders(self.request, self.request.tol)[0], MAX_POINTS, plain
        )
        mesh = grid.mesh(Region.bare(model.box)).resolve(data)
        return bool(len(mesh.snapshot(data(mesh.points)).discontinuities))

    @cached_property
    def breakpoints(self) -> BreakpointPredictor:
        laws = [measure_of(kernel).line for kernel in self.model.kernels]
        laws += [measure.line for measure in self.model.convolution_measures]
        spread = min((law.spread for law in laws), default=float(np.ptp(self.model.box)))
        kinks = kink_offsets([law.breaks for law in laws], spread)
        layer = 0.0 if any(law.singularities for law in laws) else spread
        walls = self.model.box[0] if isinstance(self.model.exterior, Periodic | NoFlux) else ()
        if isinstance(self.model.exterior, Periodic):
            period = np.ptp(walls)
            kinks = [np.append(group % period, group % period - period) for group in kinks]
        # Only steps without forcing are so long that a front outgrows its panels in each.
        return BreakpointPredictor(kinks, layer, self.model.homogeneous, tuple(walls))
