"""Operators on a tensor mesh that are made of one matrix per axis, and so need no assembly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from adaptgrid.integrals.operator import Operator
from adaptgrid.methods.box_elements.axis import AxisModes
from adaptgrid.methods.box_elements.mesh import BoxMesh, along, kronecker_times
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray

#: A number or a table of nodal factors, and a matrix for each of some axes.
AxisTerm: TypeAlias = tuple[FloatArray | float, dict[int, FloatArray]]


@dataclass(frozen=True, eq=False)
class AxisProducts(Operator):
    """Σ c(x) · (A_1 ⊗ … ⊗ A_d), applied by sum factorisation."""

    mesh: BoxMesh[Any]
    terms: list[AxisTerm]

    def __call__(self, values: FloatArray) -> FloatArray:
        table = self.mesh.table(values)
        total = np.zeros(table.shape)
        for factor, matrices in self.terms:
            product = table
            for axis, matrix in matrices.items():
                product = along(matrix, product, axis + 1)
            total += factor * product
        return total.reshape(len(total), -1).T

    @cached_property
    def entries(self) -> sparse.csr_array:
        """The operator as one sparse matrix."""
        identities = [sparse.eye_array(count) for count in self.mesh.shape]
        total = sparse.csr_array((len(self.mesh.points),) * 2)
        for factor, matrices in self.terms:
            factors = (sparse.csr_array(matrices.get(k, own)) for k, own in enumerate(identities))
            product = reduce(partial(sparse.kron, format="csr"), factors)
            total += product * np.reshape(factor, (-1, 1))
        return total

    @cached_property
    def norm(self) -> float:
        sizes: list[AxisTerm] = [
            (np.abs(factor), {k: np.abs(matrix) for k, matrix in matrices.items()})
            for factor, matrices in self.terms
        ]
        return float(AxisProducts(self.mesh, sizes)(np.ones((len(self.mesh.points), 1))).max())


class FastDiagonalisation:
    """A sum of one second derivative per axis, in the products of their eigenvectors.

    This is the method of Lynch, Rice and Thomas. Any function of those derivatives is diagonal.
    """

    def __init__(self, modes: Sequence[AxisModes]) -> None:
        self._modes, self.wavenumbers = modes, [own.wavenumbers for own in modes]

    def transform(self, values: FloatArray) -> FloatArray:
        """Return the coefficients of the modes, in the shape (n, m) of the values."""
        return kronecker_times([own.to_modes for own in self._modes], values)

    def inverse(self, spectrum: FloatArray) -> FloatArray:
        return kronecker_times([own.to_values for own in self._modes], spectrum)

    def multiply(self, factors: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
        """Return real or complex values (n, m) with each mode multiplied by its factor."""
        if not np.iscomplexobj(values):
            return self.inverse(factors * self.transform(values))
        # The matrices are real, so the real and the imaginary parts are columns of their own.
        spectrum = self.transform(np.ascontiguousarray(values).view(float)).view(complex)
        return self.inverse(np.asarray(factors * spectrum).view(float)).view(complex)

    @cached_property
    def eigenvalues(self) -> FloatArray:
        """Shape (n, 1): those of the sum."""
        return -reduce(np.add.outer, [k**2 for k in self.wavenumbers]).reshape(-1, 1)
