"""Non-integrable kernels on a line: the hp Galerkin method on geometrically graded panels."""

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.operator import MAX_DENSE
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.breakpoints import kink_offsets
from adaptgrid.methods.line_elements.element_mesh import Elements
from adaptgrid.methods.line_elements.fractional.mesh import GradedAdaptation, TailBreakpoints
from adaptgrid.methods.line_elements.fractional.plan import Truncation, fractional_plan, limitation
from adaptgrid.methods.line_elements.fractional.weights import NEAR_WALL, ErrorWeights
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.stepping.method import Method
from adaptgrid.stepping.product_plan import orders, perturbation
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run
from adaptgrid.stepping.time_loop import Plan

#: The most nodes, and the most nodes times steps: a few minutes of dense factorisations.
MAX_POINTS, MAX_WORK = 3_000, 600_000

# A system gets only the nodes that keep its matrix dense, but no fewer than these.
_LEAST_MAX_POINTS = 1_000

# The round-off of a run, in units of that of u: the integrals over pairs of panels lose 3 digits.
_ROUND_OFF_UNITS = 2_000


class FractionalMethod(Method):
    """Galerkin's method on panels, with Radau steps."""

    name = "elements"

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._unseen = 0.0, ""

    @staticmethod
    def limitation(request: Request) -> str | None:
        return limitation(request)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, survey = self.request, self.survey
        first = accuracy if request.scheme else self.first_accuracy()
        least_factor = 1.0 if request.scheme else max(first / survey.detail, 1.0)
        terms, stages = orders(request, first / least_factor, index)
        truncation = Truncation.of(
            request, survey.escape_probability(accuracy / least_factor), index
        )
        self._unseen = truncation.unseen, truncation.cause
        largest_error = truncation.largest_error(request, accuracy)
        periodic = isinstance(self.model.exterior, Periodic)
        grid = Elements(
            accuracy, terms, self._max_points, self._breakpoints, largest_error, periodic
        )
        adaptation = GradedAdaptation(
            truncation.model,
            least_factor,
            perturbation(request, accuracy),
            initial_gain=max(survey.initial_gain(accuracy), least_factor),
            weights=ErrorWeights.of(request),
            size=survey.size,
        )
        return fractional_plan(
            request, truncation, grid, adaptation, accuracy, stages=stages, budget=MAX_WORK
        )

    @property
    def checked_box(self) -> FloatArray:
        box = self.model.box
        return box + NEAR_WALL * np.ptp(box) * np.array([1, -1]) if self.model.stops else box

    def shared_error(self, run: Run) -> tuple[float, str]:
        misfit = max(measure_of(kernel).error for kernel in self.model.kernels)
        rough = misfit > _ROUND_OFF_UNITS * EPS
        cause = "the kernel is not known closely enough" if rough else "round-off sets a floor"
        error = float(run.size * (_ROUND_OFF_UNITS * EPS + misfit))
        return error + self._unseen[0], max((error, cause), self._unseen)[1]

    @property
    def _max_points(self) -> int:
        owners = {term.component for term in self.model.terms}
        mobile = self.model.components if None in owners or self.model.inputs else len(owners)
        return min(max(MAX_DENSE // mobile, _LEAST_MAX_POINTS), MAX_POINTS)

    @cached_property
    def _breakpoints(self) -> TailBreakpoints:
        breaks = []
        for measure in map(measure_of, self.model.kernels):
            if measure.singular:
                breaks += [sign * measure.singular.breaks(sign) for sign in (-1, 1)]
            if measure.regular:
                breaks.append(measure.regular.line.breaks)
        kinks = kink_offsets(breaks, float(np.ptp(self.model.box)))
        box, rough_ends = self.model.box[0], isinstance(self.model.exterior, NoFlux)
        if isinstance(self.model.exterior, Periodic):
            period, gap = np.ptp(box), Region.bare(self.model.box).gap(0)
            kinks = [np.append(group % period, group % period - period) for group in kinks]
            low, high = self.survey.data((box + gap * np.array([1, -1]))[:, None])
            rough_ends = np.abs(high - low).max() > self.request.tol
        return TailBreakpoints(kinks, 0.0, False, tuple(box) if rough_ends else (), box=box)
