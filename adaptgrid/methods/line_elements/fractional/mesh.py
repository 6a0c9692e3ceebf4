"""Geometric meshes for non-integrable kernels: graded towards the walls and out along the tails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.methods.line_elements.adaptation import PanelAdaptation
from adaptgrid.methods.line_elements.breakpoints import BreakpointPredictor
from adaptgrid.methods.line_elements.layers import Layers
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import SAME_TIME, FloatArray, IntArray
from adaptgrid.problem.terms import Diffusion
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The most by which a panel is wider than the one before it, at first. More would save few panels,
# and need a high degree for a rough fit.
_MAX_RATIO = 8.0

# The last two Legendre coefficients of a power over its value, less their geometric decay.
_SURPLUS_SHARE = 0.03

# A panel belongs to a geometric sequence if it is this many times as wide as a neighbour.
_GRADED = 1.5

# No wall panel is narrower than this many gaps of round-off, which keeps its nodes apart.
_LEAST_GAPS = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class TailBreakpoints(BreakpointPredictor):
    """Panels of a geometric sequence, such as those of a tail, are halved in the logarithm."""

    box: FloatArray

    def cuts(
        self, fitter: Fitter, edges: FloatArray, panels: IntArray, jumps: FloatArray
    ) -> FloatArray:
        centre = self.box.mean()
        low, high = edges[panels] - centre, edges[panels + 1] - centre
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        tail = (near > np.ptp(self.box) / 2) & (far > 2 * near)
        middles = centre + np.sign(low[tail]) * np.sqrt(near[tail] * far[tail])
        widths = np.pad(np.diff(edges), 1, "edge")
        below, own, above = (widths[panels + k] for k in range(3))
        graded = (_GRADED * np.minimum(below, above) < own) & (own < np.maximum(below, above))
        graded &= ~(tail | np.isin(edges[[panels, panels + 1]], jumps).any(axis=0))
        for group in self.kinks[:1]:
            kinks = np.add.outer(np.append(jumps, self.walls), group)
            graded &= ~np.isin(panels + 1, np.searchsorted(edges, kinks))
        steps = own / (1 + np.sqrt(own / np.minimum(below, above)))
        between = np.where(below < above, edges[panels] + steps, edges[panels + 1] - steps)
        graded &= fitter.clear(between, edges[panels], edges[panels + 1])
        others = panels[~(tail | graded)]
        usual = super().cuts(fitter, edges, others, jumps) if len(others) else np.empty(0)
        return np.concatenate([usual, between[graded], middles])


@dataclass(eq=False, kw_only=True)
class SmoothedAdaptation(SurplusAdaptation):
    """Refinement by surplus, which counts by what the generator leaves of an error."""

    layers: Layers

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        ended = replace(step, indicators=(), interior=())
        following, repeat = super().after_step(system, state, ended, times, amplification)
        mesh, gains = cast(ProductMesh, state.mesh), self.node_gains(amplification)
        within = [((state.time + times[-1]) / 2, values) for values in step.indicators]
        for t, values in [] if repeat else [*within, *step.interior]:
            shares = self.layers.lasting(mesh, state.time, t, amplification.growth_rate)
            finer = mesh.refine(values, gains * shares)
            if len(finer.points) > len(mesh.points):
                return finer, True
        return following, repeat

    def lasting_shares(
        self, system: System, t: float, amplification: ErrorAmplification
    ) -> FloatArray:
        return self.layers.lasting(system.mesh, t * (1 - SAME_TIME), t, amplification.growth_rate)

    def resolve_sources(
        self,
        system: System,
        samples: Sequence[tuple[float, FloatArray]],
        amplification: ErrorAmplification,
        *,
        initial: bool = False,
    ) -> ProductMesh:
        shares = self.lasting_shares(system, max(t for t, _ in samples), amplification)
        weighted = replace(amplification, factors=amplification.factors * shares)
        return super().resolve_sources(system, samples, weighted, initial=initial)

    def refine_for_shifted_features(
        self, mesh: ProductMesh, state: State, watched: FloatArray
    ) -> ProductMesh:
        """Return the mesh as it is: nothing falls between the nodes of Galerkin's integrals."""
        return mesh


