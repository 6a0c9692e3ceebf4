"""The method of lines for a forcing of the gradient, upwinded as a Hamilton–Jacobi equation is."""

from typing import cast

import numpy as np

from adaptgrid.elements.assembly import gradient_input
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System
from adaptgrid.survey.transport import gradient_jacobian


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
