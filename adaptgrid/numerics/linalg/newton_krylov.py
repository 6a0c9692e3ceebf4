"""Jacobian-free GMRES: solves with shift − F′(u), where F′ is applied by finite differences."""

import numpy as np

from adaptgrid.numerics.types import FloatArray, Sampler

# The relative step of a one-sided difference: the root of round-off, and room for a stiff F.
_STEP = 1e-7

# The relative residual: about the error of those differences. Newton's method makes up the rest.
_RESIDUAL = 1e-6

# The vectors before a restart, which a symmetric operator of condition 1e3 needs, and the restarts.
_VECTORS, _RESTARTS = 120, 3


def jacobian_free_solver(
    function: Sampler, at: FloatArray, shift: float, preconditioner: Sampler
) -> Sampler:
    """Return the map r ↦ (shift − F′)⁻¹ r. Its result is NaN where GMRES does not converge."""
    from scipy.sparse.linalg import LinearOperator, gmres

    value = function(at)

    def apply(vector: FloatArray, size: float) -> FloatArray:
        v = preconditioner(vector.reshape(at.shape))
        step = _STEP * size / (np.abs(v).max() or 1.0)
        return np.ravel(shift * v - (function(at + step * v) - value) / step)

    def solve(side: FloatArray) -> FloatArray:
        size, flat = float(np.abs(at).max() or np.abs(side).max() / shift or 1.0), side.ravel()
        operator = LinearOperator((at.size, at.size), lambda v: apply(v, size), dtype=float)
        vector, _ = gmres(operator, flat, rtol=_RESIDUAL, restart=_VECTORS, maxiter=_RESTARTS)
        residual = np.linalg.norm(apply(vector, size) - flat)
        usable = residual <= np.sqrt(_RESIDUAL) * np.linalg.norm(flat)
        return preconditioner(vector.reshape(at.shape)) if usable else np.full(at.shape, np.nan)

    return solve
