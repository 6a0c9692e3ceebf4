"""The paper's method above an obstacle, to a tolerance: projection on ever finer grids.

Projection lets a path stop only at the ends of the steps. In the θ-scheme that costs O(Δt): beside
the free boundary the scheme acts like (1 − exp(−Δt L)) / Δt in place of the generator L. Backward
differences of order 2 match L to O(Δt²), and keep about that order, so the steps are theirs.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh, Snapshot
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.grids.tensor import TensorMesh, Uniform
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered, tensor_points
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.expectation.system import ForwardStepSystem
from adaptgrid.sparse_grid.method import SparseGridMethod
from adaptgrid.sparse_grid.schemes import Multistep
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.error_control import control_error
from adaptgrid.stepping.method import History, Method, Runner
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan

# Errors are of order 2, so a run has the resolution r = RESOLUTION_FACTOR · √(|u| / accuracy): it
# takes r steps, and in the plane r cells across the domain or the spread of the paths.
_RESOLUTION_FACTOR = 0.2

# The first run has a resolution of at least this, from which errors fall regularly,
_LEAST_RESOLUTION = 12

# and of at most this, which leaves room for the runs that check it.
_MOST_FIRST_RESOLUTION = 80

# No run has more than this, and none follows one of so many nodes times steps: a minute or two.
_MOST_RESOLUTION = 2000
_MOST_WORK = 3e7

# A margin has at most 20 times the nodes of the domain, so a narrow domain is widened to this share
# of the spread of the paths.
_LEAST_SHARE = 1 / 16

# Around such a domain the cells double in width at this share of the spread: about one deviation.
_GRADING_SHARE = 1 / 3

# The distances at which that grading is tabulated.
_GRADING_POINTS = 100

# The degree in the plane. Each step interpolates anew, so a cubic's errors would add up.
_DEGREE = 5

# The spread of the paths is the distance that they pass with this probability.
_SPREAD_CHANCE = 0.2

# The most nodes of a sparse grid.
_MAX_POINTS = 100_000

# Differences fall by 1/2 from run to run, but by only 1/√2 at a discontinuity. The sum of all the
# later ones is then this many times the last.
_REMAINDER = 1 / (math.sqrt(2) - 1)

# The initial values are sampled at so many points along each axis of a cell.
_SUBCELLS = 4

# The points at which the obstacle is held against the result, about 250 along each axis of a plane.
_PROBES = 2**16

# A peak of the obstacle has been missed if it is this share of |u| above the result.
_MISSED_SHARE = 0.01


class ProjectionMethod(Method):
    """Runs of `SparseGridMethod` on grids and steps that halve the error each time.

    A free boundary that lies oblique to the axes fills a sparse grid in the plane, so there the
    grid is a full one.
    """

    name = SparseGridMethod.name
    extras = SparseGridMethod.extras
    max_runs = 10
    reduction = 2.0
    resolves_initial_values = False
    decisions = ("_near",)

    @staticmethod
    def limitation(request: Request) -> str | None:
        if not request.model.obstacle or (request.grid and request.scheme):
            return "has nothing to choose"
        grid, scheme = request.grid or Adaptive(request.tol), request.scheme or Multistep(1, 2)
        return SparseGridMethod.limitation(replace(request, grid=grid, scheme=scheme))

    def first_accuracy(self) -> float:
        accuracy = max(2 * self.request.tol, self._accuracy(_MOST_FIRST_RESOLUTION))
        return min(accuracy, self._accuracy(_LEAST_RESOLUTION))

    @property
    def finest_accuracy(self) -> float:
        return self._accuracy(_MOST_RESOLUTION)

    def next_accuracy(self, history: History) -> float | None:
        last = history.runs[-1]
        costly = last.exhausted or last.peak_points * last.steps > _MOST_WORK
        at_the_limit = costly and len(history.runs) > 1
        accuracy = last.accuracy / self.reduction
        return None if at_the_limit or accuracy < self.finest_accuracy else accuracy

    def retry_accuracy(self, history: History, failed: float) -> float | None:
        return None if len(history.failures) > 1 else max(failed / 4, self.finest_accuracy)

    def remaining_error(self, history: History) -> float:
        *earlier, last = history.differences
        # One difference may be small by chance, so the one before it counts too.
        error = _REMAINDER * max(last, earlier[-1] / 2 if earlier else 2 * last)
        return max(error, self._missed_peak(history.finer))

    def slow_convergence(self) -> str:
        return "finer grids and steps at the free boundary would be too costly"

    def run_given(self, runner: Runner) -> FinishedRun:
        return control_error(self, runner).run

    def plan(self, accuracy: float, index: int) -> Plan:
        request, model = self.request, self.model
        resolution = _RESOLUTION_FACTOR * math.sqrt(self.survey.size / accuracy)
        scheme = request.scheme or Multistep(self._times(resolution), 2)
        if request.grid is not None or model.dim != 2:
            grid = request.grid or Adaptive(accuracy, max_points=_MAX_POINTS)
            return SparseGridMethod(replace(request, grid=grid, scheme=scheme)).plan(accuracy, 0)

        widths, wide = np.ptp(model.box, axis=1), copy.copy(model)
        spacings = np.maximum(widths, self._spreads) / resolution
        if not any(isinstance(entry, Integral) for entry in model.inputs):
            lacking = np.maximum(_LEAST_SHARE * self._spreads - widths, 0.0)
            lacking *= model.boundary.open.all(axis=1)
            wide.box = model.box + np.outer(lacking, [-1 / 2, 1 / 2])
        cells = _DEGREE + (np.ptp(wide.box, axis=1) / spacings).astype(int)
        grid = Uniform((cells + 1).tolist(), _DEGREE)
        plan = SparseGridMethod(replace(request, model=wide, grid=grid, scheme=scheme)).plan(
            accuracy, 0
        )
        if request.scheme is None:
            durations = np.diff(scheme.times(model.t_end))
            plan = replace(plan, discretise=partial(_storing, plan.discretise, durations))
        if not np.array_equal(wide.box, model.box):
            plan = replace(plan, grid=_WideGrid(grid, model.box, _GRADING_SHARE * self._spreads))
        diffuses = any(isinstance(t, Diffusion) and t.component is None for t in model.terms)
        if diffuses and model.boundary.open.all():
            plan = replace(plan, adaptation=_AveragedStart(model))
        return plan

    def _accuracy(self, resolution: float) -> float:
        return self.survey.size * (_RESOLUTION_FACTOR / resolution) ** 2

    def _times(self, resolution: float) -> FloatArray:
        """Return steps that are equal from each event to the next."""
        t_end, events = self.model.t_end, self.survey.events(self._near, self.first_accuracy())
        dt = min(t_end, events.longest_step * _LEAST_RESOLUTION) / resolution
        spans = itertools.pairwise([0.0, *events.times.tolist(), t_end])
        # However short a span is, its steps double with the resolution.
        least = resolution / _LEAST_RESOLUTION
        parts = [np.linspace(a, b, 1 + math.ceil(max((b - a) / dt, least))) for a, b in spans]
        return np.unique(np.concatenate(parts))

    def _missed_peak(self, run: FinishedRun) -> float:
        """Return by how much the obstacle exceeds the result, if that is no interpolation error."""
        model, excess = self.model, 0.0
        x = np.vstack([scattered(model.box, _PROBES), model.features.clip(*model.box.T)])
        for t in filter(None, run.kept.sample_times()[-1:]):
            excess = float((model.lower_bound(t, x) - run.kept[t].function(x)).max())
        return excess if excess > _MISSED_SHARE * self.survey.size else 0.0

    @cached_property
    def _near(self) -> Region:
        return self.survey.reach.region(_SPREAD_CHANCE, stops=self.model.stops)

    @property
    def _spreads(self) -> FloatArray:
        return np.array([below.reach + above.reach for below, above in self._near.margins])


def _storing(discretise: Callable[[Mesh], System], durations: FloatArray, mesh: Mesh) -> System:
    if isinstance(system := discretise(mesh), ForwardStepSystem):
        system.store_steps(durations)
    return system


class _AveragedStart(MeshAdaptation):
    """Initial values with the moments of u0, which are what a diffusion keeps of its kinks."""

    def initial_values(self, mesh: Mesh) -> FloatArray:
        full, values = cast(TensorMesh, mesh), self.model.initial(mesh.points)
        shares, axes, means = (np.arange(_SUBCELLS) + 1 / 2) / _SUBCELLS, [], []
        for basis in full.bases:
            widths = np.diff(basis.nodes)
            axes.append((basis.nodes[:-1, None] + widths[:, None] * shares).ravel())
            weights = np.repeat(widths / _SUBCELLS, _SUBCELLS) / np.gradient(basis.nodes)[:, None]
            means.append(point_matrix(basis, axes[-1]).toarray().T * weights)
        x = tensor_points(axes)
        missed = (self.model.initial(x) - full.interpolant(values)(x)).reshape(*map(len, axes), -1)
        averaged = np.einsum("ia,jb,abq->ijq", *means, missed, optimize=True)
        return np.asarray(values + averaged.reshape(values.shape))


class _WideMesh(TensorMesh):
    """A mesh whose snapshots are those of a smaller `box`."""

    box: FloatArray

    def snapshot(self, values: FloatArray) -> Snapshot:
        narrow = Uniform([len(axis) for axis in self.axes], self.order).mesh(Region.bare(self.box))
        return narrow.snapshot(self.interpolant(values)(narrow.points))


@dataclass(frozen=True, eq=False)
class _WideGrid:
    """A grid around a narrow `box`, whose spacing grows like 1 + (distance / length)² outside."""

    grid: Uniform
    box: FloatArray
    lengths: FloatArray

    def mesh(self, region: Region) -> _WideMesh:
        pairs = zip(region.margins, self.lengths, strict=True)
        margins = tuple((_graded(a, length), _graded(b, length)) for (a, b), length in pairs)
        mesh = _WideMesh(
            replace(region, margins=margins), self.grid.inner_nodes(region), _DEGREE, _DEGREE
        )
        mesh.box = self.box
        return mesh

    def restore(self, region: Region, arrays: object) -> _WideMesh:
        return self.mesh(region)


def _graded(falloff: Falloff, length: float) -> Falloff:
    """Return weights for that spacing, which is the weight to the power −1 / (degree + 2)."""
    if not (falloff.reach and length):
        return falloff
    distances = np.linspace(0.0, 1.0, _GRADING_POINTS) ** 2 * falloff.reach
    return Falloff(distances, (1 + (distances / length) ** 2) ** -(_DEGREE + 2.0))
