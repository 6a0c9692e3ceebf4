"""Solves with shift − J on a large grid: the generalised conjugate residual method and multigrid.

The preconditioning cycle takes a correction from a coarser space, and then solves exactly with the
band of the near field. That smoother holds all of the drift and the diffusion.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from adaptgrid.methods.line_elements.galerkin.galerkin import GalerkinOperator
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import warn_inaccurate
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.stepping.linearisation import Coupling, Linearisation, ShiftedSolver

# The relative error of a solve: below the accuracy that is asked of any given grid.
_REDUCTION = 1e-10

# The last, plain iteration is taken to reduce the error this many times less than the one before.
_CONTRACTION_SAFETY = 10

# The most iterations. Three are usual, and more if an integrable kernel has a high rate.
_MAX_ITERATIONS = 200

# The coarsest level has at most so many nodes, whose full solve costs less than a cycle would.
_COARSEST_NODES = 600

# The smoother leaves out entries between nodes that are more than so many apart. Those belong to a
# horizon, and would fill its factors.
_BAND = 64

# A pivot may be this share of its column's largest entry, which keeps the fill of the ordering.
_PIVOT_SHARE = 0.01

#: From a right-hand side of shape (n, q), real or complex, to an array of that shape and type.
Map: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class MultigridLinearisation(Linearisation):
    """A Jacobian whose `local_solver` leaves nothing out.

    Attributes:
        relevance: How much an error at each free node counts.
        negligible: An absolute error that the solves may leave.
    """

    relevance: FloatArray
    negligible: float = 0.0

    @cached_property
    def remainder_norm(self) -> float:
        return 0.0

    def local_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        if not any(coupling.operator.remainder_norm for coupling in self.couplings):
            return super().local_solver(shifts)
        solvers = [self._solver(shift if shift.imag else shift.real) for shift in shifts]
        return lambda sides: np.array(
            [solve(side) for solve, side in zip(solvers, sides, strict=True)], dtype=complex
        )

    def _solver(self, shift: complex) -> Map:
        precondition = self._preconditioner(shift)

        def solve(side: ComplexArray) -> Any:
            guess = precondition(side if shift.imag else side.real)
            # Growing data are far larger in the margins, and must not set the scale of the domain.
            sizes = np.maximum(np.abs(guess), (np.abs(guess).T * self.relevance).max())
            allowed = _REDUCTION * sizes + self.negligible
            if not (allowed.all() and np.isfinite(allowed).all()):
                return guess
            return allowed * _conjugate_residuals(
                lambda v: precondition(_shifted(self, shift, allowed * v)) / allowed,
                guess / allowed,
            )

        return solve

    def _preconditioner(self, shift: complex) -> Map:
        operators = [coupling.operator for coupling in self.couplings]
        if not any(isinstance(a, GalerkinOperator) and a.far for a in operators):
            local = super().local_solver(np.array([shift], dtype=complex))
            return lambda side: local(side[None])[0] if shift.imag else local(side[None])[0].real

        def everywhere(array: Any) -> Any:
            padded = np.zeros((self.nodes, *array.shape[1:]), array.dtype)
            padded[self.free] = array
            return padded

        couplings = [
            Coupling(everywhere(c.left), c.operator, everywhere(c.right)) for c in self.couplings
        ]
        whole = Linearisation(everywhere(self.pointwise), couplings, slice(None), self.nodes)
        cycle = _cycle(whole, shift)
        return lambda side: cycle(everywhere(side))[self.free]


def _conjugate_residuals(apply: Map, residual: Any) -> Any:
    """Solve with a map that is near the identity, to an error of about 1 in each entry."""
    solution, size, contraction = 0 * residual, np.abs(residual).max(), 1.0
    directions: list[tuple[Any, Any]] = []
    while contraction * size > 1:
        if len(directions) == _MAX_ITERATIONS:
            warn_inaccurate("a linear solve did not converge. Take more steps or fewer points.")
            break
        direction, image = residual, apply(residual)
        for earlier, its_image in directions:
            overlap = np.vdot(its_image, image)
            direction, image = direction - overlap * earlier, image - overlap * its_image
        norm = np.linalg.norm(image)
        directions.append((direction / norm, image / norm))
        length = np.vdot(image, residual) / norm**2
        solution, residual = solution + length * direction, residual - length * image
        before, size = size, np.abs(residual).max()
        contraction = min(_CONTRACTION_SAFETY * size / before, 1.0)
    return solution + residual


def _cycle(jacobian: Linearisation, shift: complex) -> Map:
    """Return an approximate inverse of shift − J, for a Jacobian at all nodes."""
    if jacobian.nodes <= _COARSEST_NODES:
        exact = jacobian.exact_solver(np.array([shift], dtype=complex))
        return lambda side: exact(side[None])[0] if shift.imag else exact(side[None])[0].real
    own = [(c, c.operator) for c in jacobian.couplings if isinstance(c.operator, GalerkinOperator)]
    space = own[0][1].space
    coarse_space, chosen = space.coarser
    couplings = [Coupling(c.left[chosen], a.coarser, c.right[chosen]) for c, a in own]
    coarse = Linearisation(jacobian.pointwise[chosen], couplings, slice(None), len(chosen))
    correct, smooth = _cycle(coarse, shift), _smoother(jacobian, space, shift)
    prolongation = _interpolation(coarse_space.basis.nodes, space.basis.nodes)
    masses = sparse.diags_array(1 / space.scaling.data) @ space.mass
    restriction = coarse_space.scaling @ prolongation[space.rows].T @ masses

    def cycle(side: Any) -> Any:
        integrals = restriction @ side[space.rows]
        v = prolongation @ correct(_by_parts(coarse_space.projection, integrals))
        return v + smooth(side - _shifted(jacobian, shift, v))

    return cycle


def _smoother(jacobian: Linearisation, space: GalerkinSpace, shift: complex) -> Map:
    """Return the solve with the mass matrix times the part of shift − J that lies in the band."""
    count, size, _ = jacobian.pointwise.shape
    rank = np.argsort(np.argsort(space.basis.nodes))
    rows = sparse.eye_array(count, format="csr")[:, space.rows]
    blocks, near = shift * np.eye(size) - jacobian.pointwise, []
    for coupling in jacobian.couplings:
        if isinstance(coupling.operator, GalerkinOperator):
            band = (rows @ coupling.operator.near).tocoo()
            apart = np.abs(rank[band.row] - rank[band.col])
            band.data[np.minimum(apart, count - apart) > _BAND] = 0.0
            band = band.tocsr()
            band.eliminate_zeros()
            columns = np.repeat(np.arange(count), np.diff(band.indptr))
            entries = coupling.left[columns] @ coupling.right[band.indices]
            entries *= band.data[:, None, None]
            by_row = entries, band.indices, band.indptr
            near.append(sparse.bsr_array(by_row, shape=(count * size,) * 2).tocsc())
        elif isinstance(part := coupling.operator.local_part, float):
            blocks = blocks - part * coupling.left @ coupling.right
    mass = rows @ space.mass @ rows.T + sparse.diags_array(1 - rows.sum(axis=1))
    diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsc()
    matrix = sparse.kron(mass, sparse.eye_array(size), "csc") @ diagonal - sum(near[1:], near[0])
    solve = SparseLU(matrix, "MMD_AT_PLUS_A", _PIVOT_SHARE).solve
    return lambda side: solve((mass @ side).ravel()).reshape(side.shape)


def _interpolation(edges: FloatArray, x: FloatArray) -> sparse.csr_array:
    """Return the matrix of linear interpolation from the `edges` to x."""
    cell = np.searchsorted(edges[1:-1], x, side="right")
    share = (x - edges[cell]) / np.diff(edges)[cell]
    entries, columns = np.column_stack([1 - share, share]), cell[:, None] + np.arange(2)
    starts = 2 * np.arange(len(x) + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(x), len(edges)))


def _shifted(jacobian: Linearisation, shift: complex, v: Any) -> Any:
    return shift * v - _by_parts(jacobian, v)


def _by_parts(linear: Map, v: Any) -> Any:
    """Apply a real linear map to an array that may be complex."""
    return linear(v.real) + 1j * linear(v.imag) if np.iscomplexobj(v) else linear(v)
