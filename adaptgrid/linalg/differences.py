"""Jacobians by one-sided finite differences."""

import numpy as np

from adaptgrid.core.types import FloatArray, Sampler

# The relative step: the square root of round-off balances truncation against cancellation.
_STEP = 1e-8

# A value near 0 is moved as if it had this share of the largest, so that the step does not vanish.
_LEAST_SHARE = 0.01


def pointwise_jacobian(function: Sampler, at: FloatArray, value: FloatArray) -> FloatArray:
    """Return the derivative, of shape (n, r, m), of a function that maps each row on its own.

    `value` is the function at the rows `at`. Where it has no finite derivative, the result is 0.
    """
    jacobian = np.zeros((*value.shape, at.shape[1]))
    for k in range(at.shape[1] if len(at) else 0):
        moved, sizes = at.copy(), np.abs(at[:, k])
        moved[:, k] += _STEP * (sizes + (_LEAST_SHARE * sizes.max() or 1.0))
        change = function(moved) - value
        with np.errstate(all="ignore"):
            jacobian[:, :, k] = change / (moved[:, k] - at[:, k])[:, None]
    jacobian[~np.isfinite(jacobian)] = 0.0
    return jacobian
