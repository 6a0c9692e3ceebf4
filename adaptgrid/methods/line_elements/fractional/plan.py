"""The plan of a run with a non-integrable kernel on a line, on panels or on a user's grid."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.mesh import Grid, ProductMesh
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.line_elements.fractional.mesh import SmoothedAdaptation
from adaptgrid.methods.line_elements.fractional.waves import WaveWindow, WindowedModel
from adaptgrid.methods.line_elements.galerkin.assembly import fractional_system
from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.steps import AffineSteps
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.integrators.given import GivenSteps
from adaptgrid.stepping.product_plan import orders, perturbation
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.affine import ForcingForm
from adaptgrid.survey.events import NO_EVENTS
from adaptgrid.survey.heavy_tails import error_beyond, line_margins
from adaptgrid.survey.reach import outer_box
from adaptgrid.survey.survey import Survey

# Radau's estimate is of a lower order than its result, so it may be this many times the accuracy.
_STEP_ERROR_RATIO = 3

# The bounds on the error of cutting off the margins, as a share of |u|: a looser one saves nothing,
# and a tighter one is below what the tails of a kernel hold.
_ESCAPE_BOUNDS = 1e-30, 1e-4

# Each run's windows are this much wider than the last's, so that their error shows between runs.
_WIDENING = 1.3

# Past this many times what a run aims for, the error of its margins no longer shows between runs.
_SHARED_RATIO = 10

# A grid with no threshold is taken to be good for this share of |u|.
_FIXED_GRID_SHARE = 1e-9

# The share of a grid's accuracy that is spent on cutting off the margins.
_ESCAPE_SHARE = 0.1

# Outside the domain a fixed grid's spacing grows at least like (1 + distance / length)², where the
# length is this share of the width. Each margin then has about that share of the domain's nodes.
_STRETCH_LENGTH = 0.25

_TOO_FAR = "the data still change as far out as the jumps can be followed"
_WAVES = (
    "the data oscillate as far out as the jumps reach, and the equation is not linear with "
    "constant coefficients there. If they repeat, use Periodic()"
)


@dataclass(frozen=True, eq=False)
class Truncation:
    """The problem that a run solves in place of one on the whole line.

    Attributes:
        stops: Whether a path stops when it leaves the domain.
        growth: How many times larger the data are in the margins than in the domain.
        unseen: The error that no wider margin or window removes.
        cause: Of that error.
    """

    model: Model
    region: Region
    stops: bool
    growth: float
    unseen: float
    cause: str

    @classmethod
    def of(cls, request: Request, escape: float, index: int) -> "Truncation":
        """Return the truncation of the run `index`, for an error of `escape` times |u|."""
        model, survey, span = request.model, request.survey, request.model.t_end
        passes = request.scheme is not None and not (model.stops or model.conservative)
        stops = model.given is not None and not passes
        if request.scheme and model.given:
            span = min(span, GivenSteps.of(request.scheme, model.t_end).span)
        escape = float(np.clip(escape, *_ESCAPE_BOUNDS))
        data = _data(model, survey)
        region = line_margins(survey.reach, survey.size, data, escape, span, stops=stops)
        growth = max(float(np.abs(data(outer_box(region).T)).max()) / survey.size, 1.0)
        found = (
            WaveWindow.find(data, region, k, escape * survey.size, _WIDENING**index) for k in (0, 1)
        )
        if not (windows := [window for window in found if window]):
            beyond = error_beyond(model, region, data, survey.size)
            beyond *= beyond > _SHARED_RATIO * escape * survey.size
            return cls(model, region, stops, growth, beyond, _TOO_FAR)
        windowed = WindowedModel(model, windows)
        own = Survey(windowed, request.save_times)
        region = line_margins(
            own.reach, survey.size, _data(windowed, own), escape, span, stops=stops
        )
        exact = stops and not model.boundary.open.any()
        exact = exact or _commutes_with_means(model, windows[0].points, survey.size)
        unseen = 0.0 if exact else sum(window.unseen for window in windows)
        return cls(windowed, region, stops, growth, unseen, _WAVES)

    def largest_error(self, request: Request, accuracy: float) -> float:
        """Return the error that is allowed at most, however far outside the domain."""
        if request.survey.forcing.affine:
            return np.inf
        return self.growth * request.survey.largest_error(accuracy)


def fractional_plan(
    request: Request,
    truncation: Truncation,
    grid: Grid,
    adaptation: MeshAdaptation,
    accuracy: float,
    *,
    stages: int,
    budget: float = np.inf,
) -> Plan:
    """Return the plan with the user's scheme, or else with Radau steps of so many `stages`."""
    model, region, survey = truncation.model, truncation.region, request.survey
    integrator: Integrator
    events = NO_EVENTS
    if request.scheme:
        integrator, budget = GivenSteps.of(request.scheme, model.t_end), np.inf
    else:
        events = survey.events(region, accuracy)
        tol, largest = _STEP_ERROR_RATIO * accuracy, truncation.largest_error(request, accuracy)
        integrator = AffineSteps(tol, largest, stages, Layers.of(request), survey.size)

    def discretise(mesh: ProductMesh) -> System:
        return fractional_system(Discretisation(model, region, mesh, truncation.stops), accuracy)

    return Plan(grid, region, discretise, integrator, adaptation, budget, events)


