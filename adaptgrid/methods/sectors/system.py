"""The method of lines on sectors, with dense matrices."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.sectors.assembly import (
    LumpedMassOperator,
    diffusion_matrix,
    drift_matrix,
    jump_matrix,
    wall_viscosity,
)
from adaptgrid.methods.sectors.eigenbasis import (
    DenseLinearisation,
    Eigenbasis,
    ModalLinearisation,
)
from adaptgrid.methods.sectors.far_field import ExteriorFarField
from adaptgrid.methods.sectors.mesh import SectorMesh
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.missed_data import MissedData, source_of
from adaptgrid.stepping.system import System

# The step of the central differences of a diffusion, in unit coordinates.
_DIFFERENCE_STEP = 1e-5

# So many times are kept of what depends on t: the stages of one step.
_KEPT_TIMES = 10

# Newton's method leaves out a drift if each wave decays this many times faster than it is carried.
_DRIFT_SAFETY = 2.5

# The wave numbers of any mesh lie among these, in unit coordinates.
_WAVES = np.geomspace(1.0, 1e9, 60)


class SectorSystem(System):
    """The system on one mesh, for radial jumps, drift and diffusion.

    Args:
        potentials: For each jump term, its own.
        far_fields: For each jump term that reaches past the mesh, its own.
        error: The relative error of the integrals over jumps.
        inputs: The further arguments of the forcing.
    """

    mesh: SectorMesh

    def __init__(
        self,
        discretisation: Discretisation[SectorMesh],
        potentials: dict[Term, Potential],
        far_fields: dict[Term, ExteriorFarField],
        error: float,
        inputs: Sequence[InputOperator],
    ) -> None:
        model, mesh = discretisation.model, discretisation.mesh
        summands: list[tuple[int | None, OperatorAt]] = []
        for term in model.terms:
            if isinstance(term, Drift | Diffusion):
                at = lru_cache(_KEPT_TIMES)(partial(_local_operator, term, model, mesh))
                summands.append((term.component, at_all_times(at(0.0)) if term.steady else at))
            else:
                operator = LumpedMassOperator(
                    jump_matrix(mesh, potentials[term], error), mesh.masses
                )
                summands.append((term.component, at_all_times(operator)))
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)
        self._far_fields, self._eigenbasis_of = far_fields, cache(self._new_eigenbasis)
        self._source_at = lru_cache(_KEPT_TIMES)(self._new_source)

    def given_values(self, t: float) -> FloatArray:
        values = super().given_values(t)
        return (
            values if self.mesh.layout.outline.interior.all() else values + self._missed_outside(t)
        )

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        return super().slope(t, values) + self._source(t)

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        return super().time_derivative(times, path) + [self._source(t) for t in times.tolist()]

    def linearisation(self, t: float, values: FloatArray) -> Linearisation:
        plain = super().linearisation(t, values)
        parts = plain.pointwise, plain.couplings, plain.free, plain.nodes
        if not all(term.constant for term in self.model.terms if isinstance(term, Diffusion)):
            return DenseLinearisation(*parts)
        pairs = zip(self.model.terms, self.generator(t).summands, strict=True)
        symmetric = [summand for term, summand in pairs if not isinstance(term, Drift)]
        of_inputs = sum(c.scale * c.operator.norm for c in plain.couplings[len(self.model.terms) :])
        return ModalLinearisation(
            *parts,
            lambda k: self._eigenbasis_of(tuple(a for own, a in symmetric if own in (None, k))),
            self._drift_rate(t) + of_inputs,
        )

    def _drift_rate(self, t: float) -> float:
        """Return by how much a drift changes any wave faster than jumps and diffusion damp it."""
        x, rate = self.mesh.points[self.free], 0.0
        for drift in (term for term in self.model.terms if isinstance(term, Drift)):
            speed = np.linalg.norm(drift(t, x), axis=1).max()
            waves = _WAVES / self.mesh.layout.sectors.scale
            damping = _damping(self.model, waves)
            rate = max(rate, float((_DRIFT_SAFETY * speed * waves - damping).max()))
        return rate

    def _new_eigenbasis(self, operators: Sequence[Operator]) -> Eigenbasis:
        masses = self.mesh.masses
        matrix = sum((operator.matrix for operator in operators), np.zeros((len(masses),) * 2))
        return Eigenbasis(matrix, masses, 1 / self.model.t_end)

    @cached_property
    def _missed(self) -> MissedData:
        source, mesh = partial(source_of, self.model), self.mesh
        return MissedData(self.model, source, mesh.points[self.free], mesh.project)

    @cached_property
    def _missed_outside(self) -> MissedData:
        mesh, given = self.mesh, self.model.given
        assert given
        project = partial(mesh.project, outside=True)
        return MissedData(self.model, lambda t, x: given(x, t), mesh.points[self.given], project)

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


def _damping(model: Model, waves: FloatArray) -> FloatArray:
    """Return about the least rate at which these wave numbers decay in any component."""
    rates, centre = np.zeros((model.components, len(waves))), model.box.mean(axis=1)[None]
    for term in model.terms:
        own = slice(None) if term.component is None else term.component
        if isinstance(term, Jumps) and (singular := measure_of(term.kernel).singular):
            rates[own] += singular.moment(0, 1 / waves, np.inf, 0)
        elif isinstance(term, Diffusion):
            rates[own] += np.linalg.eigvalsh(term(0.0, centre))[0, 0] * waves**2
    return np.asarray(rates.min(axis=0))


def _local_operator(term: Drift | Diffusion, model: Model, mesh: SectorMesh, t: float) -> Operator:
    sectors = mesh.layout.sectors
    x, scale = sectors.from_unit(mesh.rule.points), sectors.scale
    if isinstance(term, Drift):
        velocities = term(t, x) / scale
        # Jumps and diffusion hold u to its wall value against a drift of up to this speed.
        wave = np.array([1 / (scale * mesh.layout.layers.depths[1])])
        held = float(_damping(model, wave)[0] / (wave[0] * scale))
        excess = (np.linalg.norm(velocities, axis=1) - held).clip(min=0.0)
        entries = drift_matrix(mesh, velocities) + wall_viscosity(mesh, excess)
        return LumpedMassOperator(entries, mesh.masses)
    entries = diffusion_matrix(mesh, term(t, x) / scale**2)
    if not term.constant:  # D : ∇∇u is div (D ∇u) − (div D) · ∇u.
        divergence = np.zeros(x.shape)
        for axis, step in enumerate(_DIFFERENCE_STEP * scale * np.eye(2)):
            above, below = ((x + sign * step).clip(*mesh.box.T) for sign in (1, -1))
            divergence += (term(t, above) - term(t, below))[:, axis] / (above - below)[:, [axis]]
        entries = entries - drift_matrix(mesh, divergence / scale)
    return LumpedMassOperator(entries, mesh.masses)
