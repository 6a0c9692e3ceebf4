"""A Fourier mesh that follows the solution: as many modes as its spectrum calls for."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.methods.fourier.blow_up import check_peak
from adaptgrid.methods.fourier.layers import check_layers
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.rates import ForcingRates
from adaptgrid.methods.fourier.resolution import Allowance, NodeDensity, Resolver
from adaptgrid.methods.fourier.spectrum import Decay
from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.integrator import Step
from adaptgrid.stepping.integrators.thin_layers import hidden_layers
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# A quadratic forcing needs √2 to 2 times the nodes of u, so the search starts at this multiple.
_SHARPENING = 1.5

# A step is repeated if its mesh misses the allowance by more than this factor. Otherwise only the
# next step gets the finer mesh.
_REPEAT_EXCESS = 4.0

# A mesh is coarsened if this share of its nodes will do, which repays its new operators.
_COARSE_SHARE = 0.75

# The coarser mesh meets the allowance with this factor to spare, lest it be refined again at once.
_COARSE_HEADROOM = 10.0

# Once in so many steps the spectrum of the forcing is looked at too, for all of them together.
_ROUTINE_STEPS = 4

# On more nodes than this a step costs so much that a coarser mesh is looked for after each, and a
# blow-up before each refinement.
_LARGE_MESH = 10_000

# Data grow if they are this many times larger in the margins than in the domain.
_GROWING_RATIO = 10

# Between the nodes u is interpolated this many times closer than the features that are sought.
_CLOSER = 4.0

# The transforms leave this many units of round-off in every value, however small the value is.
_TRANSFORM_NOISE = 4


class FasterGrowth(Exception):
    """Disturbances grow at `rate`, which is faster than the margins were made for."""

    def __init__(self, rate: float) -> None:
        self.rate = rate


class AmplifiedRoundOff(Unresolved):
    """The round-off of the transforms would grow past the tolerance, as ahead of a pulled front."""


@dataclass(eq=False)
class SpectralAdaptation(MeshAdaptation):
    """A mesh that resolves u, and what the forcing and the inputs make of it.

    Attributes:
        faintest: The least feature of the data that could come to matter.
        tol: What amplified round-off must stay below.
        size: The least that u is taken to reach.
        lead_time: The first mesh resolves what the forcing adds to u in this time.
        free_gain: The growth of errors that is left to the comparison of runs. The allowance is
            tightened for any more, so that no two runs saturate alike.
        fastest_growth: The rate up to which the margins keep the cell's ends out of the domain.
        resample: Takes values from one mesh to another.
    """

    model: Model
    resolver: Resolver
    allowance: Allowance
    density: NodeDensity
    _: KW_ONLY
    faintest: float
    tol: float
    size: float
    lead_time: float
    free_gain: float
    fastest_growth: float
    resample: Callable[[FourierMesh, FloatArray, FourierMesh], FloatArray]
    _latest: tuple[Evaluation, float, ForcingRates] | None = field(default=None, init=False)

    def initial_values(self, mesh: Mesh) -> FloatArray:
        assert isinstance(mesh, FourierMesh)
        return mesh.blend(lambda x, _: self.model.initial(x))

    def initial_mesh(self, coarsest: Mesh) -> Mesh:
        assert isinstance(coarsest, FourierMesh)
        resolver, lengths, allowance = self.resolver, self.resolver.cell.lengths, self.allowance
        first = (_SHARPENING if self.model.forcing else 1.0) * self.density.resolved * lengths
        mesh = resolver.with_nodes(coarsest, first.tolist())
        mesh, spectrum, size = resolver.resolved(mesh, self._first_data, allowance)
        if size > _GROWING_RATIO * self.size and size * mesh.round_off > self.tol:
            raise Unresolved("cannot keep the round-off of data that grow so fast below `tol`")
        counts = [decay.nodes_for(1.0) for decay in allowance.decays(mesh, spectrum, size)]
        return resolver.with_nodes(
            mesh, np.maximum(counts, self.density.visible * lengths).tolist()
        )

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        model, remaining = self.model, self.model.t_end - state.time
        if model.homogeneous:
            return ErrorAmplification(remaining, np.ones(1))
        system = system_on(state.mesh)
        assert isinstance(system, FourierSystem)
        at = system.evaluation(t, state.values)
        if self._latest and self._latest[0] is at and self._latest[1] == remaining:
            return self._latest[2]  # The step before was rejected.
        size = float(np.abs(state.values).max())
        if not np.isfinite(at.forcing).all():
            model.checked_forcing(t, system.mesh.points, state.values, at.inputs)
        rates = ForcingRates.of(system, at, max(size, self.size), remaining)
        if _TRANSFORM_NOISE * EPS * size * (rates.transform_gain - 1) > self.tol:
            raise AmplifiedRoundOff("cannot keep its round-off from growing past `tol`")
        limit = self.fastest_growth
        if limit < np.inf and (rate := rates.exceeded_in_margins(system, at, limit)):
            raise FasterGrowth(rate)
        self._latest = at, remaining, rates
        return rates

    def after_step(
        self,
        system: System,
        state: State,
        step: Step,
        times: list[float],
        amplification: ErrorAmplification,
    ) -> tuple[Mesh, bool]:
        if self.model.homogeneous:
            return state.mesh, False
        assert isinstance(system, FourierSystem)
        assert isinstance(amplification, ForcingRates)
        mesh, at = system.mesh, system.evaluation(times[-1], step.values)
        gain = max(amplification.transform_gain / self.free_gain, amplification.peak_gain)
        allowance = self.allowance / gain
        size = float(np.abs(step.values).max())
        decays = allowance.decays(mesh, at.spectrum, size)
        h = times[-1] - state.time
        last = times[-1] + h / 2 > self.model.t_end
        routine = last or state.steps % _ROUTINE_STEPS == 0
        if mesh.size > _LARGE_MESH and not routine:
            routine = self._coarser(mesh, decays) is not None
        # A convolution smooths, so u does not show that its operand is aliased.
        hidden = not self.model.uniform or any(self.model.integrands)
        finer = mesh
        if routine or hidden or max(decay.error for decay in decays) > 1:
            duration = min(amplification.forcing_time, _ROUTINE_STEPS * h)
            sources = _nodal_products(system, at, duration)
            size = max(size, float(np.abs(sources).max()))
            decays = list(
                map(_worse, decays, allowance.decays(mesh, mesh.transform(sources), size))
            )
            function = partial(_between_nodes, system, [at], duration, self.faintest)
            forcing = sources[:, : self.model.components]
            worst = max(decay.error for decay in decays)
            if worst > 1 and mesh.size > _LARGE_MESH and amplification.growth_rate:
                check_peak(system, at)
            finer = self.resolver.refined(mesh, decays, forcing, function, allowance.least)
            if finer is not mesh and not self.resolver.last_resort:
                check_layers(system, at, finer.size / self.resolver.max_nodes)
            if finer is not mesh and worst > _REPEAT_EXCESS:
                return finer, True
        if not self.model.uniform:
            stages = _along_step(system, state, step.values, times)
            probed = self._probed(system, stages, amplification.forcing_time)
            return (finer, False) if probed is mesh else (probed, True)
        if finer is not mesh:
            return finer, False
        if routine and state.steps and not last:
            return self.resolver.with_nodes(mesh, self._coarser(mesh, decays) or mesh.shape), False
        return mesh, False

    def resolves(
        self, system: System, step: Step, t: float, amplification: ErrorAmplification, slack: float
    ) -> bool:
        mesh, size = system.mesh, float(np.abs(step.values).max())
        assert isinstance(mesh, FourierMesh)
        decays = self.allowance.decays(mesh, mesh.transform(step.values), size)
        return max(decay.error for decay in decays) <= slack

    def transfer(self, old: Mesh, new: Mesh, t: float, values: FloatArray) -> FloatArray:
        assert isinstance(old, FourierMesh)
        assert isinstance(new, FourierMesh)
        return self.resample(old, values, new) if t else self.initial_values(new)

    @staticmethod
    def _coarser(mesh: FourierMesh, decays: list[Decay]) -> list[float] | None:
        """Return the nodes per axis of a mesh that is worth changing down to, if there is one."""
        counts = [decay.nodes_for(1 / _COARSE_HEADROOM) for decay in decays]
        counts = list(map(min, counts, mesh.shape))
        return counts if math.prod(counts) < _COARSE_SHARE * mesh.size else None

    def _probed(self, system: FourierSystem, stages: list[Evaluation], duration: float) -> Mesh:
        """Return the mesh, or a finer one if the forcing of a step hides something from it."""
        function = _between_nodes(system, stages, duration, self.faintest)
        spectrum = system.mesh.transform(duration * np.hstack([at.forcing for at in stages]))
        return self.resolver.probed(system.mesh, spectrum, function, self.faintest)

    def _first_data(self, x: FloatArray) -> FloatArray:
        u = self.model.initial(x)
        if not self.model.forcing or self.model.inputs:
            return u
        return np.hstack([u, self.model.sources(self.lead_time / 2, x, u, self.lead_time)])


def _nodal_products(system: FourierSystem, at: Evaluation, duration: float) -> FloatArray:
    """Return the products that are formed at the nodes, in units of u, the forcing first."""
    columns = [duration * at.forcing]
    for entry, operand in zip(system.maps, at.operands, strict=True):
        scale = np.abs(at.values).max() / (np.abs(operand).max() + 1e-100)
        columns += [scale * column for column in entry.products(operand)]
    sources = np.hstack(columns)
    return np.where(np.isfinite(sources), sources, 0.0)


def _along_step(
    system: FourierSystem, state: State, after: FloatArray, times: list[float]
) -> list[Evaluation]:
    """Return the forcing at those stages of a step at which it may hide something from the mesh."""
    before = state.values
    samples = [(times[1], (before + after) / 2)]
    if not (state.time and system.model.autonomous):
        samples.append((times[0], before))
    for share in hidden_layers(system, state.time, times[-1], before, after):
        samples.append((times[1], before + share * (after - before)))
    # The end comes last, so that the next step finds its evaluation.
    return [system.evaluation(t, u) for t, u in [*samples, (times[-1], after)]]


def _between_nodes(
    system: FourierSystem, evaluations: list[Evaluation], duration: float, faintest: float
) -> Sampler:
    """Return `duration` times the forcings as a function of x, down to the `faintest` feature."""
    mesh, model, count = system.mesh, system.model, system.model.components
    columns = [a for at in evaluations for a in (at.values, at.inputs) if a is not None]
    spline = mesh.spline(mesh.transform(np.hstack(columns)), faintest / _CLOSER)

    def forcing(x: FloatArray) -> FloatArray:
        pairs = zip(evaluations, np.hsplit(spline(x), len(evaluations)), strict=True)
        return np.hstack(
            [model.sources(at.t, x, a[:, :count], duration, a[:, count:]) for at, a in pairs]
        )

    return forcing


def _worse(own: Decay, source: Decay) -> Decay:
    """Return the decay that asks for more nodes.

    A source's highest modes show in u's own. Only those far beyond alias to modes that last.
    """
    return Decay(np.maximum(own.tail, source.tail * min(source.ratio, 1.0) ** 2))
