"""Spectral elements on a box, for walls, rough data, `jump_size` and algebraic tails.

From run to run the degree, the margins, the steps and the rule for rough data all change.
"""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.smoothing import Smoothing
from adaptgrid.grids.region import Region
from adaptgrid.methods.box_elements.axis import ContinuousAxis, DiscontinuousAxis
from adaptgrid.methods.box_elements.finite_rate import jumps
from adaptgrid.methods.box_elements.finite_rate.adaptation import DiffusionAdaptation
from adaptgrid.methods.box_elements.finite_rate.system import BoxRadauSteps
from adaptgrid.methods.box_elements.infinite_rate.adaptation import MultiplierAdaptation, RoughData
from adaptgrid.methods.box_elements.infinite_rate.far_field import FarData, TailWeights, Window
from adaptgrid.methods.box_elements.infinite_rate.system import MultiplierSteps
from adaptgrid.methods.box_elements.mesh import AxisType, BoxMesh, ContinuousBox, coarsest_edges
from adaptgrid.methods.box_elements.refinement import Refinement
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import CONSERVATIVE, MIXED_SIDES, ROBIN
from adaptgrid.problem.terms import Diffusion
from adaptgrid.stepping.integrators.exponential import DIFFUSION_RATIO, ERROR_ORDER
from adaptgrid.stepping.method import History, Inefficient, Method, Unresolved
from adaptgrid.stepping.negligible import NegligibleTerms
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.time_loop import Plan

# nodes per element = clip(digits + SPARE_NODES, *NODE_BOUNDS) + the run's index.
_SPARE_NODES = 3
_NODE_BOUNDS = (5, 11)

# The most nodes of discontinuous elements, about 1.5 GB with the vectors of GMRES.
_MAX_IMPLICIT_NODES = 800_000

# Jumps whose weights differ from node to node cost the square of the nodes, which are then limited.
_MAX_COUPLED_NODES = 50_000

# By dimension, the most nodes of continuous elements, whose transforms cost n^(1 + 1/d).
_MAX_EXPONENTIAL_NODES = {2: 2**20, 3: 2**22}

# The most nodes times Radau steps, which take a few minutes.
_MAX_IMPLICIT_WORK = 4e7

# The same for exponential steps.
_MAX_EXPONENTIAL_WORK = 1e8

# A surplus, and Radau's estimate, are of a lower order than the result. As measured, they may be
# this many times the accuracy.
_ERROR_RATIO = 10

# From so many digits on, five stages are cheaper than three.
_DIGITS_FOR_FIVE_STAGES = 4.5

# With a drift, exponential steps get this share of the accuracy: they are many, and errors add up.
_DRIFT_SHARE = 0.1

# Under a finite rate, a path may get past the margins with at most this probability.
_MOST_ESCAPE = 1e-3

# Under an algebraic tail, this share of the accuracy is spent on cutting off the whole space.
_TRUNCATION_SHARE = 0.2

# The loosest relative accuracy for which the estimates of the window and of the steps hold.
_LOOSEST = 0.1

# An element of low degree, outside the domain, starts with this share of the degree.
_OUTER_DEGREE_SHARE = 0.4

# No continuous element is narrower than this share of the domain, for the sake of its modes.
_NARROWEST = 1e-6

# Before there is a mesh, β and D are sampled at so many points of the domain.
_SAMPLES = 256


