"""The plan of a run by the paper's method: expectations over forward steps, on a product mesh."""

import numpy as np

from adaptgrid.grids.mesh import Grid, ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.adaptive import Adaptive, DiffusiveAdaptive
from adaptgrid.sparse_grid.expectation.hermite import MAX_DIM
from adaptgrid.sparse_grid.expectation.system import ForwardStepSystem, needs_forward_step
from adaptgrid.sparse_grid.forward_adaptation import BroadAdaptation, ForwardStepAdaptation
from adaptgrid.sparse_grid.step_doubling import DoubledSteps, SingleSteps
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.integrators.given import GivenSteps
from adaptgrid.stepping.product_plan import perturbation
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.events import NO_EVENTS

# The bounds on the probability of getting past the margins, beyond which nothing is gained.
_ESCAPE_BOUNDS = 1e-40, 1e-4

# The share of the accuracy that truncated series and rules may cost, on a grid chosen for `tol`.
_SLACK_SHARE = 0.1

#: From this dimension on, a mesh resolves only broad features, and each step is costly.
MANY_DIMENSIONS = 4


def forward_limitation(model: Model) -> str | None:
    """Return what a problem has that the paper's method does not cover, as a clause."""
    if model.indicator:
        return "takes no `region`"
    if not needs_forward_step(model):
        return None
    if not np.isfinite(model.t_end):
        return "finds no steady state with `drift`, `diffusion`, `jump_size`, Gradient or Γ"
    diffusions = [term for term in model.terms if isinstance(term, Diffusion)]
    free = isinstance(model.exterior, WholeSpace | Periodic)
    if model.dim > MAX_DIM and not all(free and term.constant for term in diffusions):
        return f"takes only a constant `diffusion` with no walls in over {MAX_DIM} dimensions"
    return None


def forward_plan(
    request: Request,
    grid: Grid,
    accuracy: float,
    *,
    escape: float,
    refinement: int = 0,
    budget: float = np.inf,
) -> Plan:
    """Return the plan with the user's scheme, or else with steps that suit `accuracy`.

    Args:
        escape: How likely a path may be to get past the margins.
        refinement: That of `ForwardStepSystem`.
        budget: The most work of automatic steps.
    """
    model, scheme = request.model, request.scheme
    given, span = None if scheme is None else GivenSteps.of(scheme, model.t_end), model.t_end
    if given and model.given:
        span = min(span, given.span)
    region = request.survey.reach.region(
        float(np.clip(escape, *_ESCAPE_BOUNDS)), span, stops=model.stops
    )

    integrator: Integrator
    events = NO_EVENTS
    free = isinstance(model.exterior, WholeSpace | Periodic)
    if given:
        integrator, budget = given, np.inf
    elif model.homogeneous and free and request.grid is None:
        integrator = SingleSteps(first=model.t_end)
    else:
        events = request.survey.events(region, accuracy)
        integrator = DoubledSteps(accuracy, request.norm)

    slack = _SLACK_SHARE * accuracy / request.survey.size if request.grid is None else 0.0

    def discretise(mesh: ProductMesh) -> System:
        rule = getattr(scheme, "quadrature", None)
        setting = Discretisation(model, region, mesh, model.stops, rule, request.executor)
        return ForwardStepSystem(setting, refinement, slack)

    recipe: Grid = DiffusiveAdaptive.like(grid) if isinstance(grid, Adaptive) else grid
    broad = request.grid is None and model.dim >= MANY_DIMENSIONS
    kind = BroadAdaptation if broad else ForwardStepAdaptation
    adaptation = kind(model, perturbation=perturbation(request, accuracy))
    return Plan(recipe, region, discretise, integrator, adaptation, budget, events)
