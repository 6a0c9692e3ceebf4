"""Steps on a Fourier mesh: explicit ones, and exponential ones where the linear part is stiff."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adaptgrid.methods.fourier.rates import ForcingRates, Stiffness
from adaptgrid.methods.fourier.resolution import Allowance
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.integrator import Integrator, Step, inside_step
from adaptgrid.stepping.integrators import dormand_prince, exponential
from adaptgrid.stepping.integrators.thin_layers import StepPath
from adaptgrid.stepping.method import Inefficient
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# With du/dt = L u + N, a stable explicit step is 5.5 / (‖L‖ + ‖N′‖), and an exponential one of six
# digits is 0.4 / ‖N′‖. So the second is the longer from about this ratio ‖L‖ / ‖N′‖ on.
_STIFFNESS_RATIO = 12.0

# Under a source that depends on t, the higher order wins as long as h ‖L‖ is below this.
_SHORT_STEP = 3.0

# ‖N′‖ may be set by modes that u hardly has, as under −u u_x. So from this ratio on, a longer
# exponential step is tried where stability alone holds the explicit ones back.
_TRIAL_RATIO = 2.0

# That happens once in so many steps, which bounds the cost of the trials that fail.
_TRIAL_STEPS = 8

# A trial is at most this many times as long as a stable explicit step.
_TRIAL_FACTOR = 2.0

# An exponential step costs this many explicit ones, with its weights.
_EXPONENTIAL_COST = 1.4

# Stiffness often passes, as under g = −u³. So many steps are taken before it counts as lasting.
_TRANSIENT_STEPS = 40

# An initial layer is stepped over unless N adds this many times the allowance within it.
_LAYER_EXCESS = 100.0

# Two runs with the same steps would hide their common error. So each run shortens the longest step
# by this factor, and every other run the first step.
_SHORTENING = 0.87

# The longest step is not shortened below this share, which seven runs reach.
_LEAST_SHARE = 0.4

# The nodes of the rule in t, and of that which checks it. Both follow several periods in a step.
_LOBATTO_NODES = (24, 17)

# The order that their difference is taken to have: far below the true one, which needs smoothness.
_QUADRATURE_ORDER = 12

_EXPLICIT = "explicit"


@dataclass(frozen=True, eq=False, kw_only=True)
class FourierSteps(exponential.ExponentialIntegrator):
    """Exponential steps, or Dormand and Prince's wherever their higher order makes them cheaper.

    Attributes:
        index: That of the run.
        forcing_time: The time in which the forcing changes u at first.
        most_steps: The most that stability may call for, or else another method takes over.
    """

    allowance: Allowance
    index: int
    forcing_time: float
    most_steps: float

    def first_dt(self, model: Model) -> float:
        return self.forcing_time * dormand_prince.growth_span(self._largest_share)

    def next_time(self, t: float, dt: float, stop: float) -> float:
        end = super().next_time(t, dt, stop)
        return end if t or end == stop else _SHORTENING ** (self.index % 2) * end

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        if not isinstance(amplification, ForcingRates):
            return np.inf
        rates, trial = amplification.stiffness, 1.0
        relative = self.relative / rates.foldings
        if self._is_exponential(system, state, rates):
            stable = rates.pointwise / exponential.STABILITY_LIMIT
            growth = min(rates.growth, rates.rest) / exponential.growth_span(relative)
        else:
            stable = rates.whole / dormand_prince.STABILITY_LIMIT
            growth = rates.growth / dormand_prince.growth_span(relative)
            if rates.linear > _TRIAL_RATIO * rates.rest and (state.steps + 1) % _TRIAL_STEPS == 0:
                trial = _TRIAL_FACTOR
        steps_left = stable * (system.model.t_end - state.time)
        if steps_left > self.most_steps and state.steps >= _TRANSIENT_STEPS:
            raise Inefficient("takes no problem that is so stiff")
        return self._share / max(stable / trial, growth, 1e-300)

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        if not isinstance(amplification, ForcingRates):
            return super().attempt(system, state, end, amplification)
        assert isinstance(system, FourierSystem)
        model, start, u, rates = system.model, state.time, state.values, amplification.stiffness
        at = system.evaluation(self.sample_times(start, end)[0], u)
        norm = self.error_norm(system, state, amplification)
        if not self._is_exponential(system, state, rates):
            slope = system.slope_of(at)
            step = dormand_prince.dormand_prince_step(system.slope, start, u, end, slope, norm)
            step = replace(step, variant=_EXPLICIT)
        elif (
            self.repeats is None
            and not start
            and min(state.dt, end) > (first := self._first_exponential(system, u, rates))
        ):
            return Step.too_long(state, first)
        else:
            step = self._exponential(system, state, end, amplification)
        if step.rejected or self.repeats is not None or not (model.forcing and step.order):
            return step
        path = StepPath(model, system.mesh.points, at.t, end - start, u, step.values, at.inputs)
        missed = path.missed_at_sample(step.order - 1, self.allowance.largest)
        return replace(step, error=max(step.error, norm(missed))) if missed.any() else step

    def splitting(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> exponential.Splitting:
        assert isinstance(system, FourierSystem)
        if not isinstance(amplification, ForcingRates):
            mesh = system.mesh
            return exponential.Splitting(system.symbol, mesh.transform(state.values), mesh.inverse)
        start, middle, _ = self.sample_times(state.time, end)
        at = system.evaluation(start, state.values)
        return system.splitting(at, amplification.stiffness.constant, middle)

    def error_norm(
        self, system: System, state: State, amplification: ErrorAmplification
    ) -> Callable[[FloatArray], float]:
        assert isinstance(system, FourierSystem)
        assert isinstance(amplification, ForcingRates)
        allowance = self.allowance / amplification.peak_gain
        return partial(allowance.share, system.mesh, size=float(np.abs(state.values).max()))

    @property
    def _share(self) -> float:
        return max(_SHORTENING**self.index, _LEAST_SHARE)

    @property
    def _largest_share(self) -> float:
        """The largest error at any node, as a share of |u|."""
        return self.relative * self.allowance.largest / self.allowance.least

    def _is_exponential(self, system: System, state: State, rates: Stiffness) -> bool:
        if self.repeats is not None:
            return self.repeats != _EXPLICIT
        short = not system.model.autonomous and state.dt * rates.linear <= _SHORT_STEP
        if rates.linear > _STIFFNESS_RATIO * rates.rest and not short:
            return True
        explicit_steps = state.dt * rates.whole / (self._share * dormand_prince.STABILITY_LIMIT)
        on_trial = bool(state.time) and rates.linear > _TRIAL_RATIO * rates.rest
        return on_trial and explicit_steps > _EXPONENTIAL_COST

    def _exponential(
        self, system: FourierSystem, state: State, end: float, amplification: ForcingRates
    ) -> Step:
        """Take an exponential step, which splits a diffusion at its largest value in the cell.

        Where D is less than that by a ratio ρ, a mode with h‖L‖ ≫ 1 changes by O(1/ρ) in a step of
        any length. Step doubling then understates the error by up to min(ρ, h‖L‖).
        """
        h, middle = end - state.time, self.sample_times(state.time, end)[1]
        ratio = max((term.overstatement(middle) for _, term in system.variable_terms), default=1.0)
        ratio = min(ratio, 1 + h * amplification.stiffness.linear)
        if (
            ratio > exponential.DIFFUSION_RATIO
            and self.most_steps < np.inf
            and self.repeats is None
        ):
            raise Inefficient("is slow on a `diffusion` that grows far outside the domain")
        step = super().attempt(system, state, end, amplification)
        return replace(step, error=ratio * step.error)

    def _first_exponential(self, system: FourierSystem, u: FloatArray, rates: Stiffness) -> float:
        """Return a first step within the time in which L reshapes u, if N counts in that time."""
        amplitudes = np.abs(system.mesh.transform(u))
        rate = (np.abs(system.symbol) * amplitudes).sum() / (amplitudes.sum() + 1e-300)
        counts = rates.rest * np.abs(u).max() > _LAYER_EXCESS * rate * self.allowance.largest
        layer = float(1 / rate) if rate and counts else np.inf
        # The estimate is about Taylor's term (h / forcing_time)^order / order!.
        order = exponential.ERROR_ORDER
        span = (math.factorial(order) * self._largest_share) ** (1 / order)
        return min(layer, float(self.forcing_time * span))


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadratureSteps(Integrator):
    """û(t + h) = exp(∫ ψ(s, k) ds) û(t), with no forcing and terms that depend on t alone.

    Such terms commute, so the only error is that of Lobatto's rule, and no step is unstable.
    """

    allowance: Allowance

    @staticmethod
    def suits(model: Model) -> bool:
        varying = [term for term in model.terms if not term.constant]
        uniform = (isinstance(t, Drift | Diffusion) and t.coefficient.uniform for t in varying)
        return bool(varying) and all(uniform) and not model.forcing

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, FourierSystem)
        mesh, h, results = system.mesh, end - state.time, []
        spectrum = mesh.transform(state.values)
        for count in _LOBATTO_NODES:
            z = legendre.lobatto(count)
            times, weights = inside_step(state.time, end, (1 + z) / 2), legendre.from_values(z)[0]
            mean = system.symbol.astype(complex)
            for columns, term in system.variable_terms:
                mean[..., columns] += term.summed_symbol(times, weights)
            results.append(mesh.inverse(np.exp(h * mean) * spectrum))
        fine, coarse = results
        size = float(np.abs(state.values).max())
        return Step(fine, self.allowance.share(mesh, fine - coarse, size), _QUADRATURE_ORDER)
