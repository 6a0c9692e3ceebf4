"""The first mesh of each run: how far it reaches, and how the data get onto it."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.methods.box_elements.stretched.adaptation import NodalData, StretchedAdaptation
from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.methods.box_elements.stretched.resolution import Resolver
from adaptgrid.methods.box_elements.stretched.straight_jumps import straight_jumps
from adaptgrid.methods.box_elements.stretched.surroundings import Surroundings, Window
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import Periodic
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.request import Request

# By dimension, data are rough if they take more than this share of the most nodes. So they are if
# they call for an element that is narrower than the second share of the domain.
_SMOOTH_SHARE, _SLIVER_SHARE = {2: 1 / 8, 3: 1 / 2}, 1 / 500

# The data are probed at so many points of the domain, and of each of up to so many more boxes
# around it. Each is so many times as wide as the last.
_PROBES, _PROBED_BOXES, _PROBED_WIDTHS = 2**14, 5, 3

# By dimension, the least and the most points across the domain at which rough data are integrated.
# The error from a curved jump falls with their number to the power (d + 1) / 2.
_RULE_POINTS = {2: (256, 2500), 3: (64, 200)}

# Each run adds this share of those points, so that the rules of two runs err differently.
_RULE_GROWTH = 1 / 7

# The least points do if this many times as many change the data by this share of the error.
_CHECK_RATIO, _CHECK_SHARE = 0.7, 0.02

# Outside the domain those points thin out with this power of the distance, for so many widths.
_THINNING, _RULE_WIDTHS = 2.0, 30

# An element that the rough data called for outside the domain gets this share of those panels.
_ELEMENT_SHARE = 0.02

# The share of the accuracy that is spent on cutting off the whole space.
_TRUNCATION_SHARE = 0.2

# With a forcing, u is resolved from its time scale times this power of the relative error on.
# Until then it adds little, and the comparison of runs measures what it gets wrong.
_EARLY_POWER = 0.25

# A window for waves widens by this factor from run to run.
_WINDOW_WIDENING = 1.6

# What is left of the window's error is estimated at so many widths of the domain, and is at most
# so many times its last change.
_FAR_WIDTHS, _MOST_TO_COME = 100, 20


class InitialMeshes:
    """The first mesh of each run. Whether the data are rough is found once, in the first.

    Attributes:
        truncation: The error of cutting off the whole space in the latest run.
    """

    def __init__(self, request: Request, influence: Influence) -> None:
        self._request, self._model, self._influence = request, request.model, influence
        survey, self._surroundings, self.truncation = request.survey, None, 0.0
        if not isinstance(request.model.exterior, Periodic):
            self._surroundings = Surroundings(request.model, survey.data, survey.size, influence)
        self._breaks: list[FloatArray] | None = None
        self._edges: list[FloatArray] = []

    def __call__(
        self, resolver: Resolver, relative: float, index: int
    ) -> tuple[StretchedMesh, StretchedAdaptation]:
        """Return a mesh that resolves the data, or else what jumps soon make of them."""
        model, data = self._model, self._request.survey.data
        reach, window = self._extent(resolver.error, relative, index)
        nodal = NodalData(model, None, window)
        if self._breaks is None:
            most = int((1 if window else _SMOOTH_SHARE[model.dim]) * resolver.most_nodes)
            quick = StretchedAdaptation(model, replace(resolver, most_nodes=most), nodal, 0.0)
            mesh = resolver.first_mesh(model.box, reach, [np.empty(0)] * model.dim)
            mesh = quick.resolved(mesh, data, self._probes(0.0 if window else reach))
            if not mesh.exhausted and not _has_slivers(mesh):
                return mesh, replace(quick, resolver=resolver)
            box = model.box if window or not reach else _widened(model.box, _PROBED_WIDTHS)
            self._breaks = straight_jumps(data, model.box, box)
            self._edges = [axis.edges for axis in mesh.axes]

        least, most = _RULE_POINTS[model.dim]
        wanted = min(max(relative ** (-2 / (model.dim + 1)), least), most)
        check, coarse, fine = (
            replace(nodal, panels=self._panels((1 + _RULE_GROWTH * index) * n, resolver.degree))
            for n in (_CHECK_RATIO * least, least, wanted)
        )
        adaptation = StretchedAdaptation(model, resolver, coarse, self._smooth_from(relative))
        mesh = resolver.first_mesh(model.box, reach, self._breaks)
        mesh = adaptation.resolved(mesh, model.initial)
        if model.forcing and not model.uniform:
            mesh = adaptation.resolved_for_source(mesh, self._request.survey.forcing_time)
        change = self._influence.size(mesh, coarse(mesh, data) - check(mesh, data))
        if change > _CHECK_SHARE * resolver.error:
            adaptation.nodal = fine
        return mesh, adaptation

    @property
    def size(self) -> float:
        """A typical |u|, with what may arrive from outside the domain."""
        return (self._surroundings or self._request.survey).size

    @property
    def changes_to_come(self) -> float:
        """By how much a run's error may exceed its change from the run before.

        A forcing does not commute with the window's mean. That error falls only as the chance of
        getting to the window does.
        """
        if not (self._surroundings and self._surroundings.wavenumber):
            return 1.0
        distance = _FAR_WIDTHS * self._influence.widths.max()
        near, far = self._influence.chance(distance * np.array([1, _WINDOW_WIDENING]))
        ratio = float(far / max(near - far, far / _MOST_TO_COME))
        return 1.0 if self._request.survey.forcing.source_only else max(1.0, ratio)

    def _extent(self, error: float, relative: float, index: int) -> tuple[float, Window | None]:
        """Return how far from its centre the mesh reaches, which is 0 if it is periodic."""
        if self._surroundings is None:
            return 0.0, None
        window = self._surroundings.window(_WINDOW_WIDENING**index, relative)
        allowed = _TRUNCATION_SHARE * error / self._request.survey.growth
        reach, self.truncation = self._surroundings.reach(allowed)
        if self._surroundings.growing and self.truncation > error and self._light_tails:
            raise Unresolved("cannot bound the effect of data that grow so fast")
        least = self._influence.widths.max() + self._influence.carried
        return max(reach, least, 2 * window.end if window else 0.0), window

    @property
    def _light_tails(self) -> bool:
        """Whether an algebraic chance of getting far may be much too large."""
        return all(np.isfinite(kernel.variance).all() for kernel in self._model.kernels)

    def _probes(self, reach: float) -> FloatArray:
        """Return points in the domain, and ever fewer out to `reach` from its centre."""
        box = self._model.box
        boxes = [_widened(box, _PROBED_WIDTHS**k) for k in range(_PROBED_BOXES + 1)]
        x = np.vstack([*(scattered(own, _PROBES) for own in boxes), self._model.features])
        halves = np.maximum(np.diff(box)[:, 0] / 2, reach)
        return np.asarray(x[(np.abs(x - box.mean(axis=1)) <= halves).all(axis=1)])

    def _smooth_from(self, relative: float) -> float:
        """Return the time from which u has to be resolved. A forcing sees it sooner than a user."""
        first = float(self._request.save_times[0])
        if self._model.homogeneous:
            return first
        return float(min(first, self._request.survey.forcing_time) * relative**_EARLY_POWER)

    def _panels(self, points: float, degree: int) -> list[FloatArray]:
        """Return the edges of rules with so many `points` across the domain, and fewer beyond."""
        assert self._breaks is not None
        count, panels = points / (degree // 2 + 2), []
        shares = np.arange(0.0, 1 - 1 / _RULE_WIDTHS, _THINNING / count)
        parts = np.linspace(0.0, 1.0, math.ceil(_ELEMENT_SHARE * count) + 1)
        for (low, high), breaks, own in zip(
            self._model.box, self._breaks, self._edges, strict=True
        ):
            distances = (high - low) / _THINNING * shares / (1 - shares)
            inner = np.linspace(low, high, math.ceil(count) + 1)
            outer = (own[:-1, None] + np.outer(np.diff(own), parts)).ravel()
            outer = outer[(outer < low) | (outer > high)]
            edges = breaks, low - distances, inner, high + distances, outer
            panels.append(np.unique(np.concatenate(edges)))
        return panels


def _widened(box: FloatArray, factor: float) -> FloatArray:
    return np.asarray(box + np.diff(box) * (factor - 1) / 2 * np.array([-1, 1]))


def _has_slivers(mesh: StretchedMesh) -> bool:
    """Return whether refinement has closed in on a jump."""
    return any(np.diff(axis.edges).min() < _SLIVER_SHARE * np.ptp(axis.ends) for axis in mesh.axes)
