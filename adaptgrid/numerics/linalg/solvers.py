"""Linear solvers for large systems: GMRES and sparse LU.

A solve that fails returns NaN, as a dense LU does, so the step that asked for it is rejected.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.clock import check_clock
from adaptgrid.numerics.types import FloatArray, Sampler

# The relative step of a one-sided difference: √ε, and room for a stiff F.
_DIFFERENCE_STEP = 1e-7

# The relative residual of a Jacobian-free solve: about the error of those differences.
_DIFFERENCE_RESIDUAL = 1e-6

# Its vectors before a restart: what a symmetric operator of condition 1e3 needs.
_VECTORS = 120

# Its restart cycles. A system that needs more is cheaper with a larger shift.
_CYCLES = 3


@dataclass(frozen=True, eq=False)
class GmresResult:
    """The outcome of GMRES for A v = b.

    Attributes:
        iterate: The last v, in the shape of b, however far off.
        converged: Whether ‖b − A v‖ met the tolerance.
        residual: A bound on ‖b − A v‖ / ‖b‖, unless the absolute tolerance was met.
    """

    iterate: NDArray[Any]
    converged: bool
    residual: float

    def within(self, residual: float) -> NDArray[Any]:
        """Return v, or NaN if its residual is larger: a stagnated v looks like a small solution."""
        return self.iterate if self.residual <= residual else np.full_like(self.iterate, np.nan)


def gmres(
    apply: Callable[[NDArray[Any]], NDArray[Any]],
    side: NDArray[Any],
    *,
    rtol: float,
    vectors: int,
    cycles: int,
    atol: float = 0.0,
    guess: NDArray[Any] | None = None,
) -> GmresResult:
    """Solve apply(v) = side in at most `cycles` restart cycles of `vectors` iterations each."""
    from scipy.sparse import linalg

    def product(vector: NDArray[Any]) -> NDArray[Any]:
        check_clock()
        return apply(vector.reshape(side.shape)).ravel()

    operator = linalg.LinearOperator((side.size, side.size), product, dtype=side.dtype)
    start = None if guess is None else guess.ravel()
    vector, status = linalg.gmres(
        operator, side.ravel(), start, rtol=rtol, atol=atol, restart=vectors, maxiter=cycles
    )
    iterate = vector.reshape(side.shape)
    if not status:
        return GmresResult(iterate, converged=True, residual=rtol)
    residual = np.linalg.norm(apply(iterate) - side) / np.linalg.norm(side)
    return GmresResult(iterate, converged=False, residual=float(residual))


def jacobian_free_solver(
    function: Sampler, at: FloatArray, shift: float, preconditioner: Sampler
) -> Sampler:
    """Return the map r ↦ (shift − F′)⁻¹ r, where F′ at `at` is applied by finite differences."""
    value = function(at)

    def solve(side: FloatArray) -> FloatArray:
        size = float(np.abs(at).max() or np.abs(side).max() / shift or 1.0)

        def apply(vector: FloatArray) -> FloatArray:
            v = preconditioner(vector)
            step = _DIFFERENCE_STEP * size / (np.abs(v).max() or 1.0)
            return np.asarray(shift * v - (function(at + step * v) - value) / step)

        result = gmres(apply, side, rtol=_DIFFERENCE_RESIDUAL, vectors=_VECTORS, cycles=_CYCLES)
        # With half of the digits, two Newton corrections do the work of one.
        vector = result.within(np.sqrt(_DIFFERENCE_RESIDUAL))
        return preconditioner(vector) if np.isfinite(vector).all() else vector

    return solve


class SparseLU:
    """The LU factors of a sparse matrix, by SuperLU.

    Args:
        ordering: Of the columns, as `permc_spec` of `scipy.sparse.linalg.splu`.
        pivot_share: The diagonal entry is the pivot if it has this share of its column's largest.
        tuning: Further arguments of `splu`.
    """

    def __init__(
        self,
        matrix: Any,
        ordering: Literal["COLAMD", "MMD_AT_PLUS_A", "NATURAL"] = "COLAMD",
        pivot_share: float | None = None,
        **tuning: Any,
    ) -> None:
        from scipy.sparse.linalg import splu

        check_clock()
        self._dtype, self._factors = matrix.dtype, None
        try:
            self._factors = splu(matrix.tocsc(), ordering, pivot_share, **tuning)
        except RuntimeError as error:
            # SuperLU reports a failed allocation and a zero pivot by the same exception.
            if "alloc" in str(error).lower():
                raise MemoryError(str(error)) from error

    @property
    def singular(self) -> bool:
        return self._factors is None

    def solve(self, side: NDArray[Any]) -> NDArray[Any]:
        """Return matrix⁻¹ · side, or NaN if the matrix is singular."""
        if self._factors is None:
            return np.full(side.shape, np.nan, np.result_type(self._dtype, side))
        return np.asarray(self._factors.solve(side))
