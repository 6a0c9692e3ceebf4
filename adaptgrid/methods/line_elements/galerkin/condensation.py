"""Static condensation: components that no operator touches leave a dense solve node by node."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptgrid.integrals.operator import MAX_DENSE
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, ComplexArray, FloatArray
from adaptgrid.stepping.linearisation import Linearisation, ShiftedSolver


@dataclass(frozen=True, eq=False)
class CondensedLinearisation(Linearisation):
    """A Jacobian that factorises only the Schur complement of its immobile components."""

    @property
    def has_matrix(self) -> bool:
        small = self.nodes * max(int(self._mobile.sum()), 1) <= MAX_DENSE
        return small and all(coupling.operator.has_matrix for coupling in self.couplings)

    def exact_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        if self._mobile.all() or not self._mobile.any():
            return super().exact_solver(shifts)
        solvers = [self._solver(shift if shift.imag else shift.real) for shift in shifts]
        return lambda sides: np.array(
            [solve(side) for solve, side in zip(solvers, sides, strict=True)], dtype=complex
        )

    @cached_property
    def _mobile(self) -> BoolArray:
        mobile = np.zeros(self.pointwise.shape[1], dtype=bool)
        for coupling in self.couplings:
            mobile |= coupling.left.any(axis=(0, 2)) | coupling.right.any(axis=(0, 1))
        return mobile

    @cached_property
    def _transport(self) -> FloatArray:
        """The matrix of the couplings, among the mobile components."""
        kept = self._mobile
        couplings = [
            replace(c, left=c.left[:, kept], right=c.right[:, :, kept]) for c in self.couplings
        ]
        none = np.zeros((len(self.pointwise), kept.sum(), kept.sum()))
        return Linearisation(none, couplings, self.free, self.nodes).matrix

    def _solver(self, shift: complex) -> ShiftedSolver:
        from scipy.linalg import lu_factor, lu_solve

        kept, rest = self._mobile, ~self._mobile
        blocks = shift * np.eye(len(kept)) - self.pointwise
        inverse = np.linalg.inv(blocks[:, rest][:, :, rest])
        inwards, outwards = blocks[:, kept][:, :, rest] @ inverse, blocks[:, rest][:, :, kept]
        matrix: Any = -self._transport.astype(blocks.dtype, order="F")
        index = np.arange(len(matrix)).reshape(len(blocks), -1)
        matrix[index[:, :, None], index[:, None]] += (
            blocks[:, kept][:, :, kept] - inwards @ outwards
        )
        factors = lu_factor(matrix, overwrite_a=True, check_finite=False)

        def solve(side: ComplexArray) -> ComplexArray:
            given = (side if shift.imag else side.real)[:, :, None]
            reduced = given[:, kept] - inwards @ given[:, rest]
            v = np.empty(given.shape, dtype=complex)
            v[:, kept] = lu_solve(factors, reduced.ravel(), check_finite=False).reshape(
                reduced.shape
            )
            v[:, rest] = inverse @ (given[:, rest] - outwards @ v[:, kept])
            return v[:, :, 0]

        return solve
