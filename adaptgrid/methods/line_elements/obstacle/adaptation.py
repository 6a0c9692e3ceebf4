"""Fine panels along the way of the free boundary.

The gap u − h grows like the square of the distance from the free boundary, or faster. Nodes know
that place only to within their spacing, which makes an error of about the gap at one spacing. It
acts like a wrong boundary value, so a diffusion does not erase it as it does other fine detail.
"""

import itertools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.methods.line_elements.adaptation import PanelAdaptation
from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The gap at one mean spacing may be this many times the accuracy.
_GAP_RATIO = 4

# A step is repeated if the boundary has met a panel of this many times the proper width.
_TOO_WIDE = 2.0

# The way of the next step is taken to be this many times that of the last, since steps grow.
_AHEAD = 1.7

# The most panels along one way.
_MOST_PANELS = 24

# An edge within this share of a panel's width serves as well as a new one.
_NEAR_SHARE = 0.4

# A panel at a corner is cut at this share of its width, which leaves a hundredth of the error.
_CORNER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Crossings:
    """The places at which the gap of some component passes a level.

    Attributes:
        spacings: Signed: the distance over which √gap rises by √level there.
    """

    places: FloatArray
    spacings: FloatArray

    @classmethod
    def of(cls, mesh: PanelMesh, ratios: FloatArray) -> "_Crossings":
        """Return those of `ratios`, the gap over the level at the nodes, in shape (n, q)."""
        x, roots = mesh.points[:, 0], np.sqrt(ratios.clip(0.0))
        slopes = np.nan_to_num(np.diff(roots, axis=0) / np.diff(x)[:, None], posinf=0, neginf=0)
        slopes[mesh.terms - 1 :: mesh.terms] = 0.0  # Both panels have a node at an edge.
        node, column = np.nonzero(np.diff(roots > 1, axis=0))
        signs = np.where(roots[node, column] > 1, -1, 1)
        # A node in contact hides the slope, so the next pairs of nodes count too.
        pairs = (node[:, None] + signs[:, None] * np.arange(3)).clip(0, len(slopes) - 1)
        steepest = (signs[:, None] * slopes[pairs, column[:, None]]).max(axis=1, initial=0.0)
        outer = node + (signs > 0)
        found = (steepest > 0) & np.isfinite(roots[outer, column])
        spacings = signs[found] / steepest[found]
        return cls((x[outer][found] - spacings * roots[outer, column][found]), spacings)

    def origins(self, earlier: "_Crossings") -> FloatArray:
        """Return for each place the nearest earlier one of its sign, or else itself."""
        alike = self.spacings[:, None] * earlier.spacings > 0
        distances = np.where(alike, np.abs(self.places[:, None] - earlier.places), np.inf)
        if not len(earlier.places):
            return self.places
        return np.where(alike.any(axis=1), earlier.places[distances.argmin(axis=1)], self.places)


