"""The plan of a run on panels, a sparse grid or a tensor grid."""

from collections.abc import Callable

import numpy as np

from adaptgrid.grids.mesh import Grid, ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.operator import TimeDependentSum, at_all_times
from adaptgrid.problem.inputs import Convolution, Integral
from adaptgrid.problem.terms import Jumps
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.integrators.exact import ExactSteps
from adaptgrid.stepping.integrators.given import GivenSteps
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.events import NO_EVENTS

# The bounds on the probability of getting past the margins: a looser one saves nothing, and a
# tighter one is below what the laws of the jumps hold.
_ESCAPE_BOUNDS = 1e-40, 1e-4

# Radau's estimate is of a lower order than its result, so it may be this many times the accuracy.
_STEP_ERROR_RATIO = 3

# On smooth problems it still overstates the error, by far more than this.
_STEP_PESSIMISM = 3

# u is moved by this many times the accuracy, to show what an error would do to the forcing.
_PERTURBATION_RATIO = 30

# By rank, the terms on a panel and the stages of a step. The last two take turns.
_ORDERS = ((10, 5), (12, 7), (14, 7), (16, 9))

# The digits of accuracy from which each next rank is cheaper, as measured.
_RANK_DIGITS = (4.5, 7, 12)


def orders(request: Request, accuracy: float, index: int = 0) -> tuple[int, int]:
    """Return the cheapest terms and stages for an accuracy, or those `index` ranks above them."""
    survey = request.survey
    rank = index + int(
        np.searchsorted(_RANK_DIGITS, np.log10(survey.size * survey.growth / accuracy))
    )
    return _ORDERS[min(rank, len(_ORDERS) - 2 + rank % 2)]


def perturbation(request: Request, accuracy: float) -> float:
    """Return the `perturbation` of a `SurplusAdaptation`. Given steps are taken without one."""
    return _PERTURBATION_RATIO * accuracy if request.model.forcing and not request.scheme else 0.0


def assemble(discretisation: Discretisation[ProductMesh]) -> System:
    """Return the system of a problem with constant jumps and integrals alone."""
    model, summands, inputs = discretisation.model, [], []
    for term in model.terms:
        assert isinstance(term, Jumps)
        summands.append((term.component, at_all_times(JumpOperator(term.kernel, discretisation))))
    for entry, integrand in zip(model.inputs, model.integrands, strict=True):
        assert isinstance(entry, Convolution | Integral)
        inputs.append(integral_input(entry, integrand, discretisation))
    return System(discretisation, TimeDependentSum(summands, model.components), inputs)


def product_plan(
    request: Request,
    grid: Grid,
    adaptation: MeshAdaptation,
    accuracy: float,
    *,
    stages: int,
    escape: float,
    budget: float = np.inf,
    system: Callable[[Discretisation[ProductMesh]], System] = assemble,
    steps: Integrator | None = None,
) -> Plan:
    """Return the plan with the user's scheme, or else with steps that suit `accuracy`.

    Args:
        stages: Of Radau's method, if it is needed.
        escape: How likely a path may be to get past the margins.
        budget: The most work of automatic steps.
        system: Returns the system on a mesh.
        steps: The automatic steps, for a system that Radau's method cannot take.
    """
    model, scheme, survey = request.model, request.scheme, request.survey
    stops = model.stops or (
        model.given is not None and (model.conservative or (scheme is None and steps is None))
    )
    given, span = None if scheme is None else GivenSteps.of(scheme, model.t_end), model.t_end
    if given and model.given:
        span = min(span, given.span)
    escape = float(np.clip(escape, *_ESCAPE_BOUNDS))
    region = survey.reach.region(escape, span, stops=stops, given_grid=request.grid is not None)

    integrator: Integrator
    events = NO_EVENTS
    if given:
        integrator, budget = given, np.inf
    elif steps:
        integrator, events = steps, survey.events(region, accuracy)
    elif model.homogeneous and len(model.kernels) == len(model.terms):
        integrator = ExactSteps.of(model)
    else:
        events = survey.events(region, accuracy)
        integrator = RadauSteps(
            _STEP_ERROR_RATIO * accuracy,
            survey.largest_error(accuracy),
            stages,
            pessimism=_STEP_PESSIMISM,
        )

    def discretise(mesh: ProductMesh) -> System:
        rule = getattr(scheme, "quadrature", None)
        return system(Discretisation(model, region, mesh, stops, rule, request.executor))

    return Plan(grid, region, discretise, integrator, adaptation, budget, events)
