"""What refinement by surplus does on panels alone."""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.methods.line_elements.panel_mesh import PanelMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.adaptation import SystemOn
from adaptgrid.stepping.refinement.surplus_adaptation import SurplusAdaptation
from adaptgrid.stepping.state import State
from adaptgrid.survey.amplification import ErrorAmplification


class WeightedSurplusAdaptation(SurplusAdaptation):
    """Panels, with thresholds that tighten where the forcing amplifies errors."""

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        amplification = super().amplification(system_on, state, t)
        if not isinstance(state.mesh, PanelMesh):
            return amplification
        sizes = amplification.magnification * np.abs(state.values).max(axis=1)
        factors = np.minimum(amplification.factors, state.mesh.largest_gain(sizes))
        return replace(amplification, factors=factors)

    def node_gains(self, amplification: ErrorAmplification) -> FloatArray:
        return amplification.factors

    def refine_for_repeat(
        self, mesh: ProductMesh, finer: ProductMesh, watched: FloatArray, gains: FloatArray
    ) -> ProductMesh:
        if isinstance(mesh, PanelMesh) and isinstance(finer, PanelMesh) and mesh.halved(finer):
            # The sources are smooth, so u may as well be refined for the same repeat.
            return finer.cut_at(np.setdiff1d(mesh.refine(watched, gains).edges, finer.edges))
        return finer

    def next_mesh(
        self, mesh: ProductMesh, watched: FloatArray, gains: FloatArray, before: FloatArray
    ) -> ProductMesh:
        if isinstance(mesh, PanelMesh) and not self.model.homogeneous:
            return mesh.anticipate(watched, gains, before)
        return mesh.coarsen(watched, gains)
