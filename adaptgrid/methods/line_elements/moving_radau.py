"""Radau IIA collocation on a mesh that moves: the arbitrary Lagrangian–Eulerian method.

Each stage has its own system. A panel may grow from no width or shrink to none within the step, so
no one Jacobian serves all the stages, and Newton's method solves for them together. The system is
never evaluated at the start of the step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from adaptgrid.numerics import legendre
from adaptgrid.numerics.linalg.solvers import SparseLU
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System

# The iteration supplies the nonlocal part. It converges briskly while the step times the norm of
# that part is at most this, per stage.
_ITERATION_LIMIT, _MAX_ITERATIONS = 0.5, 60

# The iterations in which a correction may still grow: each carries the change one jump further.
_TRANSIENT = 4

# The iteration stops at this share of the allowed error, or if it stagnates within the second.
_NEWTON_SHARE, _STAGNATION = 0.01, 30

# Round-off in a correction or an estimate, in units of that of u.
_NOISE_UNITS = 1000

# The error is about this share of the highest Legendre coefficient in time, as measured.
_ERROR_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Collocation:
    """The polynomial through the start of a step of length 1 and its stages.

    Attributes:
        shares: 0, and then the times of the stages.
        derivative: From the values at `shares` to the slopes at the stages.
    """

    shares: FloatArray
    derivative: FloatArray

    def at(self, shares: FloatArray) -> FloatArray:
        """Return the matrix that evaluates the polynomial at other times."""
        series = legendre.from_values(2 * self.shares - 1)
        return legendre.vandermonde(2 * shares - 1, len(series)) @ series

    def tail(self, stages: FloatArray) -> FloatArray:
        """Return the size of the highest Legendre coefficient of values at the stages alone."""
        highest = legendre.from_values(2 * self.shares[1:] - 1)[-1]
        return np.asarray(np.abs(np.tensordot(highest, stages - stages[0], 1)))


@cache
def collocation(stages: int) -> Collocation:
    roots = np.sort(np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    z = np.concatenate([[-1.0], roots[:-1], [1.0]])
    slopes = legendre.vandermonde(z[1:], stages) @ np.polynomial.legendre.legder(
        legendre.from_values(z)
    )
    return Collocation((1 + z) / 2, 2 * slopes)


def longest_step(jacobian: Linearisation, stages: int) -> float:
    """Return the longest step for which the iteration converges."""
    return _ITERATION_LIMIT * stages / max(jacobian.remainder_norm, 1e-300)


def moving_radau_step(
    systems: Sequence[System], times: FloatArray, h: float, u: FloatArray, allowed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return u at the end, and each node's error as a multiple of the `allowed` one.

    `systems` and `times` are those of the stages. The error is infinite where Newton failed.
    """
    scheme, free = collocation(len(times)), systems[0].free
    stages, path = list(zip(systems, times, strict=True)), np.repeat(u[None], len(times), axis=0)
    path[:, systems[0].given] = [system.given_values(t) for system, t in stages]
    jacobians = [
        _local_matrix(s.linearisation(t, v)) for (s, t), v in zip(stages, path, strict=True)
    ]
    derivative = scheme.derivative[:, 1:] / h
    matrix = sparse.kron(derivative, sparse.eye_array(u[free].size)) - sparse.block_diag(jacobians)
    # With the stages of a node side by side, the matrix is a narrow band as it stands.
    order = np.arange(matrix.shape[0]).reshape(len(times), -1).T.ravel()
    solve = SparseLU(matrix.tocsr()[order].tocsc()[:, order], "NATURAL").solve

    errors, previous = np.zeros(len(u)), np.inf
    for iteration in range(_MAX_ITERATIONS):
        rates = [system.slope(t, v) for (system, t), v in zip(stages, path, strict=True)]
        residual = rates - np.tensordot(derivative, path[:, free] - u[free], 1)
        change = np.moveaxis(solve(residual.ravel()[order]).reshape(*u[free].shape, -1), 2, 0)
        path[:, free] += change
        noise = _NOISE_UNITS * EPS * np.abs(path[:, free]).max(axis=0)
        excess = np.abs(change).max(axis=0) / (_NEWTON_SHARE * allowed[free, None] + noise)
        size = excess.max()
        if size <= 1 or previous <= size <= _STAGNATION:
            estimate = _ERROR_SHARE * scheme.tail(path[:, free])
            errors[free] = (estimate / (allowed[free, None] + noise)).max(axis=1)
            return path[-1], errors
        if not size < np.inf or (size > previous and iteration > _TRANSIENT):
            break
        previous = size
    errors[free] = np.where(excess < size, 0.0, np.inf).max(axis=1)
    return u, errors


def _local_matrix(jacobian: Linearisation) -> sparse.coo_array:
    """Return the Jacobian less the remainders of its operators."""
    count, size, _ = jacobian.pointwise.shape
    parts = [(np.arange(count), np.arange(count), jacobian.pointwise)]
    for coupling in jacobian.couplings:
        if isinstance(local := coupling.operator.local_part, float):
            local = sparse.eye_array(jacobian.nodes, format="csr") * local
        assert isinstance(local, sparse.csr_array)
        own = local[jacobian.free][:, jacobian.free].tocoo()
        left, right = (
            np.broadcast_to(s, (count, *s.shape[1:])) for s in (coupling.left, coupling.right)
        )
        blocks = np.einsum("e,eir,erj->eij", own.data, left[own.row], right[own.col])
        parts.append((own.row, own.col, blocks))
    rows, columns, blocks = map(np.concatenate, zip(*parts, strict=True))
    entry, i, j = np.nonzero(blocks)
    places = size * rows[entry] + i, size * columns[entry] + j
    return sparse.coo_array((blocks[entry, i, j], places), shape=(count * size,) * 2)
