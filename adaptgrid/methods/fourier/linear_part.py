"""The linear part that an exponential step takes exactly, diagonalised mode by mode."""

import numpy as np

from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import ComplexArray, FloatArray

# Eigenvectors that are worse conditioned than this would cost too many digits. The coupling of the
# components then stays in the remainder.
_MAX_CONDITION = 1e4


class LinearPart:
    """The constant terms, the variable ones frozen at a time, and a constant Jacobian of g.

    Attributes:
        time: That time, or None if it makes no difference.
    """

    def __init__(self, system: FourierSystem, jacobian: FloatArray, t: float) -> None:
        self._system = system
        self.time = None if all(term.steady for _, term in system.variable_terms) else t
        self._shift: ComplexArray = np.diag(jacobian)
        for columns, term in system.variable_terms:
            own = np.zeros(len(jacobian))
            own[columns] = 1.0
            self._shift = self._shift + own * term(t).frozen_symbol
        self.eigenvalues = system.symbol + self._shift
        self._coupling = jacobian - np.diag(np.diag(jacobian))
        self._bases: tuple[ComplexArray, ComplexArray] | None = None
        if self._coupling.any():
            self._diagonalise()

    def to_modes(self, spectrum: ComplexArray) -> ComplexArray:
        """Return the coordinates of a spectrum in the basis of the eigenvectors."""
        return _applied(self._bases[1], spectrum) if self._bases else spectrum

    def from_modes(self, modes: ComplexArray) -> ComplexArray:
        return _applied(self._bases[0], modes) if self._bases else modes

    def remainder(self, t: float, modes: ComplexArray) -> ComplexArray:
        """Return du/dt less the linear part, in the basis of the eigenvectors."""
        spectrum = self.from_modes(modes)
        return self.less_linear(self._system.remainder(t, spectrum), spectrum)

    def less_linear(self, remainder: ComplexArray, spectrum: ComplexArray) -> ComplexArray:
        """Return the same from the system's own remainder, which leaves out only its symbol."""
        if self._shifted:
            remainder = remainder - self._shift * spectrum
        if self._bases:
            remainder = remainder - spectrum @ self._coupling.T
        return self.to_modes(remainder)

    @cached_property
    def _shifted(self) -> bool:
        return bool(self._shift.any())

    def _diagonalise(self) -> None:
        matrices = self.eigenvalues[..., None] * np.eye(len(self._coupling)) + self._coupling
        eigenvalues, vectors = np.linalg.eig(matrices)
        # The vectors have length 1, so a small determinant means that they are nearly parallel.
        if np.abs(np.linalg.det(vectors)).min() * _MAX_CONDITION > 1:
            self.eigenvalues, self._bases = eigenvalues, (vectors, np.linalg.inv(vectors))


def _applied(matrices: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))
