"""An `Integral` on cut cells, by the patches' Gauss rules and the degenerate kernel method."""

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.degenerate_kernel import SmoothWeight
from adaptgrid.integrals.inputs.weights import fitted_weight
from adaptgrid.integrals.operator import Operator
from adaptgrid.methods.cut_cells.mesh import CutCellMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Integral


class DomainIntegral(Operator):
    """v ↦ ∫ K(x, y) v(y) dy over the part of the domain where the equation holds."""

    def __init__(self, entry: Integral, discretisation: Discretisation[CutCellMesh]) -> None:
        mesh, weight = discretisation.mesh, fitted_weight(entry, discretisation.model)
        self._inside = mesh.inside
        self._weights = mesh.weights[mesh.inside] * mesh.partition.widths.prod()
        self._smooth = weight if isinstance(weight, SmoothWeight) else None
        self._norm = self._smooth.norm if self._smooth else float(self._weights.sum())
        if self._smooth:
            self._back, self._into = (
                self._smooth.factors(k, mesh.points[mesh.inside]) for k in (0, 1)
            )
            self._margin = np.intersect1d(discretisation.moving, np.flatnonzero(~mesh.inside))
            self._beyond = self._smooth.beyond(mesh.points[self._margin])

    def __call__(self, values: FloatArray) -> FloatArray:
        masses, result = self._weights[:, None] * values[self._inside], np.zeros(values.shape)
        if self._smooth is None:
            return np.asarray(result + masses.sum(axis=0))
        (left, right), (first, second) = self._into, self._back
        moments = np.column_stack([((left.T * column) @ right).ravel() for column in masses.T])
        tables = (self._smooth.table @ moments).T.reshape(-1, first.shape[1], second.shape[1])
        result[self._inside] = ((first @ tables) * second).sum(axis=2).T
        if len(self._margin):
            result[self._margin] = self._beyond(moments)
        return result

    @property
    def norm(self) -> float:
        return self._norm
