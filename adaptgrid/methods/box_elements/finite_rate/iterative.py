"""Shifted solves on discontinuous elements by preconditioned GMRES.

The fast diagonalisation method is tried first, since it needs no factorisation. It knows nothing of
a drift, or of a diffusion that varies across its axis. If in the plane it has not converged by the
first restart, a sparse LU factorisation of all the derivatives takes its place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from adaptgrid.elements.product import SparseOperator
from adaptgrid.methods.box_elements.operators import AxisProducts, FastDiagonalisation
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.linalg.solvers import GmresResult, SparseLU, gmres
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.stepping.linearisation import Linearisation, ShiftedSolver

#: An approximate solve, from sides of shape (free nodes, q).
Preconditioner: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]

# The relative residual of GMRES. Newton's method makes up the rest.
_RESIDUAL = 1e-3

# Newton's method still converges with this residual, and its corrections show the error that is
# left. A larger one rejects the step.
_USABLE_RESIDUAL = 0.5

# The vectors before a restart, which bound the memory.
_VECTORS = 30

# A step that needs more restarts is cheaper if it is shortened.
_RESTARTS = 3

# The most nodes times the squared components for a factorisation: about 250 MB for each shift.
_MOST_FACTORISED = 50_000

# A pivot may be this share of its column's largest entry, which keeps the fill of the ordering.
_PIVOT_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class IterativeLinearisation(Linearisation):
    """A Jacobian whose `local_solver` leaves nothing out.

    Attributes:
        diagonalisations: One for each component.
    """

    diagonalisations: list[FastDiagonalisation]
    dim: int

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
        factorised: dict[complex, Preconditioner] = {}

        def solve(shift: complex, side: NDArray[Any]) -> NDArray[Any]:
            if not side.any() or not np.isfinite(side).all():
                return side
            if shift not in factorised:
                quick = partial(self._diagonalised, shift)
                if not self._may_factorise:
                    return self._gmres(shift, side, quick, _RESTARTS).within(_USABLE_RESIDUAL)
                if (result := self._gmres(shift, side, quick, 1)).converged:
                    return result.iterate
                factorised[shift] = self.preconditioner(shift)
            return self._gmres(shift, side, factorised[shift], _RESTARTS).within(_USABLE_RESIDUAL)

        def solve_all(sides: ComplexArray) -> ComplexArray:
            pairs = zip(shifts, sides, strict=True)
            parts = [solve(s, r) if s.imag else solve(s.real, r.real) for s, r in pairs]
            return np.array(parts, dtype=complex)

        return solve_all

    def preconditioner(self, shift: complex) -> Preconditioner:
        """Return the best approximation of (shift − J)⁻¹ that is affordable."""
        if not self._may_factorise:
            return partial(self._diagonalised, shift)
        matrix = shift * sparse.eye_array(self._local.shape[0]) - self._local
        factors = SparseLU(matrix, "MMD_AT_PLUS_A", _PIVOT_SHARE, options={"SymmetricMode": True})
        if factors.singular:  # The shift is an eigenvalue.
            return partial(self._diagonalised, shift)
        return lambda side: factors.solve(side.T.ravel()).reshape(side.T.shape).T

    @property
    def _may_factorise(self) -> bool:
        return self.dim == 2 and self.pointwise.size <= _MOST_FACTORISED

    @cached_property
    def _local(self) -> sparse.csr_array:
        """J less its integrals, with the nodes of a component next to each other."""
        size = self.pointwise.shape[1]
        blocks = [
            [sparse.diags_array(own) for own in row] for row in self.pointwise.transpose(1, 2, 0)
        ]
        for coupling in self.couplings:
            if not isinstance(coupling.operator, AxisProducts | SparseOperator):
                continue
            entries = coupling.operator.entries[self.free][:, self.free]
            for i, r, j in np.ndindex(size, coupling.right.shape[1], size):
                left, right = coupling.left[:, i, r, None], coupling.right[:, r, j]
                if left.any() and right.any():
                    blocks[i][j] = blocks[i][j] + entries * left * right
        return sparse.block_array(blocks, format="csr")

    def _diagonalised(self, shift: complex, side: NDArray[Any]) -> NDArray[Any]:
        """Return the solve with the diffusion and the mean damping by the forcing alone."""
        damping = np.einsum("nii->i", self.pointwise).clip(None, 0.0) / len(self.pointwise)
        triples = zip(self.diagonalisations, damping, side.T[:, :, None], strict=True)
        return np.hstack(
            [own.multiply(1 / (shift - rate - own.eigenvalues), r) for own, rate, r in triples]
        )

    def _gmres(
        self, shift: complex, side: NDArray[Any], inverse: Preconditioner, restarts: int
    ) -> GmresResult:

        def apply(v: NDArray[Any]) -> NDArray[Any]:
            product = self(v.real) + 1j * self(v.imag) if shift.imag else self(v)
            return inverse(shift * v - product)

        # Preconditioned from the left, a residual is on the scale of the error on any element.
        guess = inverse(side)
        return gmres(apply, guess, rtol=_RESIDUAL, vectors=_VECTORS, cycles=restarts, guess=guess)


def _times(blocks: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return the products node by node. For such small blocks this is far quicker than `@`."""
    return reduce(np.add, (blocks[:, :, k] * vectors[:, k, None] for k in range(blocks.shape[2])))
