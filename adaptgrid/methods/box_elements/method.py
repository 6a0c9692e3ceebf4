"""In two and three dimensions: the discontinuous Galerkin method on products of panels."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.elements.smoothing import Smoothing
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.norms import error_norm
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.box_elements import limits
from adaptgrid.methods.box_elements.adaptation import ProductAdaptation
from adaptgrid.methods.box_elements.mesh import ProductElementMesh, ProductElements
from adaptgrid.methods.box_elements.steps import ProductSteps
from adaptgrid.methods.box_elements.system import ProductSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.stepping.method import Method, Runner, Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import Run
from adaptgrid.stepping.time_loop import Plan

# The first run has this share of the nodes, so that the next can improve on it.
_FIRST_SHARE = 0.4

# The terms on a panel are the digits of accuracy and the first number, within the bounds.
_SPARE_TERMS, _TERM_BOUNDS = 3, (5, 11)

# From so many digits on, five stages are cheaper than three.
_DIGITS_FOR_FIVE_STAGES = 4.5

# A surplus, and Radau's estimate, are of a lower order than the result. As measured, they may be
# this many times the accuracy.
_ERROR_RATIO = 10

# A path may get past the margins with at most this probability.
_MOST_ESCAPE = 1e-3

# Rough initial values that are wanted themselves get a sparse grid of at most so many nodes, and
# with a threshold of this share of the accuracy.
_START_POINTS, _START_SHARE = 200_000, 0.01


class ProductElementMethod(Method):
    """For what the Fourier method hands on: walls, and data with kinks, jumps or growth."""

    name = "elements"
    max_runs = 5

    @staticmethod
    def limitation(request: Request) -> str | None:
        return limits.beyond_product_elements(request)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, model, survey = self.request, self.model, self.survey
        digits, tol = math.log10(survey.size / self.first_accuracy()), _ERROR_RATIO * accuracy
        terms = int(np.clip(round(digits) + _SPARE_TERMS, *_TERM_BOUNDS)) + index
        grid = ProductElements(
            terms, round(limits.most_points(model) * (1 if index else _FIRST_SHARE))
        )
        escape, stops = min(survey.escape_probability(tol), _MOST_ESCAPE), model.given is not None
        region = survey.reach.region(escape, stops=stops)
        events, times = survey.events(region, accuracy), request.save_times
        starts = np.union1d(0.0, events.times)
        smoothing = Smoothing(model, times[times > 0], starts, survey.size, survey.forcing.affine)
        steps = ProductSteps(
            tol,
            survey.largest_error(accuracy),
            5 if digits > _DIGITS_FOR_FIVE_STAGES else 3,
            request.norm,
            first=smoothing.span(0.0)[1] * min(tol / survey.size, 1.0) ** (1 / smoothing.power),
        )
        starts = tuple(smoothing.starts.tolist())
        data = SpatialData(model, survey.size, survey.forcing_time, starts, events.moving_edge)
        adaptation = ProductAdaptation(
            model, tol=tol, norm=request.norm, smoothing=smoothing, data=data
        )

        def discretise(mesh: ProductElementMesh) -> ProductSystem:
            if mesh.exhausted and not index and not _smooths(smoothing.typical):
                raise Unresolved("does not resolve a jump or a kink where nothing diffuses")
            x = mesh.points[mesh.inside] if model.given else mesh.points
            if reason := limits.unfactorised_jumps(model, x):
                raise Unresolved(reason)
            setting = Discretisation(model, region, mesh, stops, None, request.executor)
            return ProductSystem(setting, adaptation.correction(mesh))

        return Plan(grid, region, discretise, steps, adaptation, limits.MAX_WORK, events)

    def run(self, runner: Runner, accuracy: float, index: int) -> Run:
        run = super().run(runner, accuracy, index)
        if 0.0 not in run.kept or self._start_error(run.kept[0.0]) <= accuracy:
            return run
        grid = Adaptive(
            _START_SHARE * accuracy,
            max_points=_START_POINTS,
            norm="l1" if self.request.norm == "mean" else "max",
        )
        mesh = grid.mesh(Region.bare(self.model.box)).resolve(self.model.initial)
        start = mesh.snapshot(self.model.initial(mesh.points))
        return replace(run, kept=run.kept.extended({0.0: start}))

    def distance(self, one: Run, other: Run) -> float:
        return super().distance(one.at([t for t in one.kept if t]), other)

    def shared_error(self, run: Run) -> tuple[float, str]:
        shared = super().shared_error(run)
        if 0.0 not in run.kept:
            return shared
        cause = "the initial values are too rough to store; leave 0 out of `save_at`"
        return max(shared, (self._start_error(run.kept[0.0]), cause))

    def _start_error(self, snapshot: Snapshot) -> float:
        box = self.model.box
        if self.request.norm == "max":
            return error_norm(snapshot, self.model.initial, box, "max")
        return error_norm(snapshot, self.model.initial, box, "l1") / float(
            np.ptp(box, axis=1).prod()
        )


def _smooths(diffusivities: FloatArray) -> bool:
    """Return whether every component diffuses in every direction."""
    return bool(diffusivities.min() > np.sqrt(np.finfo(float).eps) * diffusivities.max())
