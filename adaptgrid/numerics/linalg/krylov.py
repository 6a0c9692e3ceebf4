"""The action of a matrix exponential, by Arnoldi's method with restarts in time.

For a symmetric operator of norm 1, a duration m takes about 8√m applications.
"""

import numpy as np

from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.linalg.exponential import exponential_less_one
from adaptgrid.numerics.types import EPS, FloatArray, Sampler

# The smallest subspace, whatever the memory: a smaller one covers too little time.
_FEWEST_VECTORS = 16

# The largest subspace: past it, orthogonalising costs more than a restart.
_MOST_VECTORS = 128

# The most numbers in a basis: 256 MB.
_BASIS_SIZE = 2**25

# The error is estimated after this many new vectors, since that takes a small dense exponential.
_CHECK_EVERY = 8

# A duration that a full subspace does not cover is shortened by this factor, and little is wasted.
_SHORTENING = 0.7


def arnoldi_exponential(
    apply: Sampler, values: FloatArray, duration: float, error: float
) -> FloatArray:
    """Return exp(duration · A) of `values`, to a relative `error` in each column.

    `apply` is the action of A, whose norm is about 1.
    """
    scales = np.abs(values).max(axis=0) + 1e-300
    values = values / scales
    while duration > 0 and values.any():
        values, covered = _one_subspace(apply, values, duration, error)
        duration -= covered
    return np.asarray(values * scales)


def _one_subspace(
    apply: Sampler, values: FloatArray, duration: float, error: float
) -> tuple[FloatArray, float]:
    """Return the result for as much of `duration` as one subspace covers, and how much that is."""
    most = int(np.clip(_BASIS_SIZE // values.size, _FEWEST_VECTORS, _MOST_VECTORS))
    basis, hessenberg = np.empty((most + 1, values.size)), np.zeros((most + 1, most + 1))
    norm = float(np.linalg.norm(values))
    basis[0] = values.ravel() / norm
    for size in range(1, most + 1):
        check_clock()
        vector = apply(basis[size - 1].reshape(values.shape)).ravel()
        rest = _orthogonalise(vector, basis[:size], hessenberg[:, size - 1])
        invariant = rest * duration <= error or rest < 10 * EPS
        if invariant or size % _CHECK_EVERY == 0 or size == most:
            while True:
                # The extra row sums all that leaves the subspace on the way, as under a drift.
                small = duration * hessenberg[: size + 1, : size + 1]
                *change, lost = exponential_less_one(small)[:, 0]
                if invariant or abs(lost) + abs(change[-1]) * rest <= error:
                    increment = np.dot(change, basis[:size]).reshape(values.shape)
                    return values + norm * increment, duration
                if size < most:
                    break
                duration *= _SHORTENING
        basis[size] = vector / rest
    raise AssertionError("the last subspace always covers some of the way")


def spectral_abscissa(apply: Sampler, start: FloatArray, most: int) -> float:
    """Return a low estimate of the largest real part of an eigenvalue, from `most` vectors."""
    basis, hessenberg = np.empty((most + 1, start.size)), np.zeros((most + 1, most))
    basis[0] = start.ravel() / np.linalg.norm(start)
    for size in range(1, most + 1):
        vector = apply(basis[size - 1].reshape(start.shape)).ravel()
        rest = _orthogonalise(vector, basis[:size], hessenberg[:, size - 1])
        if rest <= np.sqrt(EPS) * np.abs(hessenberg).max():
            break
        basis[size] = vector / rest
    values, vectors = np.linalg.eig(hessenberg[:size, :size])
    # The error of a Ritz value is about its residual times its condition number, which is large for
    # an operator that is far from normal, such as Volterra's.
    conditions = np.linalg.norm(np.linalg.pinv(vectors), axis=1)
    return float((values.real - conditions * rest * np.abs(vectors[-1])).max())


def _orthogonalise(vector: FloatArray, basis: FloatArray, column: FloatArray) -> float:
    """Take the `basis` out of `vector`, fill its Hessenberg `column`, and return what is left."""
    for _ in range(2):  # Gram–Schmidt has to be repeated to stay orthogonal.
        overlaps = basis @ vector
        vector -= overlaps @ basis
        column[: len(basis)] += overlaps
    column[len(basis)] = rest = float(np.linalg.norm(vector))
    return rest
