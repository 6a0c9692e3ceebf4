"""A grid with spectral axes from step to step, and its automatic steps.

Before each step the same polynomials are written on the nodes of the step's laws, which is exact.
Then `algorithm.refine` and `algorithm.coarsen` follow u and g, as on any sparse grid.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.sparse_grid.adaptive import Adaptive, axis_orders, rules_of
from adaptgrid.sparse_grid.grid.leja import MAX_WEIGHTED_DEGREE, AxisLaw
from adaptgrid.sparse_grid.grid.rules import SPECTRAL, Rules
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh
from adaptgrid.sparse_grid.spectral.frame import Frame
from adaptgrid.sparse_grid.spectral.system import SpectralSystem, constant_coefficients
from adaptgrid.sparse_grid.step_doubling import DoubledSteps, SingleSteps
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Integrator, Step
from adaptgrid.stepping.integrators.dormand_prince import dormand_prince_step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.survey import Survey

# A step is repeated if its result asks for this share of further nodes. Fewer serve the next step.
_REPEAT_SHARE = 0.25

# A mesh is coarsened if that saves this share of its nodes, which pays for setting it up anew.
_SAVED_SHARE = 0.25

# A feature that a drift moves along a local axis is resolved ahead at this share of its height.
_MOVED_SHARE = 1 / 16

# The laws never ask for steps shorter than this share of the run. Nodes then cover more ground.
_SHORTEST_SHARE = 1 / 32

# A step lasts at most this share of the run, so that the nodes narrow along with the law.
_LONGEST_SHARE = 1 / 2


class Stalled(ConvergenceError):
    """The surpluses along some spectral `axes` do not decay."""

    axes: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class FramedGrid:
    """An adaptive grid whose spectral axes follow `laws` at first, and have no margin."""

    grid: Adaptive
    laws: tuple[AxisLaw, ...]

    def mesh(self, region: Region) -> MixedMesh:
        return MixedMesh.coarsest(self._rules(region), self.laws)

    def restore(self, region: Region, arrays: Arrays) -> MixedMesh:
        return MixedMesh.restore(self._rules(region), arrays)

    def _rules(self, region: Region) -> Rules:
        orders, bare = axis_orders(self.grid.order, region.dim), Region.bare(region.box)
        margins = tuple(
            (bare if p == SPECTRAL else region).margins[k] for k, p in enumerate(orders)
        )
        rules = rules_of(self.grid, replace(region, margins=margins))
        return replace(rules, max_degree=MAX_WEIGHTED_DEGREE)


class FrameAdaptation(MeshAdaptation):
    """Moves the nodes with the `frame`, and refines them.

    Args:
        sign: That of the laws.
        may_stall: Whether a run goes on when the surpluses of a spectral axis do not decay.
    """

    def __init__(
        self, model: Model, survey: Survey, frame: Frame, sign: float, *, may_stall: bool
    ) -> None:
        super().__init__(model)
        self._survey, self._frame, self._sign, self._may_stall = survey, frame, sign, may_stall

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        data = self.model.initial if self.model.uniform else self._survey.data
        return cast(MixedMesh, coarsest).resolve(data)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        mesh = self._checked(cast(MixedMesh, state.mesh), state.time)
        laws = self._frame.laws(state.time, times[-1], self._sign)
        if laws != mesh.laws:
            mesh = replace(mesh, laws=laws)
        if self._is_exact(mesh):
            return mesh
        mesh = self._ahead_of_drift(mesh, state, times[-1] - state.time)
        moments = times[-1:] if self.model.autonomous else [times[0], times[-1]]
        while True:
            values = self.transfer(state.mesh, mesh, state.time, state.values)
            finer = mesh.refine(self._watched(system_on(mesh), values, moments))
            if finer.tree is mesh.tree:
                return self._checked(finer, state.time)
            mesh = finer

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh = cast(MixedMesh, state.mesh)
        if self._is_exact(mesh):
            return mesh, False
        watched = np.hstack([self._watched(system, step.values, times[-1:]), *step.columns[1:]])
        finer = mesh.refine(watched)
        added = len(finer.tree) - len(mesh.tree)
        if added > _REPEAT_SHARE * len(mesh.tree) or (added and mesh.local_axes):
            return finer, True
        coarser = mesh.coarsen(watched)
        if len(coarser.tree) > (1 - _SAVED_SHARE) * len(mesh.tree):
            coarser = mesh
        return (replace(coarser, exhausted=True) if finer.exhausted else coarser), False

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh = cast(MixedMesh, system.mesh)
        return len(mesh.refine(step.values / slack).tree) == len(mesh.tree)

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        """Return the values of the same interpolant, less the functions that `new` lacks."""
        old, new = cast(MixedMesh, old), cast(MixedMesh, new)
        if old is new:
            return values
        if not t:
            return self.initial_values(new)
        surpluses = old.coefficients(values)
        if old.laws != new.laws:
            surpluses = old.with_laws(new.laws, surpluses)[1]
        places = old.tree.places_of(new.tree)
        return new.values(np.where(places[:, None] >= 0, surpluses[places], 0.0))

    def _is_exact(self, mesh: MixedMesh) -> bool:
        """Return whether steps interpolate nothing, so that the first mesh serves them all."""
        return self.model.homogeneous and not mesh.local_axes

    def _watched(self, system: System, values: FloatArray, times: list[float]) -> FloatArray:
        """Return u beside what the forcing would add to it at each of the times."""
        if not self.model.forcing:
            return values
        added = [cast(SpectralSystem, system).forcing(t, values) for t in times]
        added = [np.where(np.isfinite(g), self._survey.forcing_time * g, 0.0) for g in added]
        return np.hstack([values, *added])

    def _ahead_of_drift(self, mesh: MixedMesh, state: State, duration: float) -> MixedMesh:
        """Return the mesh refined where a drift will have moved u along the local axes."""
        for k in dict.fromkeys(term.component for term in self.model.terms):
            terms = [term for term in self.model.terms if term.component in (None, k)]
            shift = duration * constant_coefficients(terms, self.model)[0] * ~mesh.rules.spectral
            if shift.any():
                u = state.mesh.interpolant(_MOVED_SHARE * state.values)
                mesh = mesh.resolve(lambda x, u=u, shift=shift: u(x + shift))  # type: ignore[misc]
        return mesh

    def _checked(self, mesh: MixedMesh, t: float) -> MixedMesh:
        if mesh.stalled and not self._may_stall:
            error = Stalled(f"the surpluses along axis {mesh.stalled[0]} do not decay", t)
            error.axes = mesh.stalled
            raise error
        return mesh


def weighted_norm(mesh: MixedMesh, values: FloatArray) -> float:
    """Return the Euclidean norm of the weighted surpluses: about that of v where paths go."""
    surpluses = np.abs(mesh.coefficients(values)).max(axis=1)
    return float(np.linalg.norm(surpluses * mesh.scales) * mesh.rules.tol)


def _longest_in_frame(frame: Frame, t: float) -> float:
    t_end = float(frame.kept[-1])
    return float(np.clip(frame.crossing_time(t), _SHORTEST_SHARE * t_end, _LONGEST_SHARE * t_end))


@dataclass(frozen=True, eq=False)
class ExpectationSteps(SingleSteps):
    """Exact steps of a homogeneous problem, as long as the nodes can cover."""

    frame: Frame

    def first_dt(self, model: Model) -> float:
        return max(self.frame.crossing_time(0.0), _SHORTEST_SHARE * model.t_end)

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return max(self.frame.crossing_time(state.time), _SHORTEST_SHARE * system.model.t_end)


@dataclass(frozen=True, eq=False)
class ExplicitSteps(Integrator):
    """Dormand and Prince's steps, to a local error of `tol`.

    A constant generator is nilpotent on polynomials, so no diffusion makes them unstable.
    """

    tol: float
    frame: Frame

    def first_dt(self, model: Model) -> float:
        return min(super().first_dt(model), _longest_in_frame(self.frame, 0.0))

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return _longest_in_frame(self.frame, state.time)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        mesh, start, u = cast(MixedMesh, system.mesh), state.time, state.values
        first = system.slope(self.sample_times(start, end)[0], u)
        return dormand_prince_step(
            system.slope, start, u, end, first, lambda error: weighted_norm(mesh, error) / self.tol
        )


@dataclass(frozen=True, eq=False)
class ImplicitSteps(DoubledSteps):
    """Doubled θ-steps, for a stiff forcing or a diffusion along a local axis."""

    frame: Frame

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return _longest_in_frame(self.frame, state.time)

    def sizes(self, system: System, both: FloatArray, end: float) -> list[FloatArray]:
        mesh = cast(MixedMesh, system.mesh)
        return [np.array([weighted_norm(mesh, own) for own in np.hsplit(both, 2)])]
