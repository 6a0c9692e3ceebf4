"""The plan of a run whose nodes take their values from the Feynman–Kac formula.

A kink that lies across the axes, as in a basket option, takes more nodes than a sparse grid in many
dimensions has. The diffusion soon smooths it, so here the grid holds only the kept times, and only
the domain.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import TimeDependentSum
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.adaptive import Adaptive, SparseMesh, search
from adaptgrid.sparse_grid.expectation.feynman_kac import SCRAMBLES, PathMeans
from adaptgrid.sparse_grid.grid.probes import NEARBY, Probes
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Integrator, Step
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.amplification import ErrorAmplification

# The paths in each scramble are doubled from this number on, below which Sobol' points gain little.
_FEWEST_PATHS = 2**8

# The most paths in each scramble: a few milliseconds for each node.
_MOST_PATHS = 2**15

# The error of sampling is taken as so many standard errors, which it exceeds in 2 % of cases.
_STANDARD_ERRORS = 3

# The points at which the standard error is measured. It varies slowly with x.
_ERROR_POINTS = 128

# The share of `tol` that sampling may take. The rest is the grid's.
_SAMPLING_SHARE = 1 / 4

# The largest error of sampling as a share of |u|. A grid would be refined for more noise.
_NOISE_SHARE = 1e-3

# The most nodes times paths at one kept time: about a minute.
_MAX_SAMPLES = 2**30

# The same for the probes. Many paths are needed only where the diffusion leaves nothing narrow.
_PROBE_SAMPLES = 2**23


@dataclass(eq=False)
class PathSampling:
    """The paths that all the runs of a request share. `forcing` is its `affine_forcing`."""

    request: Request
    forcing: FloatArray

    @property
    def paths(self) -> int:
        return SCRAMBLES * self._choice[0]

    @property
    def error(self) -> float:
        """A bound on the error of sampling, in the norm of the request."""
        return self._choice[1]

    def means(self, t: float) -> PathMeans:
        return PathMeans.of(self.request.model, self.forcing, t, self._choice[0])

    def plan(self, grid: Adaptive) -> Plan:
        model = self.request.model
        region = replace(Region.bare(model.box), features=model.features)

        def discretise(mesh: Mesh) -> System:
            setting = Discretisation(model, region, mesh, stops=False)
            return System(setting, TimeDependentSum([], model.components))

        adaptation = _FreshMeshes(self)
        steps = _FittedSteps(adaptation, first=model.t_end)
        return Plan(grid, region, discretise, steps, adaptation)

    @cached_property
    def _choice(self) -> tuple[int, float]:
        """The paths in each scramble, and their error."""
        request, model, paths = self.request, self.request.model, _FEWEST_PATHS
        x, times = scattered(model.box, _ERROR_POINTS), request.save_times[request.save_times > 0]
        reduce = np.max if request.norm == "max" else np.mean
        allowed = min(_SAMPLING_SHARE * request.tol, _NOISE_SHARE * request.survey.size)
        while True:
            means = (PathMeans.of(model, self.forcing, t, paths) for t in {times[0], times[-1]})
            error = _STANDARD_ERRORS * max(float(reduce(own.standard_errors(x))) for own in means)
            if error <= allowed or paths == _MOST_PATHS:
                return paths, error
            paths *= 2


class _FreshMeshes(MeshAdaptation):
    """A mesh for each kept time, fitted from the coarsest on. `values` are those on the latest."""

    def __init__(self, sampling: PathSampling) -> None:
        super().__init__(sampling.request.model)
        self.sampling, self.values = sampling, np.empty(0)

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        assert isinstance(coarsest, SparseMesh)
        kept = self.sampling.request.save_times[0] == 0
        return coarsest.resolve(self.model.initial) if kept else coarsest

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        assert isinstance(state.mesh, SparseMesh)
        points = min(state.mesh.rules.max_points, _MAX_SAMPLES // self.sampling.paths)
        start = SparseMesh.coarsest(replace(state.mesh.rules, max_points=points))
        start = replace(start, exhausted=state.mesh.exhausted)
        count = _PROBE_SAMPLES // self.sampling.paths
        probes = Probes.spread(start.rules, min(count, len(start.probes.points)))
        means = self.sampling.means(times[-1])
        mesh, self.values = search(start, means, probes, min(count // 2, NEARBY))
        return mesh


@dataclass(frozen=True, eq=False)
class _FittedSteps(Integrator):
    """One step to each stop, whose values the fit of its mesh has found already."""

    meshes: _FreshMeshes

    @property
    def smooth_in_time(self) -> bool:
        return False

    def within(
        self, system: System, state: State, times: FloatArray, amplification: ErrorAmplification
    ) -> FloatArray:
        return np.array([self.meshes.sampling.means(t)(state.mesh.points) for t in times.tolist()])

    def sample_times(self, start: float, end: float) -> list[float]:
        return [end]

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        return Step(self.meshes.values)
