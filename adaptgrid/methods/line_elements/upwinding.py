"""A forcing of the gradient where nothing diffuses: upwinding, and the detection of shocks."""

from typing import cast

import numpy as np

from adaptgrid.elements.galerkin import Line
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.methods.line_elements.assembly import gradient_input
from adaptgrid.methods.line_elements.layers import Layers, by_component
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import failure
from adaptgrid.problem.terms import Diffusion
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System
from adaptgrid.survey.transport import gradient_jacobian

# A shock is certain once characteristics would cross within this share of the time so far, and of
# the time in which the jumps or the forcing could smooth u.
_IMMINENT_SHARE = 0.05

# The speeds on the two sides of a kink differ if they do so by this share, far above the error of
# their finite differences.
_DIFFERENT_SHARE = 1e-4

_ADVICE = (
    "Past a shock the equation has no classical solution. Add a small `diffusion`, or end earlier."
)

_JUMP_ADVICE = (
    "If its speed depends on u or the gradient, that forms a shock or a fan: add a small "
    "`diffusion`. Otherwise give that part as `drift`; write a system such as the wave "
    "equation in its characteristic variables, with a PerComponent drift."
)


class UpwindSystem(System):
    """A system that takes u′ at a joint from the side from which the forcing carries u."""

    def __init__(self, central: System) -> None:
        super().__init__(central.discretisation, central.generator, central.input_operators)
        self._central = central

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        return self._upwinded(t, values).inputs(t, values)

    def linearisation(self, t: float, values: FloatArray) -> Linearisation:
        return self._upwinded(t, values).linearisation(t, values)

    def speeds(self, t: float, values: FloatArray) -> FloatArray:
        """Return ∂g/∂u′, of shape (n, q, q). It is 0 where u is given."""
        inputs, free = self._central.inputs(t, values), self.free
        assert inputs is not None
        speeds = np.zeros((*values.shape, values.shape[1]))
        x = self.mesh.points[free]
        speeds[free] = gradient_jacobian(self.model, t, x, values[free], inputs[free])
        return speeds

    def _upwinded(self, t: float, values: FloatArray) -> System:
        speeds = self.speeds(t, values)
        # A component's gradient that mostly drives the others is taken from both sides.
        wind = np.einsum("nii->ni", speeds) / (np.abs(speeds).sum(axis=1) + 1e-300)
        gradient = gradient_input(cast(Discretisation[ProductMesh], self.discretisation), wind)
        pairs = zip(self.model.inputs, self.input_operators, strict=True)
        inputs = [gradient if isinstance(entry, Gradient) else own for entry, own in pairs]
        return System(self.discretisation, self.generator, inputs)


def check_for_shock(
    system: UpwindSystem, mesh: PanelMesh, layers: Layers, t: float, values: FloatArray
) -> None:
    """Raise a ConvergenceError if there is a shock, or if one is about to form."""
    model, line = system.model, Line(mesh.edges, mesh.grid.terms, mesh.grid.periodic)
    free = system.discretisation.is_free[:, None]
    exposed = (by_component(model, Diffusion, t, mesh.points) == 0) & layers.steered & free
    speeds = np.einsum("nii->ni", system.speeds(t, values)) * exposed

    (below, above), orders = line.joints, mesh.jumps(values).orders[1:][: line.joints.shape[1]]
    within = exposed[below] & exposed[above]
    inflow = ((speeds[below] > 0) & ~free[above]) | ((speeds[above] < 0) & ~free[below])
    # Both sides' values are tried at one place, since a speed that jumps with x makes no shock.
    inputs = system.inputs(t, values)
    assert inputs is not None
    other = gradient_jacobian(model, t, mesh.points[below], values[above], inputs[above])
    change = np.abs(np.einsum("nii->ni", other) - speeds[below])
    differ = change > _DIFFERENT_SHARE * np.abs(speeds).max()
    broken = ((orders == 0) & (within | inflow)) | ((orders == 1) & within & differ)
    if broken.any():
        what = "a forcing of the gradient meets a jump or a kink of u"
        raise failure(what, t, mesh.points[below[broken.any(axis=1).argmax()]], _JUMP_ADVICE)

    steepness = line.slopes(speeds).max(axis=1) * mesh.inside
    if (steepest := steepness.max()) > 0:
        delay, smoothing = (
            1 / steepest,
            1 / (model.jump_rate + layers.smoothing.forcing.rate + 1e-100),
        )
        if delay < min(_IMMINENT_SHARE * min(t, smoothing), (model.t_end - t) / 2):
            what = "the forcing of the gradient forms a shock"
            raise failure(what, t + delay, mesh.points[steepness.argmax()], _ADVICE)
