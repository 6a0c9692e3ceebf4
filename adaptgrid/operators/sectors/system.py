"""The method of lines on sectors, whose implicit steps solve in the generator's eigenbasis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from adaptgrid.core.types import ComplexArray, FloatArray
from adaptgrid.grids.sectors.mesh import SectorMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.linearisation import Linearisation, ShiftedSolver
from adaptgrid.operators.missed_source import MissedSource
from adaptgrid.operators.operator import Operator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.sectors.assembly import diffusion_matrix, drift_matrix, jump_matrix
from adaptgrid.operators.sectors.far_field import FarField
from adaptgrid.operators.sectors.potential import Potential
from adaptgrid.operators.system import System
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term

# The step of the central differences of a diffusion, in unit coordinates.
_DIFFERENCE_STEP = 1e-5

# So many times are kept of what depends on t: the stages of one step.
_KEPT_TIMES = 10


class GalerkinOperator(Operator):
    """A matrix over the masses. It has rows only for the unknowns, which are the first nodes."""

    def __init__(self, entries: FloatArray | sparse.csr_array, masses: FloatArray) -> None:
        self._entries = sparse.diags_array(1 / masses) @ entries

    def __call__(self, values: FloatArray) -> FloatArray:
        rates = np.zeros(values.shape)
        rates[: self._entries.shape[0]] = self._entries @ values
        return rates

    @cached_property
    def norm(self) -> float:
        return float(abs(self._entries).sum(axis=1).max())

    @property
    def has_matrix(self) -> bool:
        return True

    @property
    def matrix(self) -> FloatArray:
        """The block of the unknowns."""
        block = self._entries[:, : self._entries.shape[0]]
        return np.asarray(block.toarray() if sparse.issparse(block) else block)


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
    """

    eigenbasis: Callable[[int], Eigenbasis]

    @cached_property
    def remainder_norm(self) -> float:
        """That of the forcing. What quadrature leaves of asymmetry is 2% of the local part."""
        rest = np.abs(self.pointwise - np.diag(self._constants)).sum(axis=2).max()
        return max(float(rest), np.finfo(float).tiny)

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


class SectorSystem(System):
    """The system on one mesh, for radial jumps, drift and diffusion.

    Args:
        potentials: For each jump term, its own.
        far_fields: For each jump term that reaches past the mesh, its own.
        error: The relative error of the integrals over jumps.
    """

    mesh: SectorMesh

    def __init__(
        self,
        discretisation: Discretisation[SectorMesh],
        potentials: dict[Term, Potential],
        far_fields: dict[Term, FarField],
        error: float,
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        summands: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            if isinstance(term, Drift | Diffusion):
                at = lru_cache(_KEPT_TIMES)(partial(_local_operator, term, mesh))
                summands.append((term.component, at_all_times(at(0.0)) if term.steady else at))
            else:
                operator = GalerkinOperator(jump_matrix(mesh, potentials[term], error), mesh.masses)
                summands.append((term.component, at_all_times(operator)))
        super().__init__(discretisation, TimeDependentSum(summands, model.components))
        self._far_fields, self._eigenbasis_of = far_fields, cache(self._new_eigenbasis)
        self._source_at = lru_cache(_KEPT_TIMES)(self._new_source)

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        return super().slope(t, values) + self._source(t)

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        return super().time_derivative(times, path) + [self._source(t) for t in times.tolist()]

    def linearisation(self, t: float, values: FloatArray) -> Linearisation:
        plain = super().linearisation(t, values)
        parts = plain.pointwise, plain.couplings, plain.free, plain.nodes
        if not all(
            isinstance(term, Jumps | Diffusion) and term.constant for term in self.model.terms
        ):
            return DenseLinearisation(*parts)
        summands = self.generator(t).summands
        return ModalLinearisation(
            *parts,
            lambda k: self._eigenbasis_of(tuple(a for own, a in summands if own in (None, k))),
        )

    def _new_eigenbasis(self, operators: Sequence[Operator]) -> Eigenbasis:
        masses = self.mesh.masses
        matrix = sum((operator.matrix for operator in operators), np.zeros((len(masses),) * 2))
        return Eigenbasis(matrix, masses, 1 / self.model.t_end)

    @cached_property
    def _missed(self) -> MissedSource:
        return MissedSource(self.model, self.mesh.points[self.free], self.mesh.project)

    def _source(self, t: float) -> FloatArray:
        return self._source_at(0.0 if self.model.autonomous else t)

    def _new_source(self, t: float) -> FloatArray:
        """Return the far fields, and what the nodes miss of a source that jumps between them."""
        model, mesh = self.model, self.mesh
        total = np.zeros((len(mesh.masses), model.components))
        for term, far_field in self._far_fields.items():
            assert model.given
            columns = slice(None) if term.component is None else term.component
            total[:, columns] += far_field(partial(model.given, t=t))[:, columns]
        if model.forcing and not model.uniform:
            total += self._missed(t)
        return total


def _local_operator(term: Drift | Diffusion, mesh: SectorMesh, t: float) -> Operator:
    sectors = mesh.layout.sectors
    x, scale = sectors.from_unit(mesh.rule.points), sectors.scale
    if isinstance(term, Drift):
        return GalerkinOperator(drift_matrix(mesh, term(t, x) / scale), mesh.masses)
    entries = diffusion_matrix(mesh, term(t, x) / scale**2)
    if not term.constant:  # D : ∇∇u is div (D ∇u) − (div D) · ∇u.
        divergence = np.zeros(x.shape)
        for axis, step in enumerate(_DIFFERENCE_STEP * scale * np.eye(2)):
            above, below = ((x + sign * step).clip(*mesh.box.T) for sign in (1, -1))
            divergence += (term(t, above) - term(t, below))[:, axis] / (above - below)[:, [axis]]
        entries = entries - drift_matrix(mesh, divergence / scale)
    return GalerkinOperator(entries, mesh.masses)


def _times_real(rows: ComplexArray, matrix: FloatArray) -> NDArray[Any]:
    """Return rows · matrix, with no complex copy of the matrix."""
    real, imaginary = np.split(np.vstack([rows.real, rows.imag]) @ matrix, 2)
    return real + 1j * imaginary