class ContactAdaptation(MeshAdaptation):
    """Another adaptation of panels, with further cuts wherever contact ends."""

    def __init__(self, panels: PanelAdaptation, layers: Layers) -> None:
        super().__init__(panels.model)
        self._panels, self._kept, self._diffusive = panels, layers.smoothing.kept, layers.diffusive

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        return self._panels.initial_mesh(coarsest)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        return self._panels.amplification(system_on, state, t)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        """An obstacle that has jumped up makes layers, like new initial values."""
        t, old = state.time, cast(PanelMesh, state.mesh)
        if t and not self.model.autonomous:
            mesh = self._panels.refine_for_obstacle(old, times[0], state.values)
            values = state.values if mesh is old else self.transfer(old, mesh, t, state.values)
            values = np.maximum(values, self.model.lower_bound(times[0], mesh.points))
            state = replace(state, mesh=mesh, past=((t, values),))
        return self._panels.before_step(system_on, state, times)

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        return self._panels.transfer(old, new, t, values)

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh = cast(PanelMesh, system.mesh)
        found = self._crossings(system, t, step.values, t, slack)
        widths = _TOO_WIDE * mesh.terms * np.abs(found.spacings)
        fits = _cut_along(mesh, found.places, 0 * widths, widths, 0.0) is mesh
        return fits and self._panels.resolves(system, step, t, amplification, slack)

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh, end = cast(PanelMesh, state.mesh), times[-1]
        before = self._crossings(system, times[0], state.values, end)
        after = self._crossings(system, end, step.values, end)
        ways, widths = after.places - after.origins(before), mesh.terms * np.abs(after.spacings)
        adapted, repeat = self._panels.after_step(system, state, step, times, amplification)
        adapted, (corners, cuts) = cast(PanelMesh, adapted), self._corners(system, end, step.values)
        too_wide = _cut_along(mesh, after.places, -ways, _TOO_WIDE * widths, 0.0) is not mesh
        if repeat or too_wide or len(cuts):
            finer = _cut_along(adapted if repeat else mesh, after.places, -ways, widths).cut_at(
                cuts
            )
            if repeat or len(finer.edges) > len(mesh.edges):
                return finer, True
        return _cut_along(adapted.cut_at(corners), after.places, _AHEAD * ways, widths), False

    def _corners(
        self, system: System, t: float, values: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the edges of the free panels where contact ends at a jump of h, and their cuts.

        A diffusion has a kink there. The flux across the edge is a mean of both sides, in which the
        narrower panel counts more, and its error shows as a jump of u.
        """
        mesh = cast(PanelMesh, system.mesh)
        ends = mesh.terms * np.arange(1, len(mesh.edges) - 1) + np.array([[-1], [0]])
        allowed = mesh.tol / system.discretisation.relevance[ends[0], None]
        gap = (values - self.model.lower_bound(t, mesh.points))[ends]
        corner = (gap[::-1] <= allowed) & (gap > _GAP_RATIO * allowed) & self._diffusive
        corner &= system.discretisation.is_free[ends].all(axis=0)[:, None]
        side, edge, column = np.nonzero(corner)
        near, far = mesh.edges[edge + 1], mesh.edges[edge + 2 * side]
        jumps = np.abs(np.diff(values[ends], axis=0))[0, edge, column]
        cuts = (near + _CORNER_SHARE * (far - near))[jumps > allowed[edge, 0]]
        return np.append(near, far), cuts

    def _crossings(
        self, system: System, t: float, values: FloatArray, end: float, slack: float = 1.0
    ) -> _Crossings:
        """Return where the gap at time t reaches the error allowed in a step up to `end`."""
        mesh, kept = cast(PanelMesh, system.mesh), self._kept
        # Steps grow with t, so an early error acts for a small share of the time to the kept one.
        following = kept[min(int(np.searchsorted(kept, end)), len(kept) - 1)]
        level = slack * _GAP_RATIO * mesh.tol * max(following / end, 1.0) ** 0.5
        gap = values - self.model.lower_bound(t, mesh.points)
        return _Crossings.of(mesh, gap * system.discretisation.relevance[:, None] / level)


def _cut_along(
    mesh: PanelMesh, places: FloatArray, ways: FloatArray, widths: FloatArray, beyond: float = 1.0
) -> PanelMesh:
    """Return the mesh with panels of about the `widths` from each place along its way.

    They reach so many widths `beyond` both ends.
    """
    for place, way, width in zip(places, ways, widths, strict=True):
        way = np.clip(way, -_MOST_PANELS * width, _MOST_PANELS * width)
        low, high = np.sort([place, place + way]) + beyond * width * np.array([-1, 1])
        first, last = mesh.panel_of(np.array([low, high]))
        edges, cuts = mesh.edges[first : last + 2], [np.empty(0)]
        for a, b in itertools.pairwise(edges):
            if b - a > (1 + _NEAR_SHARE * beyond) * width:
                start, stop = max(a, low), min(b, high)
                cuts.append(np.linspace(start, stop, 1 + int(np.ceil((stop - start) / width))))
                cuts[-1] = cuts[-1][np.minimum(cuts[-1] - a, b - cuts[-1]) > _NEAR_SHARE * width]
        if len(new := np.concatenate(cuts)):
            if len(mesh.points) + mesh.terms * len(new) > mesh.grid.max_points:
                return mesh.with_edges(mesh.edges, exhausted=True)
            mesh = mesh.cut_at(new)
    return mesh
