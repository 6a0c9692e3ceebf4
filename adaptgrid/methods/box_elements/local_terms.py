"""Drift and diffusion on product elements, by sum factorisation of the matrices of a line.

A mixed derivative is one gradient after the adjoint of another. So the diffusion damps every mode
for any correlation, and under `NoFlux` no flux D∇u passes a wall.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import permutations

import numpy as np
from scipy import sparse

from adaptgrid.elements.galerkin import Line, LocalOperator
from adaptgrid.integrals.operator import Operator
from adaptgrid.methods.box_elements.mesh import ProductElementMesh, along
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Axis:
    """The matrices of the derivatives along one axis. At nodes that are not `free`, u is given."""

    line: Line
    free: BoolArray

    @cached_property
    def second(self) -> FloatArray:
        return LocalOperator.of(self.line, np.zeros(len(self.free)), self.free.astype(float)).matrix

    @cached_property
    def upwind(self) -> list[FloatArray]:
        """u′ from above and from below. It is 0 at an end from which it would look outwards."""
        return [self._first(np.full(len(self.free), wind)) for wind in (1.0, -1.0)]

    @cached_property
    def oblique_upwind(self) -> list[FloatArray]:
        """The same where u′ need not vanish at a wall, as under a correlated diffusion."""
        inner = np.ones(len(self.free))
        inner[[0, -1]] = self.line.periodic
        return [self._first(wind * inner) for wind in (1.0, -1.0)]

    @cached_property
    def central(self) -> FloatArray:
        """u′ with the mean of both sides at a joint, and the given value at a wall."""
        return self._shared(self.free.astype(float))

    @cached_property
    def gradient(self) -> FloatArray:
        """u′ with the shares of the two sides that `second` has."""
        return self._shared(self.free / self.line.weights)

    @cached_property
    def divergence(self) -> FloatArray:
        """The negative adjoint of `gradient`."""
        weights = self.line.weights
        return np.asarray(-(self.gradient.T * (self.free * weights)) / weights[:, None])

    def _shared(self, conductances: FloatArray) -> FloatArray:
        (below, above), wind = conductances[self.line.joints], np.zeros(len(self.free))
        wind[self.line.joints] = (below - above) / (below + above + 1e-300)
        return self._first(wind)

    def _first(self, wind: FloatArray) -> FloatArray:
        return LocalOperator.gradient(self.line, wind).matrix


@dataclass(frozen=True, eq=False)
class AxisProducts(Operator):
    """A sum of terms, each a factor at the nodes times one matrix for each of some axes."""

    mesh: ProductElementMesh
    terms: list[tuple[FloatArray | float, dict[int, FloatArray]]]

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
        return sum(
            float(
                np.abs(factor).max() * np.prod([np.abs(m).sum(axis=1).max() for m in own.values()])
            )
            for factor, own in self.terms
        )


def local_operator(
    mesh: ProductElementMesh, axes: list[Axis], drift: FloatArray, diffusion: FloatArray
) -> AxisProducts:
    """Return b·∇u + Σ D_ij ∂_i ∂_j u, for b of shape (n, d) and D of shape (n, d, d).

    In the rows of given values the result means nothing.
    """
    pairs = [pair for pair in permutations(range(len(axes)), 2) if diffusion[:, *pair].any()]
    terms: list[tuple[FloatArray | float, dict[int, FloatArray]]] = []
    for k, axis in enumerate(axes):
        above, below = axis.oblique_upwind if pairs else axis.upwind
        parts = (diffusion[:, k, k], axis.second), (drift[:, k].clip(0.0), above)
        merged = np.zeros(above.shape)
        for factor, matrix in (*parts, (drift[:, k].clip(None, 0.0), below)):
            table = mesh.table(factor[:, None])
            own = np.moveaxis(table[0], k, 0).reshape(len(matrix), -1)
            # A factor that varies along its own axis alone is part of the matrix.
            if np.ptp(own, axis=1).any():
                terms.append((table, {k: matrix}))
            else:
                merged += own[:, :1] * matrix
        terms.append((1.0, {k: merged}))
    for i, j in pairs:
        factor = mesh.table(diffusion[:, i, j, None])
        terms.append((factor, {i: axes[i].gradient, j: axes[j].divergence}))
    return AxisProducts(mesh, terms)
