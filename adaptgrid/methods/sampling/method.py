"""A linear `Problem` of constant terms, whose nodes take their values from the Feynman–Kac formula.

A kink that lies across the axes, as in a basket option, takes more nodes than a sparse grid in many
dimensions has. The diffusion soon smooths it, so here a grid holds only the kept times, and only
the domain. u(t, x) is the mean of u0(x + X_t), carried along by the affine forcing. Independent
scrambles of Sobol's sequence give the standard error.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from adaptgrid.grids.mesh import Grid, Mesh
from adaptgrid.grids.region import Region
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.operator import TimeDependentSum
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.sampling.sobol import SobolNoise
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.coefficients import Coefficient
from adaptgrid.problem.exteriors import Periodic, WholeSpace
from adaptgrid.problem.model import Model
from adaptgrid.problem.process import ForwardProcess
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Integrator, Step
from adaptgrid.stepping.method import History, Inefficient, Method
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.state import FinishedRun, State
from adaptgrid.stepping.system import System
from adaptgrid.stepping.time_loop import Plan
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.amplification import ErrorAmplification
from adaptgrid.survey.reach import outer_box
from adaptgrid.survey.roughness import has_oblique_kink

# The independent sets of paths: enough for a standard error that is good to a quarter.
_SCRAMBLES = 8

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

# The most nodes, whatever the paths: a few hundred megabytes.
_MAX_NODES = 100_000

# The same for the probes. Many paths are needed only where the diffusion leaves nothing narrow.
_PROBE_SAMPLES = 2**23

# The most probes, whatever the paths: about the cost of a small grid.
_MAX_PROBES = 2048

# With more jumps than these in a path, drawing them costs more than the means do.
_MOST_JUMPS = 100

# A diffusion smooths in every direction if its eigenvalues are within this share of each other.
_LEAST_EIGENVALUE = 1e-6

# A kink counts if paths reach it with this probability.
_KINK_CHANCE = 1e-2

# The largest first threshold as a share of |u|, so that the first run sees the shape of u.
_LARGEST_THRESHOLD = 1e-3

# The error is this many times the last difference of runs: the sum of a series of ratio 2/3.
_SAFETY = 2

# The ends of paths at a time, so that they stay in the cache.
_BATCH = 2**15


class SamplingMethod(Method):
    """Ever finer fits to the means over the same paths. The accuracy is the fit's threshold."""

    name = "sampling"
    decisions = ("_choice",)
    reduction = 8.0
    resolves_initial_values = False

    #: From a threshold and a budget of points to a grid.
    grid: ClassVar[Callable[..., Grid]]

    @staticmethod
    @abstractmethod
    def fit(start: Any, means: Sampler, probes: int) -> tuple[Mesh, FloatArray]:
        """Return a mesh of the `grid` that resolves the `means`, and their values at its nodes."""

    def __init__(self, request: Request, last_resort: bool = False) -> None:
        super().__init__(request, last_resort)
        reached = outer_box(self.survey.reach.region(_KINK_CHANCE, stops=False))
        kinked = map(partial(has_oblique_kink, self.model.initial), (self.model.box, reached))
        if not (last_resort or any(kinked)):
            raise Inefficient("is slower than a grid unless the data have a kink across the axes")

    @staticmethod
    def limitation(request: Request) -> str | None:
        model = request.model
        if request.scheme is not None:
            return "takes no `scheme`"
        if not isinstance(model.exterior, WholeSpace | Periodic) or model.t_end == np.inf:
            return "takes no walls and no steady state"
        if not all(term.constant and term.component is None for term in model.terms):
            return "takes varying terms only in a BSDE"
        fixed = not model.forcing or (model.autonomous and model.uniform and not model.inputs)
        if not (fixed and request.survey.forcing.affine):
            return "takes a forcing other than a u + c, with constant a and c, only in a BSDE"
        if model.jump_rate * model.t_end > _MOST_JUMPS:
            return f"takes at most {_MOST_JUMPS} jumps in a path"
        values = np.linalg.eigvalsh(_diffusion(model))
        full = values[0] > _LEAST_EIGENVALUE * values[-1]
        return None if full else "needs a `diffusion` along every direction"

    def plan(self, accuracy: float, index: int) -> Plan:
        model, paths = self.model, _SCRAMBLES * self._choice[0]
        region = replace(Region.bare(model.box), features=model.features)

        def discretise(mesh: Mesh) -> System:
            setting = Discretisation(model, region, mesh, stops=False)
            return System(setting, TimeDependentSum([], model.components))

        norm = "max" if self.request.norm == "max" else "l1"
        grid = type(self).grid(
            accuracy, max_points=min(_MAX_SAMPLES // paths, _MAX_NODES), norm=norm
        )
        probes = min(_PROBE_SAMPLES // paths, _MAX_PROBES)
        meshes = _FreshMeshes(
            model,
            grid.mesh(region),
            lambda start, means: self.fit(start, means, probes),
            partial(self._means, self._choice[0]),
        )
        return Plan(grid, region, discretise, _FittedSteps(meshes, first=model.t_end), meshes)

    def first_accuracy(self) -> float:
        return min(self.request.tol / 2, _LARGEST_THRESHOLD * self.survey.size)

    def next_accuracy(self, history: History) -> float | None:
        # Once the differences grow, finer grids only fit the noise of the sampling.
        last = history.runs[-1]
        ended = (np.diff(history.differences) > 0).any() or (last.exhausted and history.estimates)
        return None if ended else last.accuracy / self.reduction

    def remaining_error(self, history: History) -> float:
        if history.finer.exhausted:
            return super().remaining_error(history) + self.request.tol
        return max(_SAFETY * history.differences[-1], history.finer.accuracy)

    def shared_error(self, run: FinishedRun) -> tuple[float, str]:
        (error, cause), noise = super().shared_error(run), self._choice[1]
        return error + noise, cause if error > noise else "the budget of sampled paths ran out"

    def slow_convergence(self) -> str:
        return "the differences between ever finer runs do not fall"

    def _means(self, paths: int, t: float) -> "_PathMeans":
        from scipy.linalg import expm

        model, origin = self.model, np.zeros((paths, 1, self.model.dim))
        process, spans = self._process, np.full(paths, t)
        noise = SobolNoise(process, t, origin[0, 0])
        randoms = (np.random.default_rng([self.request.seed, k]) for k in range(_SCRAMBLES))
        moves = [process.advance(0 * spans, origin, spans, noise(paths, own)) for own in randoms]
        g = AffineMap.of_forcing(model, 0.0, model.box.T[:1], self.survey.size)
        forcing = np.pad(np.hstack([g.slopes[0], g.constant.T]), ((0, 1), (0, 0)))
        return _PathMeans(model, np.concatenate(moves)[:, 0], expm(t * forcing))

    @cached_property
    def _process(self) -> ForwardProcess:
        model = self.model
        drifts = tuple(term.coefficient for term in model.terms if isinstance(term, Drift))
        variances, axes = np.linalg.eigh(2 * _diffusion(model))
        sigma = Coefficient(axes * np.sqrt(variances), axes.shape)
        parts = tuple(part for kernel in model.kernels for part in measure_of(kernel).parts)
        return ForwardProcess(model.dim, model.t_end, drifts, sigma, parts)

    @cached_property
    def _choice(self) -> tuple[int, float]:
        """The paths in each scramble, and a bound on their error in the norm of the request."""
        request, paths = self.request, _FEWEST_PATHS
        x = scattered(self.model.box, _ERROR_POINTS)
        times = request.save_times[request.save_times > 0]
        reduce = np.max if request.norm == "max" else np.mean
        allowed = min(_SAMPLING_SHARE * request.tol, _NOISE_SHARE * self.survey.size)
        while True:
            means = (self._means(paths, t) for t in {times[0], times[-1]})
            error = _STANDARD_ERRORS * max(float(reduce(own.standard_errors(x))) for own in means)
            if error <= allowed or paths == _MOST_PATHS:
                return paths, error
            paths *= 2


def _diffusion(model: Model) -> FloatArray:
    matrices = (term(0.0, model.box.T)[0] for term in model.terms if isinstance(term, Diffusion))
    return sum(matrices, np.zeros((model.dim, model.dim)))


class _PathMeans:
    """u at one time, as a function of x. All the points share the paths, so it is smooth enough.

    Args:
        moves: X_t, in shape (scrambles · paths, d).
        growth: exp(tG), for the matrix G that maps (u, 1) to (g, 0).
    """

    def __init__(self, model: Model, moves: FloatArray, growth: FloatArray) -> None:
        self._model, self._moves, self._growth = model, moves, growth

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.asarray(self._by_scramble(x).mean(axis=1))

    def standard_errors(self, x: FloatArray) -> FloatArray:
        """Return the largest among the components, at each point."""
        return np.asarray(self._by_scramble(x).std(axis=1, ddof=1).max(axis=1) / _SCRAMBLES**0.5)

    def _by_scramble(self, x: FloatArray) -> FloatArray:
        model, moves = self._model, self._moves
        means, rows = np.empty((len(x), _SCRAMBLES, model.components)), 1 + _BATCH // len(moves)
        for start in range(0, len(x), rows):
            own = slice(start, start + rows)
            ends = extension_of(model).points(x[own, None] + moves).reshape(-1, model.dim)
            means[own] = (
                model.initial(ends).reshape(*means[own].shape[:2], -1, model.components).mean(2)
            )
        return np.asarray(means @ self._growth[:-1, :-1].T + self._growth[:-1, -1])


class _FreshMeshes(MeshAdaptation):
    """A mesh for each kept time, fitted from the coarsest on. `values` are those on the latest."""

    def __init__(
        self,
        model: Model,
        coarsest: Mesh,
        fit: Callable[[Mesh, Sampler], tuple[Mesh, FloatArray]],
        means: Callable[[float], Sampler],
    ) -> None:
        super().__init__(model)
        self._coarsest, self._fit = coarsest, fit
        self.means, self.values = means, np.empty(0)

    def before_step(self, system_on: SystemOn, state: State, times: list[float]) -> Mesh:
        # Early times need the most nodes, and a mesh that has spent its budget says so for good.
        start = state.mesh if state.mesh.exhausted else self._coarsest
        mesh, self.values = self._fit(start, self.means(times[-1]))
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
        return np.array([self.meshes.means(t)(state.mesh.points) for t in times.tolist()])

    def sample_times(self, start: float, end: float) -> list[float]:
        return [end]

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        if self.repeats is not None:
            return Step(self.meshes.means(end)(state.mesh.points))
        return Step(self.meshes.values)
