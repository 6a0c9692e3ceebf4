"""The Poisson series of many jumps, summed with far fewer of them by Arnoldi's method.

Where the jumps mostly cancel, m of them on average take about 8√m applications of the operator.
"""

from collections.abc import Callable

import numpy as np

from adaptgrid.core.types import EPS, FloatArray
from adaptgrid.linalg.exponential import exponential_less_one

_MOST_VECTORS = 128
_CHECK_EVERY = 8


def after_jumps(
    jump: Callable[[FloatArray], FloatArray], values: FloatArray, mean: float, error: float
) -> FloatArray:
    """Return exp(mean · (jump − I)) of `values`, to a relative `error` in each column."""
    scales = np.abs(values).max(axis=0) + 1e-300
    values = values / scales
    while mean > 0 and values.any():
        values, covered = _stretch(jump, values, mean, error)
        mean -= covered
    return np.asarray(values * scales)


def _stretch(
    jump: Callable[[FloatArray], FloatArray], values: FloatArray, mean: float, error: float
) -> tuple[FloatArray, float]:
    """Return the result for as much of `mean` as one subspace covers, and how much that is."""
    most = int(np.clip(2**25 // values.size, 16, _MOST_VECTORS))
    basis, matrix = np.empty((most + 1, values.size)), np.zeros((most + 1, most + 1))
    norm = float(np.linalg.norm(values))
    basis[0] = values.ravel() / norm
    for size in range(1, most + 1):
        last = basis[size - 1]
        vector = jump(last.reshape(values.shape)).ravel() - last
        for _ in range(2):  # Once is not enough to stay orthogonal.
            overlaps = basis[:size] @ vector
            vector -= overlaps @ basis[:size]
            matrix[:size, size - 1] += overlaps
        matrix[size, size - 1] = rest = float(np.linalg.norm(vector))
        exhausted = rest * mean <= error or rest < 10 * EPS
        if exhausted or size % _CHECK_EVERY == 0 or size == most:
            while True:
                # The extra row gathers all that leaves the subspace on the way, as a drift does.
                *change, lost = exponential_less_one(mean * matrix[: size + 1, : size + 1])[:, 0]
                if exhausted or abs(lost) + abs(change[-1]) * rest <= error:
                    return values + norm * np.dot(change, basis[:size]).reshape(values.shape), mean
                if size < most:
                    break
                mean *= 0.7
        basis[size] = vector / rest
    raise AssertionError("the last subspace always covers some of the way")
