"""Newton's correction of Radau's stages above an obstacle, by a primal–dual active set method.

With Radau's differentiation matrix A and the Jacobian J, the correction δ of all stages solves

    (A/h ⊗ I − I ⊗ J) δ = r + λ,    δ ≥ b,    λ ≥ 0,    λ (δ − b) = 0.

Only some unknowns, the candidates, can touch the obstacle. The others are eliminated in the
eigenbasis of A, where the stages decouple. Each change of the active set then costs one small
solve, for the stages of candidates that are out of contact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.numerics.types import BoolArray, ComplexArray, FloatArray, IntArray
from adaptgrid.stepping.integrators.radau import Collocation

# An iteration may release as little as one node, and a step passes up to about a hundred.
_MAX_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class _SchurComplement:
    """The stage equations of the candidates C, with the others F eliminated.

    Attributes:
        factors: For each eigenvalue μ of A/h, the LU factors of μ − J_FF.
        responses: Shape (modes, F, C): (μ − J_FF)⁻¹ J_FC.
        feedback: J_CF.
        matrix: Of the candidates' stages, stage by stage.
    """

    scheme: Collocation
    candidates: IntArray
    others: IntArray
    factors: list[Any]
    responses: ComplexArray
    feedback: FloatArray
    matrix: FloatArray

    @classmethod
    def of(
        cls, jacobian: FloatArray, scheme: Collocation, h: float, chosen: BoolArray
    ) -> "_SchurComplement":
        from scipy.linalg import lu_factor, lu_solve

        c, f, shifts = np.flatnonzero(chosen), np.flatnonzero(~chosen), scheme.eigenvalues / h
        inner, into, feedback = jacobian[f][:, f], jacobian[f][:, c], jacobian[c][:, f]
        factors = [lu_factor(mu * np.eye(len(f)) - inner, check_finite=False) for mu in shifts]
        coupled, stages = np.flatnonzero(into.any(axis=0)), len(scheme.derivative)
        responses = np.zeros((len(shifts), len(f), len(c)), dtype=complex)
        for response, own in zip(responses, factors, strict=True):
            response[:, coupled] = lu_solve(own, into[:, coupled], check_finite=False)

        matrix, nodes = np.zeros((stages, len(c), stages, len(c))), np.arange(len(c))
        matrix[np.arange(stages), :, np.arange(stages)] = -jacobian[c][:, c]
        matrix[:, nodes, :, nodes] += scheme.derivative / h
        projectors = scheme.from_modes[:, None] * scheme.to_modes.T
        eliminated = np.tensordot(projectors, feedback @ responses[:, :, coupled], 1).real
        matrix[..., coupled] -= eliminated.swapaxes(1, 2)
        size = stages * len(c)
        return cls(scheme, c, f, factors, responses, feedback, matrix.reshape(size, size))

    def reduced(self, side: FloatArray) -> tuple[FloatArray, ComplexArray]:
        """Return the right side of the candidates, and the modes of the others for δ_C = 0."""
        from scipy.linalg import lu_solve

        pairs = zip(self.factors, self.scheme.to_modes @ side[:, self.others], strict=True)
        modes = np.array([lu_solve(own, part, check_finite=False) for own, part in pairs])
        passed_on = (self.scheme.from_modes @ modes).real @ self.feedback.T
        return (side[:, self.candidates] + passed_on).ravel(), modes

    def pinned(self, side: FloatArray, bound: FloatArray, active: BoolArray) -> FloatArray:
        """Return the δ_C that equals `bound` where `active`, and solves its equations elsewhere."""
        change, rest = np.where(active, bound, 0.0), np.flatnonzero(~active)
        rows = self.matrix[rest]
        change[rest] = np.linalg.solve(rows[:, rest], side[rest] - rows @ change)
        return change

    def whole(self, change: FloatArray, modes: ComplexArray) -> FloatArray:
        """Return δ, of shape (stages, unknowns), from δ_C and the `modes` of `reduced`."""
        own = change.reshape(len(self.scheme.derivative), -1)
        modes = modes + (self.responses @ (self.scheme.to_modes @ own)[:, :, None])[:, :, 0]
        result = np.empty((len(own), len(self.candidates) + len(self.others)))
        result[:, self.candidates] = own
        result[:, self.others] = (self.scheme.from_modes @ modes).real
        return result


class StageComplementarity:
    """The problem of one step of length h. Arrays have the shape (stages, unknowns).

    Args:
        slack: For each unknown, the violation of δ ≥ b, or of hλ ≥ 0, that does not count.
        active: The first guess at where δ = b.

    Attributes:
        active: The same after the latest solve.
    """

    def __init__(
        self,
        jacobian: FloatArray,
        scheme: Collocation,
        h: float,
        slack: FloatArray,
        active: BoolArray,
    ) -> None:
        self._jacobian, self._scheme, self._h, self._slack = jacobian, scheme, h, slack
        self.active, self._chosen = active, np.asarray(active.any(axis=0))
        self._schur = _SchurComplement.of(jacobian, scheme, h, self._chosen)

    def solve(self, residual: FloatArray, bound: FloatArray) -> FloatArray:
        """Return δ, or NaN if the active set does not settle."""
        while True:
            side, modes = self._schur.reduced(residual)
            change = self._schur.whole(self._on_candidates(side, bound), modes)
            below = (change < bound - self._slack) & ~self._chosen
            if not below.any():
                return change
            self.active, self._chosen = self.active | below, self._chosen | below.any(axis=0)
            self._schur = _SchurComplement.of(self._jacobian, self._scheme, self._h, self._chosen)

    def response(self, source: FloatArray) -> FloatArray:
        """Return δ for r = `source`, with δ = 0 on the active set."""
        side, modes = self._schur.reduced(source)
        active = self.active[:, self._chosen].ravel()
        return self._schur.whole(self._schur.pinned(side, np.zeros(len(side)), active), modes)

    def _on_candidates(self, side: FloatArray, bounds: FloatArray) -> FloatArray:
        chosen, stages, seen = self._chosen, len(bounds), set()
        bound, active = bounds[:, chosen].ravel(), self.active[:, chosen].ravel()
        slack, cycled = np.tile(self._slack[chosen], stages), False
        for _ in range(_MAX_ITERATIONS):
            change = self._schur.pinned(side, bound, active)
            multiplier = self._schur.matrix @ change - side
            wrong = np.flatnonzero(np.where(active, self._h * multiplier, change - bound) < -slack)
            if not len(wrong):
                self.active[:, chosen] = active.reshape(stages, -1)
                return change
            # Changing all at once may cycle. One at a time ends for any P-matrix (Murty's rule).
            cycled |= active.tobytes() in seen
            seen.add(active.tobytes())
            active[wrong[:1] if cycled else wrong] ^= True
        return np.full(len(side), np.nan)
