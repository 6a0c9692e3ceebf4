"""The mesh under an infinite rate: it resolves rough data once jumps have smoothed them."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.box_elements.axis import ContinuousAxis
from adaptgrid.methods.box_elements.infinite_rate.far_field import TailWeights, Window
from adaptgrid.methods.box_elements.infinite_rate.system import MultiplierSystem
from adaptgrid.methods.box_elements.mesh import ContinuousBox
from adaptgrid.methods.box_elements.refinement import (
    PROBES,
    BoxAdaptation,
    ByElement,
    straight_breaks,
)
from adaptgrid.numerics import legendre
from adaptgrid.numerics.sampling import kronecker, scattered, tensor_points
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.missed_data import MissedData, source_of
from adaptgrid.stepping.state import State
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.reach import outer_box
from adaptgrid.survey.roughness import is_discontinuous

# By dimension, data are rough if their values at the nodes call for this share of the most nodes.
_SMOOTH_SHARE = {2: 1 / 8, 3: 1 / 2}

# So they are if they call for an element below this share of the domain, as a jump does.
_SLIVER_SHARE = 1 / 500

# Besides the domain, the data are probed in so many boxes around it.
_PROBED_BOXES = 5

# Each is so many times as wide as the last. The first is also searched for straight breaks.
_PROBED_RATIO = 3

# By dimension, the least and the most points across the domain at which rough data are integrated.
# The error from a curved jump falls with their number to the power (d + 1) / 2.
_RULE_POINTS = {2: (256, 2500), 3: (64, 200)}

# Each run adds this share of those points, so that the rules of two runs err differently.
_RULE_GROWTH = 1 / 7

# The rule of the least points is checked against one with this many times as many.
_CHECK_RATIO = 0.7

# It is kept if they differ by this share of the allowed surplus, since they may agree by luck.
_CHECK_SHARE = 0.002

# Outside the domain the spacing of the points is (1 + THINNING · distance / width)² times as large.
_THINNING = 2.0

# That holds until the spacing has grown by the square of this. Beyond, the elements' rules serve.
_THINNEST = 30

# An element that the rough data called for outside the domain gets this share of the panels.
_ELEMENT_SHARE = 0.02

# With a forcing, u is resolved from its time scale times this power of the relative error on.
# Until then it adds little, and the comparison of runs measures what it gets wrong.
_EARLY_POWER = 0.25

# The nodes at which the forcing is linearised. All of them would cost as much as a step.
_LINEARISED_NODES = 2048

# The points at which rough data are sampled at a time, which bounds the memory.
_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class RoughData:
    """What one attempt to resolve rough data has shown. It serves all later runs.

    Attributes:
        breaks: For each axis, the planes across it on which they jump or have a kink.
        edges: Those of the attempt's mesh, which has closed in on them.
    """

    breaks: list[FloatArray]
    edges: list[FloatArray]

    def panels(self, box: FloatArray, count: float) -> list[FloatArray]:
        """Return the edges of `count` panels across the domain, and of ever wider ones beyond."""
        shares, panels = np.arange(0.0, 1 - 1 / _THINNEST, _THINNING / count), []
        parts = np.linspace(0.0, 1.0, math.ceil(_ELEMENT_SHARE * count) + 1)
        for (low, high), breaks, own in zip(box, self.breaks, self.edges, strict=True):
            distances = (high - low) / _THINNING * shares / (1 - shares)
            inner = np.linspace(low, high, math.ceil(count) + 1)
            outer = (own[:-1, None] + np.outer(np.diff(own), parts)).ravel()
            outer = outer[(outer < low) | (outer > high)]
            edges = breaks, low - distances, inner, high + distances, outer
            panels.append(np.unique(np.concatenate(edges)))
        return panels


@dataclass(eq=False, kw_only=True)
class MultiplierAdaptation(BoxAdaptation[ContinuousAxis]):
    """A mesh that resolves u from the time `smooth_from` on.

    Attributes:
        window: If the data oscillate out to infinity, where they are replaced by their mean.
        panels: If they are rough, the edges along each axis of the rule that projects them.
    """

    weights: TailWeights
    window: Window | None
    panels: list[FloatArray] | None = None
    smooth_from: float = 0.0
    _latest_system: MultiplierSystem | None = field(default=None, init=False)

    def system(self, mesh: ContinuousBox) -> MultiplierSystem:
        if self._latest_system is not None and self._latest_system.mesh is mesh:
            return self._latest_system
        model, project = self.model, partial(self._projected, mesh)
        missed = cache(partial(MissedData, model, partial(source_of, model), mesh.points, project))

        def filtered(t: float, forcing: FloatArray) -> FloatArray:
            if self.panels is not None and not model.uniform:
                forcing = forcing + missed()(t)
            return self.window(mesh, forcing) if self.window else forcing

        discretisation = Discretisation(model, Region.bare(model.box), mesh, False)
        times = self.request.survey.reach.times
        self._latest_system = MultiplierSystem(discretisation, filtered, times)
        return self._latest_system

    @property
    def follows_u_alone(self) -> bool:
        return self.model.uniform

    def in_domain(self, mesh: ContinuousBox, axis: int, sizes: FloatArray) -> FloatArray:
        return self.weights.of_elements(mesh, axis, sizes)

    def errors(self, mesh: ContinuousBox, values: FloatArray, t: float = np.inf) -> ByElement:
        if t < self.smooth_from:
            values = self.system(mesh).smoothed(values, self.smooth_from - t)
        axes = range(self.model.dim)
        return [self.in_domain(mesh, k, mesh.surpluses(values, k)) for k in axes]

    def initial_values(self, mesh: Mesh) -> FloatArray:
        return self.nodal(cast(ContinuousBox, mesh), self.model.initial)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        model, remaining = self.model, self.model.t_end - state.time
        if not model.forcing:
            return ErrorAmplification(remaining, np.ones(1))
        rows = (len(state.values) * kronecker(_LINEARISED_NODES, 1)[:, 0]).astype(np.int64)
        inputs = rows_of(system_on(state.mesh).inputs(t, state.values), rows)
        x, u = state.mesh.points[rows], state.values[rows]
        model.checked_forcing(t, x, u, inputs)
        bound = ErrorAmplification.bound(model, x, t, u, remaining, inputs)
        return replace(bound, factors=np.ones(1))

    def sampled(self, mesh: ContinuousBox) -> ContinuousBox | RoughData:
        """Return a mesh whose nodal values resolve the data, or else what is known of those."""
        model, data, full = self.model, self.request.survey.data, self.refinement
        # Beyond the domain a window changes the data, and waves take many nodes however smooth.
        outer = model.box if self.window else outer_box(mesh.region)
        most = int((1 if self.window else _SMOOTH_SHARE[model.dim]) * full.most_nodes)
        boxes = [_widened(model.box, _PROBED_RATIO**k) for k in range(_PROBED_BOXES + 1)]
        x = np.vstack([*(scattered(box, PROBES) for box in boxes), model.features])
        x = x[Region.bare(outer).contains(x)]
        attempt = replace(full, most_nodes=most, narrowest=_SLIVER_SHARE / 2)
        mesh = attempt.resolved(mesh, partial(self.nodal, function=data), self.errors, (x, data(x)))
        narrowest = min(axis.widths.min() / np.ptp(axis.ends) for axis in mesh.factors)
        near = boxes[1].clip(outer[:, :1], outer[:, 1:])
        # At a loose tolerance the nodes may pass over a jump, but they converge slowly from there.
        jump = is_discontinuous(data, model.box) or is_discontinuous(data, near)
        if not (jump or mesh.exhausted or narrowest < _SLIVER_SHARE):
            return mesh
        breaks = straight_breaks(data, mesh.region, list(near), full.tol)
        return RoughData(breaks, [axis.edges for axis in mesh.factors])

    def projecting(
        self, mesh: ContinuousBox, rough: RoughData, relative: float, index: int
    ) -> tuple[ContinuousBox, "MultiplierAdaptation"]:
        """Return a mesh for rough data, and the adaptation that projects them onto its meshes."""
        model, survey, refinement = self.model, self.request.survey, self.refinement
        least, most = _RULE_POINTS[model.dim]
        wanted = min(max(relative ** (-2 / (model.dim + 1)), least), most)
        per_point = (1 + _RULE_GROWTH * index) / _gauss_points(refinement.degree)
        times = self.request.save_times
        start = float(times[times > 0][0])
        if not model.homogeneous:  # A forcing sees u sooner than a user does.
            start = min(start, survey.forcing_time) * relative**_EARLY_POWER
        check, coarse, fine = (
            replace(self, panels=rough.panels(model.box, per_point * points), smooth_from=start)
            for points in (_CHECK_RATIO * least, least, wanted)
        )
        # The few modes of a single element would all decay, and hide what it does not resolve.
        mesh = refinement.cut(refinement.cut(mesh, rough.breaks), model.box.mean(axis=1)[:, None])
        mesh = refinement.resolved(mesh, coarse.initial_values, partial(coarse.errors, t=0.0))
        if model.forcing and not model.uniform:
            mesh = refinement.resolved(mesh, coarse.driven, coarse.errors)
        change = coarse.nodal(mesh, survey.data) - check.nodal(mesh, survey.data)
        close = self.weights.of_nodes(mesh, change) <= _CHECK_SHARE * refinement.tol
        return mesh, coarse if close else fine

    def driven(self, mesh: ContinuousBox) -> FloatArray:
        """Return what g(t, x, 0) adds to u while it accumulates."""
        source = self.nodal(mesh, partial(source_of, self.model, self.model.t_end / np.pi))
        return self.system(mesh).driven(source, self.request.survey.forcing_time)

    def nodal(self, mesh: ContinuousBox, function: Sampler) -> FloatArray:
        """Return the values that stand for a function at the nodes."""
        values = self._projected(mesh, function)
        return self.window(mesh, values) if self.window else values

    def _projected(self, mesh: ContinuousBox, function: Sampler) -> FloatArray:
        """Return the nodal values, or the lumped L² projection by Gauss's rule on the `panels`."""
        if self.panels is None:
            return function(mesh.points)
        places, tests, parts = [], [], []
        for axis, own in zip(mesh.factors, self.panels, strict=True):
            edges = np.union1d(axis.edges, own.clip(*axis.edges[[0, -1]]))
            x, weights = map(np.ravel, legendre.gauss_nodes(edges, _gauss_points(axis.terms - 1)))
            places.append(x)
            tests.append(axis.interpolation(x).T * weights / axis.masses[:, None])
        for x in np.array_split(places[0], 1 + math.prod(map(len, places)) // _BATCH):
            values = function(tensor_points([x, *places[1:]]))
            values = values.T.reshape(values.shape[1], len(x), *map(len, places[1:]))
            for test in tests[:0:-1]:  # The axis that is done moves to the front of those to do.
                values = np.moveaxis(np.tensordot(values, test, (-1, 1)), -1, 2)
            parts.append(values)
        values = np.tensordot(tests[0], np.concatenate(parts, axis=1), (1, 1))
        return np.moveaxis(values, 1, -1).reshape(len(mesh.points), -1)


def _gauss_points(degree: int) -> int:
    """Return the points of a rule that integrates a polynomial of that degree times a parabola."""
    return degree // 2 + 2


def _widened(box: FloatArray, factor: float) -> FloatArray:
    return np.asarray(box + np.diff(box) * (factor - 1) / 2 * np.array([-1, 1]))
