"""The hp-Galerkin method on a geometric boundary-layer mesh, for jumps that stop at a plane wall.

Each run has one mesh. The next has a higher degree and thinner layers, and is refined where the
last run's u was not resolved, so the difference of two runs holds all of those errors.
"""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.sectors.design import Target
from adaptgrid.methods.sectors.far_field import ExteriorFarField
from adaptgrid.methods.sectors.inputs import input_operators
from adaptgrid.methods.sectors.interpolant import SectorInterpolant
from adaptgrid.methods.sectors.layout import Layout
from adaptgrid.methods.sectors.mesh import SectorMesh
from adaptgrid.methods.sectors.potential import is_radial
from adaptgrid.methods.sectors.resolution import DesignRefinement
from adaptgrid.methods.sectors.setting import Setting
from adaptgrid.methods.sectors.system import SectorSystem
from adaptgrid.methods.sectors.triangulation import TooIntricate
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.method import Method, Runner, Unresolved
from adaptgrid.stepping.request import ErrorNorm, Request
from adaptgrid.stepping.state import FinishedRun, State
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.breaks import TooManyCurves

# A run whose mesh was held back by the budget leaves the next one this many times as many nodes.
_BUDGET_RATIO = 1.8

# degree = clip(DEGREES_PER_DIGIT * digits, LEAST_DEGREE, MAX_DEGREE), and one more in each run.
_LEAST_DEGREE = 3
_DEGREES_PER_DIGIT = 1.0
_MAX_DEGREE = 14

# The integrals over jumps are right to this share of the mesh's error, so that they add nothing.
_QUADRATURE_SHARE = 0.01

# The least and the largest error that is asked of them, whatever the mesh.
_QUADRATURE_BOUNDS = (1e-10, 1e-6)

# Steps that only lead towards a steady state may err by this share of |u|.
_TRANSIENT_SHARE = 1e-3

# The stages of Radau's method, for order 9.
_STAGES = 5

# The first step as a share of the time to the first stop: u is not smooth in t at the wall.
_FIRST_STEP = 0.01

# The most nodes times steps: some thousands of steps.
_MAX_WORK = 5e6

# The points of the domain at which the exterior's interpolants are compared.
_OUTER_POINTS = 2000

_TOO_INTRICATE = (
    "cannot mesh a `region` with a cusp, a very thin part or so much detail (round it off, and "
    "keep its boundary from grazing that of `domain`)"
)


