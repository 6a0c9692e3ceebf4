"""Refinement of cut cells by the decay of each patch's Legendre series."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.norms import NEAR_CURVE
from adaptgrid.grids.region import Region
from adaptgrid.methods.cut_cells.assembly import convolution_defects
from adaptgrid.methods.cut_cells.data import ProblemData
from adaptgrid.methods.cut_cells.mesh import CutCellMesh
from adaptgrid.methods.cut_cells.multirate import MultirateStep
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The points at which the data are checked between nodes. They find a peak of 1/500 of the domain.
_PROBES = 2**14

# The same in each step, for data that change: fewer, since the steps add up.
_STEP_PROBES = 2**11

# An error at a probe calls for refinement from this multiple of the allowed tail on.
_PROBE_RATIO = 4

# A patch below this share of the domain mostly holds a singular point, such as the tip of a cone.
_SINGULAR_PATCH = 1e-3

# Its series decays slowly, so the error is up to this many times the last terms.
_SINGULAR_RATIO = 10.0

# Where a moving edge passes, patches are halved to this share of the domain, so that nodes see it.
_SWEPT_PATCH = 1 / 16

# By norm, the multiple of the tolerance's root to which patches are halved at a moving kink.
# Beyond that they would follow the errors that the kink has left, and that a switch amplifies.
_KINK_PATCH = {"max": 0.5, "mean": 2.5}

# A step is repeated if the tail of a patch exceeds its tolerance by more than this factor.
_REPEAT_EXCESS = 2.0

# Otherwise patches are halved ahead of need: predicted tail = tail * min(growth, MOST_GROWTH).
_MOST_GROWTH = 6.0

# What the first jump adds to u, λt exp(−λt) times its size, is at most this.
_FIRST_JUMP_SHARE = np.exp(-1.0)

# A patch is not refined below this multiple of the part of u in the lattice's shortest waves.
_RIPPLE_RATIO = 1.0

# In the mean norm, a patch of less than this share of the domain may have a larger error.
_SMALL_PATCH = 1 / 64

# A node still rests on an unstable state if its errors can grow by this factor. With logistic
# growth that is where u is below a tenth of its capacity.
_UNSTABLE_GAIN = 50.0


class LongerGrowth(Exception):
    """A node has rested on an unstable state for longer than the lattices were made for."""


@dataclass(frozen=True, eq=False)
class TailTolerance:
    """How large the last terms of a patch's series may be.

    Attributes:
        tol: In the domain.
        largest: However far outside it.
        gain: The most by which the forcing is taken to amplify an error.
        norm: What `tol` bounds.
    """

    region: Region
    tol: float
    largest: float
    gain: float
    norm: str

    def __call__(self, mesh: CutCellMesh, factors: FloatArray | float) -> FloatArray:
        """Return one tolerance per patch, for errors that will grow by `factors`."""
        low, high = (mesh.partition.from_unit(mesh.patches.boxes[:, :, end]) for end in range(2))
        weights = np.minimum(*(self.region.weight(k, low[:, k], high[:, k]) for k in range(2)))
        if self.norm == "mean":
            areas = mesh.weights.reshape(len(weights), -1).sum(axis=1)
            weights = weights * np.sqrt(np.clip(areas / _SMALL_PATCH, 1e-30, 1.0))
        return np.asarray(np.minimum(self.tol / weights, self.largest) / factors)[:, None]

    def kink_patch(self, size: float) -> float:
        """Return the side, as a share of the domain, at which a patch holds a kink well enough."""
        return float(_KINK_PATCH[self.norm] * np.sqrt(self.tol / size))

    def measure(self, mesh: CutCellMesh, errors: FloatArray) -> float:
        """Return the norm of errors that are given for each patch."""
        if self.norm == "max":
            return float(errors.max())
        return float(np.average(errors, weights=mesh.weights.reshape(len(errors), -1).sum(axis=1)))


class TailAdaptation(MeshAdaptation):
    """A step is taken again if its result is not resolved. Patches are never merged.

    Args:
        most_gain: The growth of errors at which to raise `LongerGrowth`.
    """

    def __init__(self, data: ProblemData, tolerance: TailTolerance, most_gain: float) -> None:
        super().__init__(data.model)
        self._data, self._tolerance, self._most_gain = data, tolerance, most_gain

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        return self._resolve(_cut(coarsest), self._data, self._probes)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        if not self.model.forcing:
            return super().amplification(system_on, state, t)
        system, factors = system_on(state.mesh), np.ones(len(state.values))
        free, remaining = system.free, self.model.t_end - state.time
        x, inputs = state.mesh.points[free], rows_of(system.inputs(t, state.values), free)
        bound = ErrorAmplification.bound(self.model, x, t, state.values[free], remaining, inputs)
        if (bound.factors * system.discretisation.relevance[free]).max() > _UNSTABLE_GAIN:
            rate = max(bound.growth_rate, self._data.survey.rates.growth)
            if rate * state.time > np.log(self._most_gain / _UNSTABLE_GAIN):
                raise LongerGrowth
        factors[free] = np.minimum(bound.factors, self._tolerance.gain)
        return ErrorAmplification(bound.forcing_time, factors, bound.growth_rate)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        mesh = _cut(state.mesh)
        if self._data.moving:
            mesh = self._resolve(
                mesh, self._data.at(np.array(times[-1:])), self._probes, _SWEPT_PATCH
            )
        elif len(self._data.times) > 1:
            probes = self._probes[: len(self.model.features) + _STEP_PROBES]
            mesh = self._resolve(mesh, self._data.at(np.array(times)), probes)
        if state.time or not self.model.jump_rate:
            return mesh
        # One product with the generator shows most of what the first step needs, and is far
        # cheaper than taking the step again and again.
        duration = min(times[-1], 1 / self.model.jump_rate) * _FIRST_JUMP_SHARE
        while True:
            system, values = system_on(mesh), self.initial_values(mesh)
            tails = mesh.tails(duration * system.generator(0.0)(values))
            defects = convolution_defects(system, times[0], values, duration, 0.0)
            finer = mesh.refine(self._excess(mesh, tails, defects, 1.0))
            if finer is mesh:
                return mesh
            mesh = finer

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        mesh = _cut(state.mesh)
        # What grows is the mean of an error, which under Gauss's rule is about the tail's square.
        factors = amplification.factors.reshape(len(mesh.patches), -1).max(axis=1)
        factors = np.minimum(factors, np.sqrt(factors))
        tails = mesh.tails(np.hstack(step.columns))
        t, rate = times[-1], self.model.jump_rate
        durations = t / max(rate * t, 1.0), min(t, self._data.survey.forcing_time)
        defects = convolution_defects(system, t, step.values, *durations)
        excess = self._excess(mesh, tails, defects, factors)
        if isinstance(step, MultirateStep):
            excess *= mesh.patches.sizes > self._tolerance.kink_patch(self._data.survey.size)
        if excess.max() > _REPEAT_EXCESS:
            finer = mesh.refine(excess)
            return finer, finer is not mesh
        if np.isclose(t, self.model.t_end, atol=0):
            return mesh, False
        growth = np.clip(tails / (mesh.tails(state.values) + 1e-300), 1.0, _MOST_GROWTH)
        return mesh.refine(excess * growth), False

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh = _cut(system.mesh)
        # Patches at a singular point or a moving kink are left unresolved, but they are small.
        excess = (mesh.tails(step.values) / self._tolerance(mesh, 1.0)).max(axis=1)
        return self._tolerance.measure(mesh, excess) <= slack

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        if not t:
            return self.initial_values(new)
        values = _cut(new).sample(_cut(old).interpolant(values))
        if self.model.given:
            values[~new.inside] = self.model.given(new.points[~new.inside], t)
        return values

    @cached_property
    def _probes(self) -> FloatArray:
        return np.vstack([self.model.features, scattered(self.model.box, _PROBES)])

    def _excess(
        self,
        mesh: CutCellMesh,
        tails: FloatArray,
        defects: FloatArray | None,
        factors: FloatArray | float,
    ) -> FloatArray:
        """Return the errors along the sides of each patch, over what is allowed."""
        allowed = self._tolerance(mesh, factors)
        if defects is None:
            return tails / allowed
        misfits, ripples = defects[:, :, None] / allowed
        directions = tails / (tails.max(axis=1, keepdims=True) + 1e-300)
        # Finer patches would only follow the ripples of the lattice.
        floor = max(_RIPPLE_RATIO * self._tolerance.measure(mesh, ripples[:, 0]), 1.0)
        return np.asarray(np.maximum(tails / allowed, misfits * directions) / floor)

    def _resolve(
        self, mesh: CutCellMesh, data: ProblemData, probes: FloatArray, floor: float = 0.0
    ) -> CutCellMesh:
        """Return the mesh refined until it resolves the data, also at the probes.

        A side that is below the share `floor` of the domain is not halved.
        """
        places = mesh.partition.locate(mesh.partition.to_unit(probes))
        clear = mesh.partition.trapezoids.depth(*places) > NEAR_CURVE
        places, wanted = (places[0][clear], places[1][clear]), data(probes[clear])
        while True:
            values, allowed = data(mesh.points), self._tolerance(mesh, 1.0)
            singular = mesh.patches.sizes.max(axis=1, keepdims=True) < _SINGULAR_PATCH
            tails = mesh.tails(values) * np.where(singular, _SINGULAR_RATIO, 1.0)
            large = mesh.patches.sizes > floor
            finer = mesh.refine(large * tails / allowed)
            if finer is mesh:
                errors = np.abs(mesh.interpolant(values).at_reference(*places) - wanted).max(axis=1)
                rows, worst = mesh.patches.locate(*places)[0], np.zeros(len(allowed))
                np.maximum.at(worst, rows[rows >= 0], errors[rows >= 0])
                finer = mesh.refine(large * worst[:, None] / (_PROBE_RATIO * allowed))
            if finer is mesh:
                return mesh
            mesh = finer


def _cut(mesh: Mesh) -> CutCellMesh:
    assert isinstance(mesh, CutCellMesh)
    return mesh
