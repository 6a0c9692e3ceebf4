"""Shifted solves on product elements: GMRES, preconditioned by the fast diagonalisation method.

That method of Lynch, Rice and Thomas inverts a sum of one operator per axis in the product of their
eigenbases. It is exact for a diffusion whose coefficient along each axis varies along it alone.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.core.types import ComplexArray, FloatArray
from adaptgrid.grids.elements.product import along
from adaptgrid.operators.linearisation import Linearisation, ShiftedSolver
from adaptgrid.operators.local.product import Axis

# A diffusion counts as at least this share of its largest, which keeps the eigenbasis well scaled.
_LEAST_SHARE = 1e-8

# The relative residual of GMRES. Newton's method makes up the rest.
_RESIDUAL = 1e-3

# The vectors before a restart, and the restarts. A step that needs more is cheaper if shortened.
_VECTORS, _RESTARTS = 30, 3


class FastDiagonalisation:
    """Σ d_k(x_k) ∂_k² at the free nodes, where d_k is the mean of D_kk over the other axes."""

    def __init__(self, axes: list[Axis], diffusion: FloatArray) -> None:
        free = [axis.free for axis in axes]
        self._bases: list[tuple[FloatArray, FloatArray]] = []
        eigenvalues = []
        for k, axis in enumerate(axes):
            table = diffusion[:, k, k].reshape([len(own) for own in free])[np.ix_(*free)]
            means = np.moveaxis(table, k, 0).reshape(table.shape[k], -1).mean(axis=1)
            shares = (means / (means.max() or 1.0)).clip(_LEAST_SHARE)
            weights, second = axis.line.weights[axis.free], axis.second[axis.free][:, axis.free]
            scales = np.sqrt(shares / weights)
            values, vectors = np.linalg.eigh((scales * weights)[:, None] * second * scales)
            eigenvalues.append(means.max() * values.clip(None, 0.0))
            self._bases.append((vectors.T / scales, scales[:, None] * vectors))
        self._eigenvalues = reduce(np.add.outer, eigenvalues)

    def solve(self, shift: complex, side: NDArray[Any]) -> NDArray[Any]:
        """Return (shift − this)⁻¹ side, for a side of shape (free nodes,)."""
        table = self._transform(side.reshape(self._eigenvalues.shape), 0)
        return self._transform(table / (shift - self._eigenvalues), 1).ravel()

    def _transform(self, table: NDArray[Any], direction: int) -> NDArray[Any]:
        if np.iscomplexobj(table):
            return self._transform(table.real, direction) + 1j * self._transform(
                table.imag, direction
            )
        table = np.ascontiguousarray(table)
        for axis, pair in enumerate(self._bases):
            table = along(pair[direction], table, axis)
        return table


@dataclass(frozen=True, eq=False)
class IterativeLinearisation(Linearisation):
    """A Jacobian whose `local_solver` leaves nothing out.

    Attributes:
        diagonalisations: One for each component.
    """

    diagonalisations: list[FastDiagonalisation]

    def __call__(self, change: FloatArray) -> FloatArray:
        total = _times(self.pointwise, change)
        for coupling in self.couplings:
            operand = np.zeros((self.nodes, coupling.right.shape[1]))
            operand[self.free] = _times(coupling.right, change)
            total += _times(coupling.left, coupling.operator(operand)[self.free])
        return total

    @property
    def remainder_norm(self) -> float:
        return 0.0

    @property
    def has_matrix(self) -> bool:
        return False

    def local_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        def solve(sides: ComplexArray) -> ComplexArray:
            pairs = zip(shifts, sides, strict=True)
            parts = [self._solve(s, r) if s.imag else self._solve(s.real, r.real) for s, r in pairs]
            return np.array(parts, dtype=complex)

        return solve

    def precondition(self, shift: complex, side: NDArray[Any]) -> NDArray[Any]:
        """Return the solve with the diffusion and the mean damping by the forcing alone."""
        damping = np.einsum("nii->i", self.pointwise).clip(None, 0.0) / len(self.pointwise)
        triples = zip(self.diagonalisations, damping, side.T, strict=True)
        return np.column_stack([own.solve(shift - rate, column) for own, rate, column in triples])

    def _solve(self, shift: complex, side: NDArray[Any]) -> NDArray[Any]:
        from scipy.sparse.linalg import LinearOperator, gmres

        def apply(vector: NDArray[Any]) -> NDArray[Any]:
            v = vector.reshape(side.shape)
            product = self(v.real) + 1j * self(v.imag) if shift.imag else self(v)
            return self.precondition(shift, shift * v - product).ravel()

        # Preconditioned from the left, a residual is on the scale of the error on any panel.
        if not side.any() or not np.isfinite(side).all():
            return side
        guess = self.precondition(shift, side).ravel()
        operator = LinearOperator((side.size, side.size), apply, dtype=side.dtype)
        vector, _ = gmres(
            operator, guess, guess, rtol=_RESIDUAL, restart=_VECTORS, maxiter=_RESTARTS
        )
        return np.reshape(vector, side.shape)


def _times(blocks: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return the products node by node. For such small blocks this is far quicker than `@`."""
    return reduce(np.add, (blocks[:, :, k] * vectors[:, k, None] for k in range(blocks.shape[2])))