class SectorMethod(Method):
    """u behaves like a power of the distance from the wall, which geometric layers resolve."""

    name = "sectors"
    decisions = ("_design",)
    extras = frozenset({"`region`"})

    # The cost grows with the cube of the unknowns, so both runs stay near `tol`. One more degree
    # gains a factor of 3.
    first_ratio = 0.6
    reduction = 3.0

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        self._setting = setting = Setting(self.model)
        try:
            self._refinement = DesignRefinement(request, setting.first_design(), setting.potentials)
        except (TooManyCurves, TooIntricate):
            raise Unresolved(_TOO_INTRICATE) from None
        self._last: tuple[Target, SectorMesh, FinishedRun] | None = None
        self._planned: tuple[Target, SectorMesh] | None = None

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if model.given is None:
            return f"does not take {type(model.exterior).__name__}()"
        parts = [measure_of(kernel).finite_parts for kernel in model.kernels]
        parts += [measure.parts for measure in model.convolution_measures]
        if not all(is_radial(law) for own in parts for _, law in own):
            return "takes only kernels and Convolutions that are the same in all directions"
        return None

    def run(self, runner: Runner, accuracy: float, index: int) -> FinishedRun:
        run = super().run(runner, accuracy, index)
        assert self._planned
        self._last = *self._planned, run
        return run

    def plan(self, accuracy: float, index: int) -> Plan:
        model, request, setting = self.model, self.request, self._setting
        try:
            if not self.repeats:
                target, mesh = self._mesh(accuracy, index)
                self._design = target, mesh.arrays()
        except TooIntricate:
            raise Unresolved(_TOO_INTRICATE) from None
        if self.repeats:
            target, mesh = (
                self._design[0],
                SectorMesh(Layout.from_arrays(self._design[1]), model.box),
            )
        self._planned = target, mesh
        region = replace(Region.bare(model.box), features=model.features)
        error = float(np.clip(_QUADRATURE_SHARE * target.error, *_QUADRATURE_BOUNDS))

        def discretise(mesh: SectorMesh) -> SectorSystem:
            far_fields = {
                term: ExteriorFarField(
                    mesh, own, setting.frame, target.error, error / model.t_end, index
                )
                for term, own in setting.jumps.items()
                if callable(getattr(model.exterior, "f", None)) and own.reach > setting.frame - 1
            }
            inputs = input_operators(model, mesh, setting.convolutions, error)
            discretisation = Discretisation(model, region, mesh, True)
            return SectorSystem(discretisation, setting.jumps, far_fields, error, inputs)

        if request.steady_times is not None and not len(request.steady_times):
            accuracy = max(accuracy, _TRANSIENT_SHARE * self.survey.size)
        events = self.survey.events(region, accuracy)
        stops = np.append(events.times, request.save_times)
        steps = RadauSteps(accuracy, np.inf, _STAGES, first=_FIRST_STEP * stops[stops > 0].min())
        adaptation = _FixedMesh(model, request.norm)
        return Plan(mesh, region, discretise, steps, adaptation, _MAX_WORK, events)

    def distance(self, one: FinishedRun, other: FinishedRun) -> float:
        """Return the distance within the region, or in the rest of the domain if that is larger."""
        x = scattered(self.model.box, _OUTER_POINTS)
        x, distances = x[~self.model.contains(x)], [super().distance(one, other)]
        for t in one.kept if len(x) else ():
            errors = np.abs(one.kept[t].function(x) - other.kept[t].function(x)).max(axis=1)
            mean = errors.sum() / _OUTER_POINTS
            distances.append(errors.max() if self.request.norm == "max" else mean)
        return float(max(distances))

    def slow_convergence(self) -> str:
        return "u or the data have a jump or some other detail that is too sharp to resolve"

    def _mesh(self, accuracy: float, index: int) -> tuple[Target, SectorMesh]:
        refinement, size = self._refinement, self._last[2].size if self._last else self.survey.size
        error = accuracy / max(size, accuracy)
        degree = max(_LEAST_DEGREE, round(-_DEGREES_PER_DIGIT * math.log10(error)))
        if self._last:
            last, mesh, run = self._last
            functions = [run.kept[t].function for t in run.kept.sample_times()]
            series = [f.coefficients for f in functions if isinstance(f, SectorInterpolant)]
            # The higher degree gains about as much as the accuracy is reduced.
            refinement.resolve(last, mesh.layout, np.concatenate(series, axis=3), run.accuracy)
            error, degree = min(error, last.error / self.reduction), max(degree, last.degree + 1)
        wanted = Target(
            error,
            self.request.norm,
            min(degree, _MAX_DEGREE),
            self._setting.power,
            self._setting.steep,
        )
        share = 1.0 if self._last else 1 / _BUDGET_RATIO
        if not self._last:
            refinement.resolve_data(refinement.affordable(wanted, share), accuracy)
        target = refinement.affordable(wanted, share)
        return target, SectorMesh(
            refinement.design.layout(target), self.model.box, target != wanted
        )


class _FixedMesh(MeshAdaptation):
    """The mesh stays. An error of a step counts by the depth of its layer."""

    def __init__(self, model: Model, norm: ErrorNorm) -> None:
        super().__init__(model)
        self._norm = norm

    def initial_values(self, mesh: Mesh) -> FloatArray:
        assert isinstance(mesh, SectorMesh)
        assert self.model.given
        given = self.model.given(mesh.points[~mesh.inside], 0.0)
        return np.vstack([mesh.project(self.model.initial), given])

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        mesh, model = state.mesh, self.model
        assert isinstance(mesh, SectorMesh)
        remaining, factors = model.t_end - state.time, mesh.depths.copy()
        if self._norm == "max":  # An error next to the wall has soon left the region.
            factors = np.maximum(factors, state.time / model.t_end)
        if not model.forcing:
            return ErrorAmplification(remaining, factors)
        x, u = mesh.points[mesh.inside], state.values[mesh.inside]
        inputs = rows_of(system_on(mesh).inputs(t, state.values), np.flatnonzero(mesh.inside))
        bound = ErrorAmplification.bound(model, x, t, u, remaining, inputs)
        return replace(bound, factors=factors)
