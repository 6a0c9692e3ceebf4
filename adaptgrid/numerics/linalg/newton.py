"""Damped Newton methods: for many small systems side by side, and for a large one by GMRES.

Both halve a correction until the next one is smaller (Deuflhard's natural monotonicity test).

The Jacobians come from one-sided finite differences.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.linalg.solvers import gmres
from adaptgrid.numerics.types import EPS, FloatArray, IntArray, Sampler

# From far off, Newton's method gains one bit per iteration, so these cover a float's 53.
_MAX_ITERATIONS = 60

# A correction is given up at 2⁻³⁰ ≈ 1e-9 of its length, where `_STAGNATION` begins.
_MAX_HALVINGS = 30

# A correction of this share of the solution is round-off.
_ROUND_OFF = 16 * EPS

# The same for a large system, whose sums gather more of it.
_LARGE_ROUND_OFF = 1e-12

# Round-off in the function itself can stop the descent at this share, short of the last digits.
_STAGNATION = 1e-9

# A system whose values are near 0 is solved as if they had this share of the largest.
_LEAST_SHARE = 1e-3

# GMRES gains these digits in each iteration: about as many as a Jacobian by differences has right.
_KRYLOV_REDUCTION = 1e-5

# Its vectors before a restart. With more, orthogonalising costs more than the operator.
_KRYLOV_VECTORS = 60

# Its restart cycles. After these, a new Newton iterate is the better use of the work.
_KRYLOV_CYCLES = 5

#: From a point to the action of the Jacobian there, and to that of an approximate inverse.
Linearise: TypeAlias = Callable[[FloatArray], tuple[Sampler, Sampler]]

# The relative step: the square root of round-off balances truncation against cancellation.
_STEP = 1e-8

# A value near 0 is moved as if it had this share of the largest, so that the step does not vanish.
_NEAR_ZERO_SHARE = 0.01

# A change of this share of the function may be a jump, so the smaller one-sided slope is taken.
_JUMP_SHARE = 1e-5


class NewtonFailure(Exception):
    """No root was found.

    Attributes:
        row: That of the unknowns at which the iteration failed, or was farthest off.
    """

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = int(row)


class FoldCrossed(NewtonFailure):
    """The root lies beyond a fold, so it is not on the branch that a smaller weight leads to."""


def pointwise_newton(
    function: Callable[[IntArray, FloatArray], FloatArray],
    jacobian: Callable[[IntArray, FloatArray, FloatArray], FloatArray],
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    value: FloatArray,
) -> FloatArray:
    """Return u such that u = known + weights · g(u), where g maps each row on its own.

    Args:
        function: g, from the numbers of some rows and their u.
        jacobian: Its derivative, of shape (rows, q, q), from the same and g.
        weights: Shape (n, q), like the other arrays.
        value: g at `guess`.
    """
    solution, rows = np.empty_like(known), np.arange(len(known))
    u, g = guess, value
    floor = _LEAST_SHARE * np.abs(known).max(initial=0.0)
    for _ in range(_MAX_ITERATIONS):
        slope = np.eye(u.shape[1]) - weights[:, :, None] * jacobian(rows, u, g)
        change = _divide(u - known - weights * g, slope)
        size = np.abs(u).max(axis=1) + np.abs(known).max(axis=1) + floor
        damping = np.ones((len(u), 1))
        for _ in range(_MAX_HALVINGS):
            trial = u - damping * change
            g = function(rows, trial)
            with np.errstate(all="ignore"):
                left = np.abs(_divide(trial - known - weights * g, slope)).max(axis=1)
            done = left <= _ROUND_OFF * (size + np.abs(trial).max(axis=1))
            worse = ~(done | (left < np.abs(change).max(axis=1)))
            done |= worse & (left <= _STAGNATION * size)
            if not (worse & ~done).any():
                break
            damping[worse & ~done] /= 2
        else:
            raise NewtonFailure(rows[(worse & ~done).argmax()])
        folded = done & ((slope[:, 0, 0] if u.shape[1] == 1 else np.linalg.det(slope)) <= 0)
        if folded.any():
            raise FoldCrossed(rows[folded.argmax()])
        solution[rows[done]] = trial[done]
        if done.all():
            return solution
        rows, u, g, known, weights = (array[~done] for array in (rows, trial, g, known, weights))
    raise NewtonFailure(rows[0])


def newton_krylov(residual: Sampler, linearise: Linearise, guess: FloatArray) -> FloatArray:
    """Return a root of `residual`, of shape (n, q). Each column is solved to its own scale."""
    u, left = guess, residual(guess)
    for _ in range(_MAX_ITERATIONS):
        apply, precondition = linearise(u)
        estimate = precondition(left)
        scales = np.maximum(np.abs(u), np.abs(estimate)).max(axis=0)
        scales = np.maximum(scales, EPS * scales.max()) + 1e-300
        errors = np.abs(estimate) / scales
        if errors.max() <= _LARGE_ROUND_OFF:
            return u
        if not np.isfinite(errors).all():
            break
        change = _correction(apply, precondition, estimate, scales)
        for halvings in range(_MAX_HALVINGS):
            trial = u - change / 2**halvings
            left = residual(trial)
            with np.errstate(all="ignore"):
                remaining = np.abs(precondition(left)) / scales
                if np.linalg.norm(remaining) < np.linalg.norm(errors):
                    break
            if errors.max() <= _STAGNATION:
                return u
        else:
            break
        u = trial
        if remaining.max() <= _LARGE_ROUND_OFF:
            return np.asarray(u)
    if errors.max() <= _STAGNATION:
        return u
    raise NewtonFailure(errors.max(axis=1).argmax())


def _correction(
    apply: Sampler, precondition: Sampler, side: FloatArray, scales: FloatArray
) -> FloatArray:
    """Return v with precondition(apply(v)) ≈ `side`. The monotonicity test judges a poor one."""
    result = gmres(
        lambda v: precondition(apply(v * scales)) / scales,
        side / scales,
        rtol=_KRYLOV_REDUCTION,
        atol=_LARGE_ROUND_OFF / 2,
        vectors=_KRYLOV_VECTORS,
        cycles=_KRYLOV_CYCLES,
    )
    return np.asarray(result.iterate * scales)


def _divide(vectors: FloatArray, matrices: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        if vectors.shape[1] == 1:
            return vectors / matrices[:, 0]
        try:
            return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0].astype(float)
        except np.linalg.LinAlgError:
            return np.full(vectors.shape, np.nan)


@np.errstate(all="ignore")
def pointwise_jacobian(function: Sampler, at: FloatArray, value: FloatArray) -> FloatArray:
    """Return the derivative, of shape (n, r, m), of a function that maps each row on its own.

    `value` is the function at the rows `at`. Where it has no finite derivative, the result is 0.
    """
    jacobian = np.zeros((*value.shape, at.shape[1]))
    for k in range(at.shape[1] if len(at) else 0):
        sizes = np.abs(at[:, k])
        step = _STEP * (sizes + (_NEAR_ZERO_SHARE * sizes.max() or 1.0))
        slopes = _difference(function, at, value, k, step)
        if not np.abs(slopes * step[:, None]).max() <= _JUMP_SHARE * np.abs(value).max():
            backward = _difference(function, at, value, k, -step)
            slopes = np.where(np.abs(backward) < np.abs(slopes), backward, slopes)
        jacobian[:, :, k] = slopes
    jacobian[~np.isfinite(jacobian)] = 0.0
    return jacobian


def _difference(
    function: Sampler, at: FloatArray, value: FloatArray, column: int, step: FloatArray
) -> FloatArray:
    moved = at.copy()
    moved[:, column] += step
    return np.asarray((function(moved) - value) / (moved[:, column] - at[:, column])[:, None])
