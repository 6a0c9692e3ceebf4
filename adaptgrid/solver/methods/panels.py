"""On a line: Nyström's method on high-order panels that meet at the discontinuities of u."""

from functools import cached_property

from adaptgrid.grids.panels.breakpoints import BreakpointPredictor, kink_offsets
from adaptgrid.grids.panels.mesh import Panels
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.solver.method import Method
from adaptgrid.solver.methods.limitations import beyond_plain_jumps
from adaptgrid.solver.methods.product_plan import orders, perturbation, product_plan
from adaptgrid.solver.plan import Plan
from adaptgrid.solver.request import Request
from adaptgrid.solver.surplus_adaptation import WeightedSurplusAdaptation

#: The most nodes, and the most nodes times steps: about a minute of work.
MAX_POINTS, MAX_WORK = 40_000, 10_000_000


class PanelMethod(Method):
    """Radau steps, or exact ones where there is no forcing."""

    name = "panels"

    @staticmethod
    def limitation(request: Request) -> str | None:
        return beyond_plain_jumps(request.model)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, scales = self.request, self.scales
        first = accuracy if request.scheme else self.first_accuracy()
        least_factor = 1.0 if request.scheme else max(first / scales.detail, 1.0)
        terms, stages = orders(request, first / least_factor, index)
        grid = Panels(accuracy, terms, MAX_POINTS, self.breakpoints, scales.largest_error(accuracy))
        adaptation = WeightedSurplusAdaptation(
            self.model,
            least_factor,
            perturbation(request, accuracy),
            initial_gain=max(scales.initial_gain(accuracy), least_factor),
        )
        escape = scales.escape_probability(accuracy / least_factor)
        return product_plan(
            request, grid, adaptation, accuracy, stages=stages, escape=escape, budget=MAX_WORK
        )

    @cached_property
    def breakpoints(self) -> BreakpointPredictor:
        laws = [measure_of(kernel).line for kernel in self.model.kernels]
        spread = min((law.spread for law in laws), default=0.0)
        kinks = kink_offsets([law.breaks for law in laws], spread)
        layer = 0.0 if any(law.singularities for law in laws) else spread
        # Only steps without forcing are so long that a front outgrows its panels in each.
        return BreakpointPredictor(kinks, layer, spreading=self.model.homogeneous)
