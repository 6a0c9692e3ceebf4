"""Implicit steps on sectors: solves in the eigenbasis of the generator's symmetric part."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.stepping.linearisation import Linearisation, ShiftedSolver


class Eigenbasis:
    """Solves with shift − A, for the symmetric part A of a generator.

    The rates span twenty decades, so it is their inverses, after a shift by `slowest`, that are
    computed. The slow modes are then accurate, and the error of the fast ones does not matter.
    """

    def __init__(self, matrix: FloatArray, masses: FloatArray, slowest: float) -> None:
        from scipy.linalg import eigh

        stiffness = -masses[:, None] * matrix
        stiffness = (stiffness + stiffness.T) / 2 + np.diag(slowest * masses)
        scale = 1 / np.sqrt(np.abs(stiffness.diagonal()))
        stiffness *= np.outer(scale, scale)
        times, vectors = eigh(
            np.diag(masses * scale**2), stiffness, overwrite_a=True, overwrite_b=True
        )
        self._times, self._vectors = times.clip(min=0.0), scale[:, None] * vectors
        self._masses, self._slowest = masses, slowest

    def solve(self, shifts: ComplexArray, sides: ComplexArray) -> ComplexArray:
        """Return the solutions for `sides` of shape (shifts, n)."""
        modes = _times_real(sides * self._masses, self._vectors)
        return _times_real(
            modes / (1 + np.outer(shifts - self._slowest, self._times)), self._vectors.T
        )


@dataclass(frozen=True, eq=False)
class DenseLinearisation(Linearisation):
    """A Jacobian that is always held in full, since its operators are."""

    @property
    def has_matrix(self) -> bool:
        return True

    def local_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        return self.exact_solver(shifts)


@dataclass(frozen=True, eq=False)
class ModalLinearisation(DenseLinearisation):
    """Its local part is the generator's symmetric part, plus a constant for each component.

    Attributes:
        eigenbasis: Returns that of a component.
        other_rate: That of the inputs, and of what the symmetric part does not damp of a drift.
    """

    eigenbasis: Callable[[int], Eigenbasis]
    other_rate: float

    @cached_property
    def remainder_norm(self) -> float:
        """That of all the rest. The asymmetry from quadrature is 2% of the local part."""
        rest = np.abs(self.pointwise - np.diag(self._constants)).sum(axis=2).max()
        return max(float(rest) + self.other_rate, np.finfo(float).tiny)

    def local_solver(self, shifts: ComplexArray) -> ShiftedSolver:
        def solve(sides: ComplexArray) -> ComplexArray:
            pairs = enumerate(self._constants)
            return np.stack(
                [self.eigenbasis(k).solve(shifts - c, sides[:, :, k]) for k, c in pairs], axis=2
            )

        return solve

    @cached_property
    def _constants(self) -> FloatArray:
        diagonal = np.einsum("nii->ni", self.pointwise)
        return np.asarray((diagonal.max(axis=0) + diagonal.min(axis=0)) / 2)


def _times_real(rows: ComplexArray, matrix: FloatArray) -> NDArray[Any]:
    """Return rows · matrix, with no complex copy of the matrix."""
    real, imaginary = np.split(np.vstack([rows.real, rows.imag]) @ matrix, 2)
    return real + 1j * imaginary