class BoxElementMethod(Method):
    """One tensor mesh, with the elements and the steps that the rate of the jumps calls for.

    A finite rate gets discontinuous elements, which take walls and upwinding, and Radau steps. An
    infinite one gets continuous elements, in whose modes its symbol is diagonal.
    """

    name = "elements"
    extras = frozenset({ROBIN, MIXED_SIDES, CONSERVATIVE})
    decisions = ("_rough", "_weights", "_far_data")
    max_runs = 6
    resolves_initial_values = False

    # The next run also has a higher degree, which makes it clearly better at a small factor.
    reduction = 8.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        plain = self.model.jump_rate < np.inf and not jumps.sized_jumps(self.model)
        if (
            plain
            and self.model.dim == 2
            and not last_resort
            and NegligibleTerms(request).negligible
        ):
            raise Inefficient("follows no curve, which a negligible diffusion leaves sharp")
        self._rough: RoughData | None = None
        self._truncation = 0.0

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if request.scheme is not None:
            return "takes no `scheme`"
        if math.isinf(model.jump_rate):
            if not (model.boundary.open.all() or model.boundary.periodic.all()):
                return f"takes no kernel of infinite rate with {model.boundary.name}"
            if model.conservative:
                return f"takes no {CONSERVATIVE} with a kernel of infinite rate"
            weighted = any(isinstance(entry, Integral) and entry.weight for entry in model.inputs)
            return "takes an Integral only with no `weight`" if weighted else None
        diffuses = any(isinstance(term, Diffusion) for term in model.terms)
        # The methods that are quicker without those two take no `extras` of this one.
        if not (diffuses or jumps.sized_jumps(model) or model.extras):
            return "needs a `diffusion` or a `jump_size`"
        return jumps.unfactorised_jumps(model, scattered(model.box, _SAMPLES))

    def plan(self, accuracy: float, index: int) -> Plan:
        if math.isinf(self.model.jump_rate):
            return self._exponential_plan(accuracy, index)
        return self._implicit_plan(accuracy, index)

    def remaining_error(self, history: History) -> float:
        # A forcing of u does not commute with the mean that a window takes.
        far, error = self._far_data, super().remaining_error(history)
        windowed = far and far.wavenumber and not self.survey.forcing.source_only
        return error * far.changes_to_come if far and windowed else error

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        error, cause = super().shared_error(run)
        if self._truncation > error:
            cause = "the kernel's tail is so heavy that data beyond any mesh still count"
        return error + self._truncation, cause

    def _implicit_plan(self, accuracy: float, index: int) -> Plan:
        request, model, survey = self.request, self.model, self.survey
        coupled = jumps.couples_axes(model, scattered(model.box, _SAMPLES))
        most = _MAX_COUPLED_NODES if coupled else _MAX_IMPLICIT_NODES
        refinement = self._refinement(DiscontinuousAxis, accuracy, index, most)
        tol, walls = refinement.tol, model.given is not None
        region = survey.reach.region(min(survey.escape_probability(tol), _MOST_ESCAPE), stops=walls)
        axes = self._coarsest(DiscontinuousAxis, region, refinement.degree, refinement.degree)
        sides = zip(axes, model.boundary.given.tolist(), strict=True)
        mesh = BoxMesh(region, [replace(axis, walls=tuple(given)) for axis, given in sides])

        events, times = survey.events(region, accuracy), request.save_times
        starts = np.union1d(0.0, events.times)
        smoothing = Smoothing(
            model, times[times > 0], starts, survey.size, survey.forcing.affine, survey.reach.times
        )
        adaptation = DiffusionAdaptation(
            model,
            request=request,
            refinement=refinement,
            smoothing=smoothing,
            data=SpatialData(
                model,
                survey.size,
                survey.forcing_time,
                survey.variation,
                tuple(starts.tolist()),
                events.moving_edge,
            ),
            may_hand_over=not (index or self.last_resort),
        )
        steps = BoxRadauSteps(
            tol,
            survey.largest_error(accuracy),
            5 if self._digits > _DIGITS_FOR_FIVE_STAGES else 3,
            request.norm,
            first=smoothing.span(0.0)[1] * min(tol / survey.size, 1.0) ** (1 / smoothing.power),
        )
        return Plan(mesh, region, adaptation.system, steps, adaptation, _MAX_IMPLICIT_WORK, events)

    def _exponential_plan(self, accuracy: float, index: int) -> Plan:
        model, survey, weights = self.model, self.survey, self._weights
        relative, most = min(accuracy / self._size, _LOOSEST), _MAX_EXPONENTIAL_NODES[model.dim]
        refinement = self._refinement(ContinuousAxis, accuracy, index, most)
        domain = replace(Region.bare(model.box), features=model.features)
        region, window = self._whole_space(accuracy, relative, index) or (domain, None)
        # The outer degree rises with every run too, or else two runs would share its error.
        outer_degree = round(_OUTER_DEGREE_SHARE * (refinement.degree - index)) + index
        axes = self._coarsest(ContinuousAxis, region, refinement.degree, outer_degree)
        mesh = BoxMesh(region, axes)

        adaptation = MultiplierAdaptation(
            model,
            request=self.request,
            refinement=replace(refinement, narrowest=_NARROWEST),
            weights=weights,
            window=window,
        )
        if isinstance(found := self._rough or adaptation.sampled(mesh), RoughData):
            self._rough = found
            mesh, adaptation = adaptation.projecting(mesh, found, relative, index)
        else:
            mesh = found
        self._check_diffusion(mesh)
        first = survey.forcing_time * relative ** (1 / ERROR_ORDER)
        steps = MultiplierSteps(
            weights=weights,
            tol=accuracy * (_DRIFT_SHARE if weights.carried else 1.0),
            relative=relative,
            first=model.t_end if model.homogeneous else first,
        )
        events = survey.events(region, accuracy)
        return Plan(
            mesh, domain, adaptation.system, steps, adaptation, _MAX_EXPONENTIAL_WORK, events
        )

    def _refinement(
        self, kind: type[AxisType], accuracy: float, index: int, most_nodes: int
    ) -> Refinement:
        """The first run has half of the nodes, so that the next can improve on it."""
        nodes = int(np.clip(round(self._digits) + _SPARE_NODES, *_NODE_BOUNDS)) + index
        degree = nodes - 1 + kind.shared
        return Refinement(degree, _ERROR_RATIO * accuracy, most_nodes // (1 if index else 2))

    def _coarsest(
        self, kind: type[AxisType], region: Region, degree: int, outer_degree: int
    ) -> list[AxisType]:
        axes, periodic = [], self.model.boundary.periodic.tolist()
        for k, ends in enumerate(region.box):
            edges = coarsest_edges(region, k)
            degrees = np.where(edges[:-1] == ends[0], degree, outer_degree)
            axes.append(kind(edges, degrees, ends, periodic[k]))
        return axes

    @property
    def _digits(self) -> float:
        return math.log10(self._size / self.first_accuracy())

    @property
    def _size(self) -> float:
        """A typical |u|, with what may arrive from far outside the domain."""
        return (self._far_data or self.survey).size

    @cached_property
    def _weights(self) -> TailWeights:
        return TailWeights(self.survey.reach, self.request.norm)

    @cached_property
    def _far_data(self) -> FarData | None:
        """The data on the whole space, if an algebraic tail brings them from afar."""
        model, survey = self.model, self.survey
        if math.isinf(model.jump_rate) and model.boundary.open.all():
            return FarData(model, survey.data, survey.size, self._weights)
        return None

    def _whole_space(
        self, accuracy: float, relative: float, index: int
    ) -> tuple[Region, Window | None] | None:
        """Return what a mesh has to cover under an algebraic tail, and the window for waves."""
        if (far := self._far_data) is None:
            return None
        radius, self._truncation = far.reach(_TRUNCATION_SHARE * accuracy / self.survey.growth)
        # With a finite variance, an algebraic chance of getting far may be much too large.
        light = (np.isfinite(kernel.variance).all() for kernel in self.model.kernels)
        if far.growing and self._truncation > accuracy and all(light):
            raise Unresolved("cannot bound the effect of data that grow so fast")
        window, weights = far.window(index, relative), self._weights
        least = max(weights.widths.max() + weights.carried, 2 * window.end if window else 0.0)
        return weights.region(max(radius, least)), window

    def _check_diffusion(self, mesh: ContinuousBox) -> None:
        samples = mesh.points, scattered(self.model.box, _SAMPLES)
        for term in self.model.terms:
            if isinstance(term, Diffusion) and not term.constant:
                far, near = (np.abs(term(0.0, x)).max() for x in samples)
                if far > DIFFUSION_RATIO * near:
                    raise Unresolved("takes no `diffusion` that grows far outside the domain")