@dataclass(eq=False, kw_only=True)
class GradedAdaptation(SmoothedAdaptation, PanelAdaptation):
    """The same on panels, from a mesh that is graded as u is known to need.

    Attributes:
        size: A typical |u|.
    """

    size: float

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        assert isinstance(coarsest, PanelMesh)
        (low, high), edges = self.model.box[0], coarsest.edges
        distances = (high - low) / 2 * _MAX_RATIO ** np.arange(80)
        inner = self._grading(coarsest, self._wall_layer) if self._has_wall_layers else np.empty(0)
        below, above = (distances[2 * distances < d] for d in (low - edges[0], edges[-1] - high))
        ends = [edges[0], low, high, edges[-1]]
        graded = np.array([low + inner, high - inner])[self.model.boundary.given[0]]
        edges = np.unique(np.concatenate([ends, low - below, *graded, high + above]))
        mesh = super().initial_mesh(replace(coarsest, edges=edges))
        return self._graded_towards_jumps(cast(PanelMesh, mesh))

    def next_mesh(
        self, mesh: ProductMesh, watched: FloatArray, gains: FloatArray, before: FloatArray
    ) -> ProductMesh:
        """Return a coarser mesh. To anticipate would refine for errors that do not last."""
        return mesh.coarsen(watched, gains)

    def _graded_towards_jumps(self, mesh: PanelMesh) -> PanelMesh:
        """Return the mesh with the cuts that jumps and kinks of u are about to need."""
        found, box = mesh.jumps(self.model.initial(mesh.points)), self.model.box[0]
        rough = (found.orders < 2).any(axis=1)
        rough &= (mesh.edges >= box[0]) & (mesh.edges <= box[1])
        rough &= ~np.isin(mesh.edges, box[self.model.boundary.given[0]])
        if not len(jumps := mesh.edges[rough]):
            return mesh
        height, slope = np.abs(found.heights[:2, rough]).max(axis=(1, 2)) / self.size
        distances = self._grading(
            mesh, lambda d: min(height + slope * d, 1.0) * self.layers.left_of_jump(d)
        )
        cuts = jumps[:, None] + np.append(-distances, distances)
        nearest = jumps[np.abs(cuts[:, :, None] - jumps).argmin(axis=2)] == jumps[:, None]
        nearest &= (cuts > mesh.edges[0]) & (cuts < mesh.edges[-1])
        low, high = np.where(self.model.boundary.given[0], box, [-np.inf, np.inf])
        nearest &= (cuts > low) & (cuts < high)
        affordable = len(mesh.points) + mesh.grid.terms * nearest.sum() < mesh.grid.max_points
        return mesh.cut_at(cuts[nearest]) if affordable else mesh

    @property
    def _has_wall_layers(self) -> bool:
        return self.model.stops and not any(isinstance(t, Diffusion) for t in self.model.terms)

    def _wall_layer(self, distance: float) -> float:
        share = (distance / np.ptp(self.model.box)) ** self.layers.wall_exponent
        return float(share * self.layers.beside_walls(np.array(distance)))

    def _grading(self, mesh: PanelMesh, share: Callable[[float], float]) -> FloatArray:
        """Return the distances from a singularity at which to cut.

        `share` takes a distance to the part of |u| that is singular on that scale.
        """
        distances, least = [float(np.ptp(self.model.box)) / 4], _LEAST_GAPS * mesh.region.gap(0)
        while distances[-1] > 2 * least:
            excess = _SURPLUS_SHARE * self.size * share(distances[-1]) / mesh.grid.tol
            if excess <= 1:
                break
            # The ellipse of convergence that a panel needs reaches to the singularity.
            ellipse = excess ** (1 / (mesh.grid.terms - 2))
            ratio = np.clip(((ellipse + 1) / (ellipse - 1)) ** 2, 2.0, _MAX_RATIO)
            distances.append(max(distances[-1] / ratio, least))
        return np.array(distances if len(distances) > 1 else [])
