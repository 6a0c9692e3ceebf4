"""The choice of each step on fixed Galerkin panels: exact, or by Radau's method."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from adaptgrid.elements.data import SpatialData
from adaptgrid.methods.line_elements.affine import affine_path, may_be_affine
from adaptgrid.methods.line_elements.element_mesh import ElementMesh
from adaptgrid.methods.line_elements.layers import Layers, by_component
from adaptgrid.methods.line_elements.shocks import check_for_shock
from adaptgrid.methods.line_elements.upwinding import UpwindSystem
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# An exact step is taken in so many parts, and the mesh has to resolve u after those numbered here.
_PARTS, _WATCHED = 16, np.array([4, 8, 12])

# The details of an earlier part count by this power of its share of the time so far.
_FADING = 3

# In an exact step the drift may carry a layer so many of its widths. If that is less than this
# share of the run, the layers are too narrow for one mesh to hold their way.
_LAYER_WIDTHS, _LEAST_SHARE = 5, 1 / 8

# Nodes that count for less than this in the domain do not limit an exact step.
_RELEVANT = 1e-2

# From one part to the next u may change by this share of its range. More means a front that
# jumps along, and the step is then divided by the second number.
_MOST_CHANGE, _SHORTENING = 0.4, 3

# A first step may be this many times the one that was asked for, since steps divide the run evenly.
_FIRST_SLACK = 1.5


@dataclass(frozen=True, eq=False)
class ElementSteps(RadauSteps):
    """Radau steps, unless the equation is linear and one mesh can serve a long step."""

    layers: Layers
    data: SpatialData

    @property
    def size(self) -> float:
        """A typical |u|."""
        return self.data.size

    def first_dt(self, model: Model) -> float:
        return model.t_end if self.layers.diffusive.any() else super().first_dt(model)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        mesh = cast(ElementMesh, state.mesh)
        if isinstance(system, UpwindSystem):
            check_for_shock(system, mesh, self.layers, state.time, state.values)
        if may_be_affine(system.model) and (step := self._exact_step(system, state, end)):
            return step
        if end - state.time > _FIRST_SLACK * (dt := self.layer_dt(state)):
            return Step.too_long(state, dt)
        return super().attempt(system, state, end, amplification)

    def layer_dt(self, state: State) -> float:
        """Return the longest step that suits the layers which are born at this time, if any."""
        if state.time not in self.data.starts:
            return np.inf
        mesh = cast(ElementMesh, state.mesh)
        return self.layers.first_dt(mesh, state.time, state.values, self.tol / self.size)

    def _exact_step(self, system: System, state: State, end: float) -> Step | None:
        model, h = system.model, end - state.time
        x = system.mesh.points[system.discretisation.relevance > _RELEVANT]
        drift, diffusion = (by_component(model, kind, 0.0, x) for kind in (Drift, Diffusion))
        crossing = (2 * diffusion[drift != 0] / drift[drift != 0] ** 2).min(initial=np.inf)
        longest = float(_LAYER_WIDTHS**2 * crossing)
        if longest < _LEAST_SHARE * model.t_end:
            return None
        longest = max(longest, _LAYER_WIDTHS * float(np.sqrt(crossing * (state.time + 1e-100))))
        if h > _FIRST_SLACK * longest:
            return Step.too_long(state, longest)
        if (path := affine_path(system, state.values, h, _PARTS, self.size, self.tol)) is None:
            return None
        inside = path[:, system.mesh.inside]
        changes = np.abs(np.diff(inside[1:], axis=0)).max(axis=(0, 2))
        if changes.max() > _MOST_CHANGE * np.ptp(inside) + self.tol:
            return Step.too_long(state, h / _SHORTENING)
        shares = (state.time + h * _WATCHED / _PARTS) / end
        indicators = tuple(shares[:, None, None] ** _FADING * path[_WATCHED - 1])
        return Step(path[-1], longest=min(longest, _PARTS * end), indicators=indicators)