def given_grid_plan(request: Request, accuracy: float) -> Plan:
    """Return the plan on the user's own grid, by Galerkin's method with its interpolants."""
    grid, size = request.grid, request.survey.size
    assert grid is not None
    accuracy = min(accuracy, grid.threshold or _FIXED_GRID_SHARE * size)
    truncation = Truncation.of(request, _ESCAPE_SHARE * accuracy / size, 0)
    model = truncation.model
    adaptation = MeshAdaptation(model) if request.scheme else AmplifiedErrors(model)
    if grid.threshold is None:
        truncation = replace(truncation, region=_stretched(truncation.region, grid.order))
    else:
        moved = perturbation(request, accuracy)
        adaptation = SmoothedAdaptation(model, perturbation=moved, layers=Layers.of(request))
    stages = orders(request, accuracy)[1]
    return fractional_plan(request, truncation, grid, adaptation, accuracy, stages=stages)


def _stretched(region: Region, order: int) -> Region:
    """Return the region with weights that fall fast enough for a fixed grid of that `order`."""
    length, sides = _STRETCH_LENGTH * float(np.ptp(region.box)), []
    for falloff in region.margins[0]:
        distances = length * (1.2 ** np.arange(np.log1p(falloff.reach / length) / np.log(1.2)) - 1)
        distances = np.union1d(distances, falloff.distances)
        # The grid widens its cells like the weight to the power −1 / (order + 2).
        most = np.maximum((1 + distances / length) ** (-2.0 * (order + 2)), 1e-100)
        sides.append(Falloff(distances, np.minimum(falloff(distances), most)))
    return replace(region, margins=((sides[0], sides[1]),))


def _data(model: Model, survey: Survey) -> Sampler:
    """Return the initial values and the sources; a given exterior is one at a few times."""

    def exterior(x: FloatArray) -> FloatArray:
        assert model.given
        beyond, times = ~model.is_free(x), np.linspace(0.0, model.t_end, 8)
        columns = np.zeros((len(x), len(times) * model.components))
        columns[beyond] = np.hstack([model.given(x[beyond], t) for t in times])
        return np.hstack([columns, survey.data(x)]) if model.boundary.open.any() else columns

    return exterior if model.given else survey.data


def _commutes_with_means(model: Model, x: FloatArray, size: float) -> bool:
    """Return whether the equation is linear in u, with coefficients that are constant around x."""
    form = ForcingForm.of(model, model.t_end * np.array([0.0, 1 / np.pi]), x, size)
    return form.uniform_slopes and all(term.constant for term in model.terms)
