"""Jacobians by one-sided finite differences."""

import numpy as np

from adaptgrid.numerics.types import FloatArray, Sampler

# The relative step: the square root of round-off balances truncation against cancellation.
_STEP = 1e-8

# A value near 0 is moved as if it had this share of the largest, so that the step does not vanish.
_LEAST_SHARE = 0.01

# A change of this share of the function may be a jump, so the smaller one-sided slope is taken.
_JUMP_SHARE = 1e-5


@np.errstate(all="ignore")
def pointwise_jacobian(function: Sampler, at: FloatArray, value: FloatArray) -> FloatArray:
    """Return the derivative, of shape (n, r, m), of a function that maps each row on its own.

    `value` is the function at the rows `at`. Where it has no finite derivative, the result is 0.
    """
    jacobian = np.zeros((*value.shape, at.shape[1]))
    for k in range(at.shape[1] if len(at) else 0):
        sizes = np.abs(at[:, k])
        step = _STEP * (sizes + (_LEAST_SHARE * sizes.max() or 1.0))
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
