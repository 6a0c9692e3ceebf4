"""The Jacobian J of a system at its free nodes, and solves with shift − J."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from adaptgrid.integrals.operator import MAX_DENSE, Operator, SparseFactors
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import ComplexArray, FloatArray, IntArray

#: From right-hand sides of shape (shifts, n, q) to solutions of the same shape.
ShiftedSolver: TypeAlias = Callable[[ComplexArray], ComplexArray]


@dataclass(frozen=True, eq=False)
class Coupling:
    """The product left · operator · right, where the outer two act node by node.

    Attributes:
        left: Shape (n or 1, q, r).
        right: Shape (n or 1, r, q).
    """

    left: FloatArray
    operator: Operator
    right: FloatArray

    @classmethod
    def of(
        cls, left: FloatArray, operator: Operator, right: FloatArray, column: int | None
    ) -> "Coupling":
        """Return the product for an operator that acts on one of the r columns, or on all."""
        columns = slice(None) if column is None else slice(column, column + 1)
        return cls(left[:, :, columns], operator, right[:, columns])

    @property
    def scale(self) -> float:
        """A bound on the product of the outer norms."""
        return _largest_row_sum(self.left) * _largest_row_sum(self.right)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """J = `pointwise` + the sum of the `couplings`.

    Attributes:
        pointwise: ∂g/∂u, of shape (free nodes, q, q).
        nodes: The number of all nodes, those with given values included.
    """

    pointwise: FloatArray
    couplings: Sequence[Coupling]
    free: slice | IntArray
    nodes: int

    def __call__(self, change: FloatArray) -> FloatArray:
        """Return J · change, for a change of shape (free nodes, q)."""
        total = self.pointwise @ change[:, :, None]
        for coupling in self.couplings:
            operand = np.zeros((self.nodes, coupling.right.shape[1]))
            operand[self.free] = (coupling.right @ change[:, :, None])[:, :, 0]
            total += coupling.left @ coupling.operator(operand)[self.free][:, :, None]
        return total[:, :, 0]

    @cached_property
    def remainder_norm(self) -> float:
        """A bound on the norm of what `local_solver` leaves out."""
        return sum(c.scale * c.operator.remainder_norm for c in self.couplings)

    @property
    def norm(self) -> float:
        """A bound on the norm of J."""
        couplings = sum(c.scale * c.operator.norm for c in self.couplings)
        return _largest_row_sum(self.pointwise) + couplings

    @property
    def has_matrix(self) -> bool:
        small = self.nodes * self.pointwise.shape[1] <= MAX_DENSE
        return small and all(coupling.operator.has_matrix for coupling in self.couplings)

    @cached_property
    def matrix(self) -> FloatArray:
        """J in full, with the components of a node next to each other."""
        count, size, _ = self.pointwise.shape
        matrix = np.zeros((count, size, count, size))
        for coupling in self.couplings:
            entries = coupling.operator.matrix[self.free][:, self.free]
            factors = np.tensordot(coupling.left, coupling.right, (2, 1))
            matrix += entries[:, None, :, None] * factors
        nodes = np.arange(count)
        matrix[nodes, :, nodes] += self.pointwise
        return matrix.reshape(count * size, -1)

    def exact_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        """Return the solver of (shift − J) v = r for every shift, by dense LU factorisation."""
        from scipy.linalg import lu_factor, lu_solve

        solvers = []
        for shift in shifts:
            matrix: Any = -self.matrix.astype(complex if shift.imag else float, order="F")
            matrix[np.diag_indices(len(matrix))] += shift if shift.imag else shift.real
            factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
            solvers.append(lambda r, factors=factors: lu_solve(factors, r, check_finite=False))
        return _each(solvers, shifts)

    def local_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        """Return the same for J less the operators' remainders: node by node, or by sparse LU."""
        count, size, _ = self.pointwise.shape
        blocks, stencils, factored = self.pointwise, [], []
        for coupling in self.couplings:
            if isinstance(part := coupling.operator.local_part, float):
                blocks = blocks + part * coupling.left @ coupling.right
            elif isinstance(part, SparseFactors):
                if self.has_matrix:
                    return self.exact_solver(shifts)
                factored.append(self._factors(coupling, part))
            else:
                identity = sparse.eye_array(coupling.right.shape[1])
                middle = sparse.kron(part[self.free][:, self.free], identity, "csr")
                left, right = (_block_diagonal(s, count) for s in (coupling.left, coupling.right))
                stencils.append(left @ middle @ right)
        if stencils or factored:
            return _sparse_solver(sum(stencils, _block_diagonal(blocks, count)), factored, shifts)
        shifted = shifts[:, None, None, None] * np.eye(size) - blocks
        if size == 1:
            return lambda r: r / shifted[..., 0]
        try:
            inverses = np.linalg.inv(shifted)
        except np.linalg.LinAlgError:  # As with the other solvers, NaN rejects the step.
            inverses = np.full_like(shifted, np.nan)
        return lambda r: (inverses @ r[..., None])[..., 0]

    def _factors(self, coupling: Coupling, part: SparseFactors) -> SparseFactors:
        """Return the factors of a whole coupling, from those of its operator."""
        identity, count = sparse.eye_array(coupling.right.shape[1]), len(self.pointwise)
        left, middle, right = (
            sparse.kron(factor, identity, "csr")
            for factor in (part.left[self.free], part.middle, part.right[:, self.free])
        )
        outer = (_block_diagonal(side, count) for side in (coupling.left, coupling.right))
        return SparseFactors(next(outer) @ left, middle, right @ next(outer))


def _largest_row_sum(blocks: FloatArray) -> float:
    return float(np.abs(blocks).sum(axis=2).max())


def _sparse_solver(
    matrix: sparse.csr_array, factored: Sequence[SparseFactors], shifts: ComplexArray
) -> ShiftedSolver:
    """Factorise shift − matrix − the sum of `factored`, whose middle terms are further unknowns."""
    size = matrix.shape[0]

    def solver(shift: complex) -> Callable[[Any], Any]:
        shifted = sparse.eye_array(size) * (shift if shift.imag else shift.real) - matrix
        if not factored:
            return SparseLU(shifted).solve
        rows = [
            [-own.right, *(own.middle if own is other else None for other in factored)]
            for own in factored
        ]
        whole = sparse.block_array(
            [[shifted, *(-own.left for own in factored)], *rows], format="csc"
        )
        solve = SparseLU(whole).solve
        return lambda side: solve(np.pad(side, (0, whole.shape[0] - size)))[:size]

    return _each([solver(shift) for shift in shifts], shifts)


def _each(solvers: Sequence[Callable[[Any], Any]], shifts: ComplexArray) -> ShiftedSolver:
    """Join one solver per shift. That of a real shift takes the real part of its right side."""

    def solve(sides: ComplexArray) -> ComplexArray:
        triples = zip(solvers, shifts, sides.reshape(len(sides), -1), strict=True)
        solutions = [solver(side if shift.imag else side.real) for solver, shift, side in triples]
        return np.array(solutions, dtype=complex).reshape(sides.shape)

    return solve


def _block_diagonal(blocks: FloatArray, count: int) -> sparse.csr_array:
    blocks = np.ascontiguousarray(np.broadcast_to(blocks, (count, *blocks.shape[1:])))
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
