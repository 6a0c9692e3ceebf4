"""The user's own grid, with the user's scheme or with automatic steps."""

from adaptgrid.grids.mesh import Grid
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.boundary_closure import stable_grid
from adaptgrid.sparse_grid.expectation.system import needs_forward_step
from adaptgrid.sparse_grid.forward_plan import forward_limitation, forward_plan
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.method import Method
from adaptgrid.stepping.product_plan import orders, perturbation, product_plan
from adaptgrid.stepping.refinement.surplus_adaptation import AmplifiedErrors, SurplusAdaptation
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.scheme import step_times
from adaptgrid.stepping.time_loop import Plan

# A grid with no threshold is taken to be good for this share of |u|.
_FIXED_GRID_SHARE = 1e-9

# How likely a path may be to get past the margins. On a line wide margins are cheap. In more
# dimensions it is a share of the grid's threshold, or of a stand-in for one, up to a cap.
_LINE_ESCAPE, _ESCAPE_SHARE, _STAND_IN_THRESHOLD, _MAX_ESCAPE = 1e-14, 0.1, 1e-7, 1e-6

# Interpolation errors enter once per jump, but mostly cancel: about one in this many counts.
_JUMPS_PER_ERROR = 10


class GivenGridMethod(Method):
    """One run. Its error is estimated only against another method's result."""

    name = "sparse grid"

    @staticmethod
    def limitation(request: Request) -> str | None:
        return forward_limitation(request.model)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, model, grid, size = self.request, self.model, self.request.grid, self.survey.size
        assert grid is not None
        accuracy = min(accuracy, getattr(grid, "tol", _FIXED_GRID_SHARE * size))
        escape, stages = _LINE_ESCAPE, orders(request, accuracy)[1]
        if model.dim > 1:
            threshold = getattr(grid, "tol", _STAND_IN_THRESHOLD)
            escape, stages = min(_MAX_ESCAPE, _ESCAPE_SHARE * threshold / size), 3
        recipe: Grid = grid
        if not isinstance(grid, Adaptive):
            scheme, t_end = request.scheme, model.t_end
            times = None if scheme is None else step_times(scheme.times(t_end), t_end)
            recipe = stable_grid(grid, model, times)
        if needs_forward_step(model):
            return forward_plan(request, recipe, accuracy, escape=escape)
        adaptation = MeshAdaptation(model) if request.scheme else AmplifiedErrors(model)
        if isinstance(grid, Adaptive):
            gain = max(1.0, model.jump_rate * model.t_end / _JUMPS_PER_ERROR)
            adaptation = SurplusAdaptation(model, 1.0, perturbation(request, accuracy), gain)
        return product_plan(request, recipe, adaptation, accuracy, stages=stages, escape=escape)
