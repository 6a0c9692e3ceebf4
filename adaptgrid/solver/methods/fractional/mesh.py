"""Geometric meshes for non-integrable kernels: graded towards the walls and out along the tails."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids.fitting import Fitter
from adaptgrid.grids.mesh import Mesh, ProductMesh
from adaptgrid.grids.panels.breakpoints import BreakpointPredictor
from adaptgrid.grids.panels.mesh import PanelMesh
from adaptgrid.operators.system import System
from adaptgrid.problem.terms import Diffusion
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.methods.fractional.weights import ErrorWeights
from adaptgrid.solver.state import State
from adaptgrid.solver.surplus_adaptation import SurplusAdaptation, WeightedSurplusAdaptation

# The most by which a panel is wider than the one before it, at first. More would save few panels,
# and need a high degree for a rough fit.
_MAX_RATIO = 8.0

# The last two Legendre coefficients of a power over its value, less their geometric decay.
_SURPLUS_SHARE = 0.03

# No wall panel is narrower than this many gaps of round-off, which keeps its nodes apart.
_LEAST_GAPS = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class TailBreakpoints(BreakpointPredictor):
    """Panels far out in the margins are halved in the logarithm of the distance."""

    box: FloatArray

    def cuts(
        self, fitter: Fitter, edges: FloatArray, panels: IntArray, jumps: FloatArray
    ) -> FloatArray:
        centre = self.box.mean()
        low, high = edges[panels] - centre, edges[panels + 1] - centre
        near, far = np.minimum(abs(low), abs(high)), np.maximum(abs(low), abs(high))
        tail = (near > np.ptp(self.box) / 2) & (far > 2 * near)
        middles = centre + np.sign(low[tail]) * np.sqrt(near[tail] * far[tail])
        if tail.all():
            return np.asarray(middles)
        return np.append(super().cuts(fitter, edges, panels[~tail], jumps), middles)


@dataclass(eq=False, kw_only=True)
class SmoothedAdaptation(SurplusAdaptation):
    """Refinement by surplus, which counts by what the generator leaves of an error."""

    weights: ErrorWeights

    def lasting_shares(
        self, system: System, t: float, amplification: ErrorAmplification
    ) -> FloatArray:
        return self.weights.of_mesh(system, t, amplification.growth_rate)

    def refine_for_shifted_features(
        self, mesh: ProductMesh, state: State, watched: FloatArray
    ) -> ProductMesh:
        """Return the mesh as it is: nothing falls between the nodes of Galerkin's integrals."""
        return mesh


@dataclass(eq=False, kw_only=True)
class GradedAdaptation(SmoothedAdaptation, WeightedSurplusAdaptation):
    """The same on panels, from a mesh that is graded as u is known to need.

    Attributes:
        size: A typical |u|.
    """

    size: float

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        assert isinstance(coarsest, PanelMesh)
        (low, high), edges = self.model.box[0], coarsest.edges
        distances = (high - low) / 2 * _MAX_RATIO ** np.arange(80)
        inner = self._wall_distances(coarsest) if self._has_wall_layers else np.empty(0)
        below, above = (distances[2 * distances < d] for d in (low - edges[0], edges[-1] - high))
        ends = [edges[0], low, high, edges[-1]]
        edges = np.unique(
            np.concatenate([ends, low - below, low + inner, high - inner, high + above])
        )
        return super().initial_mesh(replace(coarsest, edges=edges))

    @property
    def _has_wall_layers(self) -> bool:
        return self.model.stops and not any(isinstance(t, Diffusion) for t in self.model.terms)

    def _wall_distances(self, mesh: PanelMesh) -> FloatArray:
        """Return distances from a wall at which to cut, so that distance^s is resolved."""
        width, power = float(np.ptp(self.model.box)), self.weights.wall_exponent
        distances, least = [width / 4], _LEAST_GAPS * mesh.region.gap(0)
        while distances[-1] > 2 * least:
            value = self.size * (distances[-1] / width) ** power
            excess = _SURPLUS_SHARE * value * self.weights.beside_walls(np.array(distances[-1]))
            if excess <= mesh.grid.tol:
                break
            # The ellipse of convergence that a panel needs reaches to the wall.
            ellipse = float(excess / mesh.grid.tol) ** (1 / (mesh.grid.terms - 2))
            ratio = np.clip(((ellipse + 1) / (ellipse - 1)) ** 2, 2.0, _MAX_RATIO)
            distances.append(max(distances[-1] / ratio, least))
        return np.array(distances)
