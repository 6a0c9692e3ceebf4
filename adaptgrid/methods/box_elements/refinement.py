"""Refinement of a tensor mesh: whole rows of elements are split or joined, by their errors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeAlias, cast

import numpy as np

from adaptgrid.elements.smoothness import Discontinuities
from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.methods.box_elements.mesh import AxisType, BoxMesh
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, SAME_TIME, BoolArray, FloatArray, Sampler
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.kinks import KinkFitter

#: For each axis, one number per element.
ByElement: TypeAlias = list[FloatArray]

#: From a mesh and nodal values on it to the error that each element leaves in the domain.
Errors: TypeAlias = Callable[[BoxMesh[AxisType], FloatArray], ByElement]

#: The probes in the domain, which find a feature of 1/100 of a square or 1/25 of a cube.
PROBES = 2**14

# An element hides a feature if a probe misses by this many times its surplus.
_HIDDEN_RATIO = 30

# An element of low degree gains so many degrees at a time, before it is split.
_DEGREE_STEP = 2

# Elements are joined if that changes u by this share of the allowed surplus, which is an error.
_CHANGE_SHARE = 1 / 30

# Their surplus must be within this share too, or else the next step would split them again.
_SURPLUS_SHARE = 1 / 4

# A joined element is at most so many times as wide as its neighbours, whose layers spread into it.
_GRADING = 3

# A coarser mesh needs new operators, which pays if it has at most this share of the nodes.
_COARSER_SHARE = 0.7

# The lines along each axis that are searched for breaks: a plane across 1/8 of the box meets three.
_LINES = 24

# The same just outside each wall, where only the given values are seen.
_WALL_LINES = 4

# The terms of the fit along those lines, which resolve smooth data on a few panels.
_FIT_TERMS = 10

# Its most panels: enough for a few crossings of a curve on every line.
_FIT_PANELS = 200

# Its probes, which find a stripe of 1/256 of the mesh.
_FIT_PROBES = 256

# The sections of each zoom towards a break. Few suit data whose cost is per point.
_FIT_SECTIONS = 32

# Round-off in the data, in units of that of their largest value.
_NOISE_UNITS = 1000


@dataclass(frozen=True)
class Refinement:
    """Raises elements to the `degree` and then splits them, until their errors are within `tol`.

    Attributes:
        most_nodes: A mesh that would need more is marked as exhausted, and is refined no further.
        narrowest: The least width of an element, as a share of the domain's.
    """

    degree: int
    tol: float
    most_nodes: int
    narrowest: float = 0.0

    def refined(self, mesh: BoxMesh[AxisType], errors: ByElement) -> BoxMesh[AxisType]:
        """Return the mesh refined once, at the largest errors only if the budget is short."""
        least = self.tol
        while True:
            pairs = zip(mesh.factors, errors, strict=True)
            factors = [self._raised(axis, own > least) for axis, own in pairs]
            if mesh.exhausted or _size(factors) <= max(self.most_nodes, len(mesh.points)):
                return self._mesh_of(factors, mesh, exhausted=least > self.tol)
            least *= 2

    def cut(self, mesh: BoxMesh[AxisType], places: Iterable[FloatArray]) -> BoxMesh[AxisType]:
        """Return the mesh with further edges on each axis."""
        factors = [self._cut(axis, own) for axis, own in zip(mesh.factors, places, strict=True)]
        if _size(factors) > max(self.most_nodes, len(mesh.points)):
            return self._mesh_of(mesh.factors, mesh, exhausted=True)
        return self._mesh_of(factors, mesh, exhausted=False)

    def resolved(
        self,
        mesh: BoxMesh[AxisType],
        sample: Callable[[BoxMesh[AxisType]], FloatArray],
        errors: Errors[AxisType],
        probes: tuple[FloatArray, FloatArray] | None = None,
    ) -> BoxMesh[AxisType]:
        """Return the mesh refined until the `errors` of the nodal values from `sample` are small.

        `probes` are further points and the values there, which reveal features between the nodes.
        """
        while not mesh.exhausted:
            values = sample(mesh)
            finer = self.refined(mesh, errors(mesh, values))
            if finer is mesh and probes is not None:
                finer = self.cut(mesh, self._hidden_feature(mesh, values, *probes))
            if finer is mesh:
                break
            mesh = finer
        return mesh

    def _hidden_feature(
        self, mesh: BoxMesh[AxisType], values: FloatArray, x: FloatArray, truth: FloatArray
    ) -> list[FloatArray]:
        """Return for each axis the place of the largest feature that the nodes miss, if any."""
        elements = mesh.elements_of(x)
        weights = np.min([own[k] for own, k in zip(mesh.element_weights, elements, strict=True)], 0)
        misses = np.abs(truth - mesh.interpolant(values)(x)).max(axis=1)
        excess = weights * (misses - _HIDDEN_RATIO * mesh.element_surpluses(values)[elements])
        return list(x[[excess.argmax()] if excess.max() > self.tol else []].T)

    def _raised(self, axis: AxisType, marked: BoolArray) -> AxisType:
        """Return the axis with the `marked` elements split, or raised if they are of low degree."""
        # Outside the domain the middle is taken on a logarithmic scale.
        centre, low, high = axis.ends.mean(), axis.edges[:-1], axis.edges[1:]
        radii = np.sqrt(np.abs((low - centre) * (high - centre)))
        middles = np.where(axis.within, (low + high) / 2, centre + np.sign(low - centre) * radii)
        splits = middles[marked & (axis.degrees >= self.degree)]
        if len(splits) < marked.sum():
            degrees = np.minimum(axis.degrees + _DEGREE_STEP * marked, self.degree)
            axis = replace(axis, degrees=degrees)
        return self._cut(axis, splits)

    def _cut(self, axis: AxisType, places: FloatArray) -> AxisType:
        """Return the axis cut at those of the `places` that leave room on both sides."""
        if not len(places := np.unique(places)):
            return axis
        own = axis.element_of(places)
        low, high = (
            np.maximum(axis.edges[own], np.append(-np.inf, places[:-1])),
            axis.edges[own + 1],
        )
        wide = np.minimum(places - low, high - places) >= self.narrowest * np.ptp(axis.ends)
        places = places[wide & axis.fitter.clear(places, low, high)]
        return axis.with_edges(np.union1d(axis.edges, places))

    @staticmethod
    def _mesh_of(
        factors: Sequence[AxisType], old: BoxMesh[AxisType], *, exhausted: bool
    ) -> BoxMesh[AxisType]:
        if old.exhausted or (_size(factors) == len(old.points) and not exhausted):
            return old
        return BoxMesh(old.region, factors, exhausted=exhausted)


@dataclass(eq=False, kw_only=True)
class BoxAdaptation(AmplifiedErrors, ABC, Generic[AxisType]):
    """A mesh that resolves u at the end of each step, and at the kept times within it."""

    request: Request
    refinement: Refinement

    @abstractmethod
    def system(self, mesh: BoxMesh[AxisType]) -> System:
        """Return the equations on a mesh."""

    @abstractmethod
    def in_domain(self, mesh: BoxMesh[AxisType], axis: int, sizes: FloatArray) -> FloatArray:
        """Return the error in the domain by element of an axis, from `sizes` like its surpluses."""

    @property
    @abstractmethod
    def follows_u_alone(self) -> bool:
        """Whether there are no sources or coefficients that the mesh has to resolve as well."""

    @abstractmethod
    def errors(self, mesh: BoxMesh[AxisType], values: FloatArray, t: float) -> ByElement:
        """Return what the surpluses of u at time t amount to in the domain, when u is next kept."""

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh = cast(BoxMesh[AxisType], state.mesh)
        errors = (self.errors(mesh, u, t) for t, u in (*step.interior, (times[-1], step.values)))
        largest = [np.max(own, axis=0) for own in zip(*errors, strict=True)]
        finer = self.refinement.refined(mesh, largest)
        kept = self.request.save_times
        # An early kept time leaves a mesh that is far finer than the later ones need.
        early = kept[kept > 0][0] <= times[-1] * (1 + SAME_TIME) < kept[-1]
        if finer is mesh and early and self.follows_u_alone and not mesh.exhausted:
            return self._coarsened(mesh, step.values), False
        return finer, len(finer.points) > len(mesh.points)

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh = cast(BoxMesh[AxisType], system.mesh)
        finer = self.refinement.refined(mesh, self.errors(mesh, step.values / slack, t))
        return len(finer.points) == len(mesh.points)

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        if not t:
            return self.initial_values(new)
        values = cast(BoxMesh[AxisType], old).values_on(cast(BoxMesh[AxisType], new), values)
        return self.model.with_given(t, new, values)

    def _coarsened(self, mesh: BoxMesh[AxisType], values: FloatArray) -> BoxMesh[AxisType]:
        """Return the mesh less the edges that u can do without, if those are many."""
        factors, tol = [], self.refinement.tol
        for k, axis in enumerate(mesh.factors):
            edges, undecided = axis.edges, np.setdiff1d(axis.edges[1:-1], axis.ends)
            while len(undecided):
                # Every other edge is tried, so that no two trials share an element.
                tried, undecided = undecided[::2], undecided[1::2]
                if not len(tried := tried[_keeps_grading(edges, tried, axis.ends)]):
                    continue
                joined = axis.with_edges(np.setdiff1d(edges, tried))
                trial = BoxMesh(mesh.region, [*mesh.factors[:k], joined, *mesh.factors[k + 1 :]])
                coarse = mesh.values_on(trial, values)
                changes = mesh.by_element(np.abs(trial.values_on(mesh, coarse) - values), k)
                errors = self.in_domain(mesh, k, changes.max(axis=2))
                small = (
                    np.bincount(joined.element_of(axis.edges[:-1]), errors) <= _CHANGE_SHARE * tol
                )
                small &= (
                    self.in_domain(trial, k, trial.surpluses(coarse, k)) <= _SURPLUS_SHARE * tol
                )
                edges = np.setdiff1d(edges, tried[small[joined.element_of(tried)]])
            factors.append(axis.with_edges(edges))
        few = _size(factors) <= _COARSER_SHARE * len(mesh.points)
        return BoxMesh(mesh.region, factors) if few else mesh


def straight_breaks(
    function: Sampler, region: Region, edges: Sequence[FloatArray], tol: float
) -> list[FloatArray]:
    """Return for each axis the planes across it, within its `edges`, with a jump or a kink."""

    def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
        return np.asarray(tol + _NOISE_UNITS * EPS * np.abs(values).max(axis=(1, 2)))

    breaks = []
    for axis, own in enumerate(edges):
        lines = [scattered(region.box, _LINES)]
        for other in (k for k in range(region.dim) if k != axis and region.broken):
            for face in region.box[other] + region.gap(other) * np.array([-1.0, 1.0]):
                lines.append(scattered(region.box, _WALL_LINES))
                lines[-1][:, other] = face
        starts, probes = np.vstack(lines), scattered(own[None, [0, -1]], _FIT_PROBES)[:, 0]
        fitter = KinkFitter(_FIT_TERMS, allowed, region.gap(axis), _FIT_PANELS, _FIT_SECTIONS)
        fit, _ = fitter.fit(partial(_on_lines, function, starts, axis), own, probes)
        found = Discontinuities.of(fit, np.full(len(fit.edges) - 1, tol), periodic=False)
        rough = (found.orders.reshape(len(fit.edges), len(starts), -1) < 2).any(axis=2)
        # A jump that is curved or oblique meets each line at another place.
        breaks.append(fit.edges[rough.sum(axis=1) > 1])
    return breaks


def _keeps_grading(edges: FloatArray, joints: FloatArray, ends: FloatArray) -> BoolArray:
    """Return which of the `edges` in `joints` may go. No neighbour counts across the `ends`."""
    at, widths = np.searchsorted(edges, joints), np.pad(np.diff(edges), 1, constant_values=np.inf)
    low, high = edges[at - 1], edges[at + 1]
    beside = np.where(np.isin([low, high], ends), np.inf, [widths[at - 1], widths[at + 2]])
    return np.asarray(high - low <= _GRADING * beside.min(axis=0))


def _on_lines(function: Sampler, starts: FloatArray, axis: int, places: FloatArray) -> FloatArray:
    x = np.repeat(starts[None], len(places), axis=0)
    x[:, :, axis] = places[:, None]
    return function(x.reshape(-1, x.shape[2])).reshape(len(places), -1)


def _size(factors: Sequence[AxisType]) -> int:
    return math.prod(axis.size for axis in factors)
