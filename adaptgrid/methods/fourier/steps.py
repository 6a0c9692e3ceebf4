"""Step-size control on a Fourier grid: explicit steps, and exponential ones where u is stiff."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from adaptgrid.methods.fourier.allowance import Allowance
from adaptgrid.methods.fourier.layers import LayerSearch
from adaptgrid.methods.fourier.linear_part import LinearPart
from adaptgrid.methods.fourier.rates import ForcingRates
from adaptgrid.methods.fourier.stiffness import Stiffness
from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.integrator import Integrator, Step, step_factor
from adaptgrid.stepping.integrators import dormand_prince, exponential
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# The explicit step has the higher order. It is cheaper until the linear part is this many times
# faster than the rest, and whenever a step spans at most so many of the linear part's times.
_STIFFNESS_RATIO, _SHORT_STEP = 12.0, 3.0

# From this ratio on, an exponential step is cheaper if it is that many times as long as a stable
# explicit one. So once in so many steps that stability alone holds back, a longer one is tried.
_TRIAL_RATIO, _BREAK_EVEN, _TRIAL_STEPS, _TRIAL_FACTOR = 2.0, 1.4, 8, 2.0

# Stiffness often passes, as under g = −u³. So many steps are taken before it counts as lasting.
_TRANSIENT_STEPS = 40

# A step may exceed its limit by this factor, since the limit changes from step to step.
_SLACK = 1.12

# An exponential step keeps its length, and so its weights, rather than change by such a factor.
# In a wider range, two runs could keep much the same length, and so hide their common error.
_STEADY_FACTORS = 0.96, 1.12

# The relative error of a step on exp(z) is about (z / scale) ** power: explicit and exponential.
_EXPLICIT_GROWTH, _EXPONENTIAL_GROWTH = (4.4, 9), (4.0, 6)

# The first step spans at most so many of the forcing's times, at an accuracy of |u| itself. As
# measured, that step is then mostly accepted.
_FIRST_EXPLICIT, _FIRST_EXPONENTIAL = 5.2, 2.6

# An initial layer is stepped over unless the forcing adds this many times the allowance within it.
_LAYER_EXCESS = 100.0


_Norm: TypeAlias = Callable[[FloatArray], float]


class _Scheme(NamedTuple):
    """A way to take a step, and what limits its length.

    Attributes:
        order: That of its error estimate.
        stable_rate: The inverse of its longest stable step.
        growth_rate: The inverse of the longest step that follows a growing disturbance.
        first: Its longest first step.
        steady_factors: It keeps its length rather than change by a factor between these.
        has_alternative: Whether another scheme may do better past its longest stable step.
    """

    advance: Callable[[FourierSystem, State, float, Evaluation, _Norm], Step]
    order: int
    stable_rate: float
    growth_rate: float
    first: float = np.inf
    steady_factors: tuple[float, float] = (1.0, 1.0)
    has_alternative: bool = False


@dataclass(frozen=True, eq=False)
class ExplicitSteps(Integrator):
    """Steps of Dormand and Prince's method, as long as `allowance` permits.

    Attributes:
        relative: The same as a share of u, for the growth of small disturbances.
        forcing_time: The time in which the forcing changes u at first.
        shortening: A factor on the first step, so that no two runs take the same steps.
        caution: The share of the longest stable step that may be taken.
        most_steps: The most that stiffness may call for, or else another method takes over.
    """

    allowance: Allowance
    relative: float
    forcing_time: float
    shortening: float
    caution: float
    most_steps: float

    def first_dt(self, model: Model) -> float:
        return self._first_step(_FIRST_EXPLICIT, dormand_prince.ERROR_ORDER)

    def next_time(self, t: float, dt: float, stop: float) -> float:
        end = super().next_time(t, dt, stop)
        return end if t or end == stop else self.shortening * end

    def attempt(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, FourierSystem)
        h = end - state.time
        if system.model.homogeneous:
            spectrum = np.exp(h * system.symbol) * system.mesh.transform(state.values)
            return Step(system.mesh.inverse(spectrum))
        assert isinstance(amplification, ForcingRates)
        at_start = system.evaluation(self.sample_times(state.time, end)[0], state.values)
        scheme = self._scheme(system, Stiffness.of(system, at_start.t, amplification), state, h)
        steps_left = scheme.stable_rate * (system.model.t_end - state.time)
        if steps_left > self.most_steps and state.steps >= _TRANSIENT_STEPS:
            raise Unresolved("takes no problem that is so stiff")
        longest = self.caution / max(scheme.stable_rate, scheme.growth_rate, 1e-300)
        allowed = longest if state.time else min(longest, scheme.first)
        if h > _SLACK * allowed:
            return Step.too_long(state, allowed)
        allowance = self.allowance / amplification.peak_gain
        norm = partial(allowance.share, system.mesh, size=float(np.abs(state.values).max()))
        step = scheme.advance(system, state, end, at_start, norm)
        if not step.rejected and system.model.forcing:
            missed = self._layers.missed(system, at_start, h, step.values, scheme.order - 1)
            step = step if missed is None else replace(step, error=max(step.error, norm(missed)))
        if step.rejected:
            return step
        factor, trial = step_factor(step.error, scheme.order), state.steps % _TRIAL_STEPS == 0
        if scheme.has_alternative and trial and h * factor > _SLACK * longest:
            return replace(step, order=None, longest=_TRIAL_FACTOR * longest)
        if scheme.steady_factors[0] < factor < scheme.steady_factors[1]:
            return replace(step, order=None, longest=min(h, longest))
        return replace(step, longest=longest)

    def _scheme(
        self, system: FourierSystem, stiffness: Stiffness, state: State, h: float
    ) -> _Scheme:
        growth = stiffness.growth / self._span(stiffness, *_EXPLICIT_GROWTH)
        rate = (stiffness.linear + stiffness.slow) / dormand_prince.STABILITY_LIMIT
        return _Scheme(self._explicit, dormand_prince.ERROR_ORDER, rate, growth)

    @cached_property
    def _layers(self) -> LayerSearch:
        return LayerSearch(self.allowance.largest)

    def _first_step(self, times: float, order: int) -> float:
        largest = self.relative * self.allowance.largest / self.allowance.least
        return float(times * self.forcing_time * largest ** (1 / order))

    def _span(self, stiffness: Stiffness, scale: float, power: int) -> float:
        """Return the most e-foldings that a step can follow to the relative accuracy."""
        return float(scale * (self.relative / stiffness.foldings) ** (1 / power))

    def _explicit(
        self, system: FourierSystem, state: State, end: float, at_start: Evaluation, norm: _Norm
    ) -> Step:
        first = system.slope_of(at_start)
        return dormand_prince.dormand_prince_step(
            system.slope, state.time, state.values, end, first, norm
        )


@dataclass(frozen=True, eq=False)
class FourierSteps(ExplicitSteps):
    """The same, or exponential steps while the linear part is much faster than the rest."""

    # Only a cache: the weights of the latest step, by all that they depend on.
    _weights: dict[object, exponential.ExponentialStep] = field(default_factory=dict)

    def _scheme(
        self, system: FourierSystem, stiffness: Stiffness, state: State, h: float
    ) -> _Scheme:
        slow = stiffness.slow
        if not system.autonomous:
            slow = max(slow, _SHORT_STEP / h / _STIFFNESS_RATIO)
        if stiffness.linear <= _STIFFNESS_RATIO * slow:
            explicit = super()._scheme(system, stiffness, state, h)
            unstable = explicit.stable_rate > explicit.growth_rate
            alternative = (
                bool(state.time) and unstable and stiffness.linear > _TRIAL_RATIO * stiffness.slow
            )
            if not (alternative and h * explicit.stable_rate > _BREAK_EVEN * self.caution):
                return explicit._replace(has_alternative=alternative)
        growth = min(stiffness.growth, slow) / self._span(stiffness, *_EXPONENTIAL_GROWTH)
        rate = stiffness.pointwise / exponential.STABILITY_LIMIT
        advance, order = partial(self._exponential, stiffness.constant), exponential.ERROR_ORDER
        first = self._first_step(_FIRST_EXPONENTIAL, order)
        if not state.time:
            first = min(first, self._initial_layer(system, state.values, stiffness.slow))
        return _Scheme(advance, order, rate, growth, first, _STEADY_FACTORS)

    def _initial_layer(self, system: FourierSystem, values: FloatArray, slow: float) -> float:
        """Return the time in which the linear part reshapes u, if the rest counts within it."""
        amplitudes = np.abs(system.mesh.transform(values))
        rate = (np.abs(system.symbol) * amplitudes).sum() / (amplitudes.sum() + 1e-300)
        counts = slow * np.abs(values).max() > _LAYER_EXCESS * rate * self.allowance.largest
        return float(1 / rate) if rate and counts else np.inf

    def _exponential(
        self,
        constant: FloatArray,
        system: FourierSystem,
        state: State,
        end: float,
        at_start: Evaluation,
        norm: _Norm,
    ) -> Step:
        # Equal steps differ in their last bits. With those cut off, they share their weights.
        h = float(f"{end - state.time:.13e}")
        part = LinearPart(system, constant, state.time + h / 2)
        key = (system.mesh, h, constant.tobytes(), part.time)
        if key not in self._weights:
            self._weights.clear()
            self._weights[key] = exponential.ExponentialStep(part.eigenvalues, h)
        start = part.to_modes(at_start.spectrum)
        first = part.less_linear(system.remainder_of(at_start), at_start.spectrum)
        modes = exponential.Modes(part.remainder, lambda v: system.mesh.inverse(part.from_modes(v)))
        return self._weights[key](modes, state.time, start, end, first, norm)
