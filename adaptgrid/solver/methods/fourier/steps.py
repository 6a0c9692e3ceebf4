"""Step-size control on a Fourier grid: explicit steps, and exponential ones where u is stiff."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.operators.fourier.linear_part import LinearPart
from adaptgrid.operators.fourier.system import Evaluation, FourierSystem
from adaptgrid.operators.system import System
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.problem.terms import Drift
from adaptgrid.schemes import dormand_prince, exponential
from adaptgrid.schemes.step_size import step_factor
from adaptgrid.schemes.thin_layers import StepPath
from adaptgrid.solver.amplification import ErrorAmplification
from adaptgrid.solver.method import Unresolved
from adaptgrid.solver.methods.fourier.allowance import Allowance
from adaptgrid.solver.methods.fourier.rates import ForcingRates, spectral_bound
from adaptgrid.solver.state import State
from adaptgrid.solver.step_control import Step, VariableSteps

# The explicit step has the higher order. It is cheaper until the linear part is this many times
# faster than the rest, and whenever a step spans at most so many of the linear part's times.
_STIFFNESS_RATIO, _SHORT_STEP = 12.0, 3.0

# The mean of ∂g/∂u joins the linear part if that makes the rest this many times slower.
_LINEAR_RATIO = 3.0

# A step may exceed its limit by this factor, since the limit changes from step to step.
_SLACK = 1.12

# An exponential step keeps its length, and so its weights, rather than change by such a factor.
_STEADY_FACTORS = 0.9, 1.25

# From this gain on, a disturbance that is too small for the error estimate to see still matters.
_SEED_GAIN = 10.0

# The relative error of a step on exp(z) is about (z / scale) ** power: explicit and exponential.
_EXPLICIT_GROWTH, _EXPONENTIAL_GROWTH = (5.5, 9), (4.0, 6)

# The nodes on whose way a step is searched for thin layers of the forcing.
_LAYER_NODES = 64


@dataclass(frozen=True, eq=False)
class _Stiffness:
    """The rates of a system at the start of a step.

    Attributes:
        constant: The part of ∂g/∂u that is the same everywhere, if it is most of it.
        linear: The norm of what an exponential step takes exactly, that part included.
        pointwise: The norm of the rest of ∂g/∂u.
        other: The norm of what else is taken explicitly: inputs, and a drift that varies.
        growth: The rate at which a small disturbance grows, if it can grow by much.
    """

    constant: FloatArray
    linear: float
    pointwise: float
    other: float
    growth: float

    @classmethod
    def of(cls, system: FourierSystem, t: float, rates: ForcingRates) -> "_Stiffness":
        jacobian = rates.jacobian.pointwise
        constant = (jacobian.max(axis=0) + jacobian.min(axis=0)) / 2
        whole, rest = spectral_bound(jacobian), spectral_bound(jacobian - constant)
        if _LINEAR_RATIO * rest > whole:
            constant, rest = np.zeros_like(constant), whole
        linear, other = system.symbol_norm + whole - rest, float(rates.jacobian.input_norms.max())
        for _, term in system.variable_terms:
            if isinstance(term.term, Drift):
                other += term(t).norm
            else:
                linear += term(t).norm
        growth = rates.growth_rate if rates.gain > _SEED_GAIN else 0.0
        return cls(constant, linear, rest, other, growth)


_Norm: TypeAlias = Callable[[FloatArray], float]


class _Scheme(NamedTuple):
    """A way to take a step, the order of its estimate, and the inverse of its longest step."""

    advance: Callable[[FourierSystem, State, float, Evaluation, _Norm], tuple[FloatArray, float]]
    order: int
    rate: float


@dataclass(frozen=True, eq=False)
class ExplicitSteps(VariableSteps):
    """Steps of Dormand and Prince's method, as long as `allowance` permits.

    Attributes:
        relative: The same as a share of u, for the growth of small disturbances.
        first: The length of the first step.
        longest: The longest step.
        caution: The share of the longest stable step that may be taken.
        most_steps: The most that stiffness may call for, or else another method takes over.
    """

    allowance: Allowance
    relative: float
    first: float
    longest: float
    caution: float
    most_steps: float

    def first_dt(self, model: Model) -> float:
        return self.first

    def next_time(self, t: float, dt: float) -> float:
        return super().next_time(t, min(dt, self.longest))

    def step(
        self, system: System, state: State, end: float, amplification: ErrorAmplification
    ) -> Step:
        assert isinstance(system, FourierSystem)
        h = end - state.time
        if system.model.homogeneous:
            spectrum = np.exp(h * system.symbol) * system.mesh.transform(state.values)
            return Step(system.mesh.inverse(spectrum))
        assert isinstance(amplification, ForcingRates)
        at_start = system.evaluation(self.sample_times(state.time, end)[0], state.values)
        scheme = self._scheme(system, _Stiffness.of(system, at_start.t, amplification), h)
        if scheme.rate * (self.stops[-1] - state.time) > self.most_steps:
            raise Unresolved("takes no problem that is so stiff")
        longest = self.caution / max(scheme.rate, 1e-300)
        if h > _SLACK * longest:
            return Step(state.values, longest, worst_node=0)
        allowance = self.allowance / amplification.peak_gain
        norm = partial(allowance.share, system.mesh, size=float(np.abs(state.values).max()))
        values, error = scheme.advance(system, state, end, at_start, norm)
        if error <= 1 and system.model.forcing:
            error = max(error, norm(self._missed(system, at_start, h, values, scheme.order)))
        factor = step_factor(error if error < np.inf else np.inf, scheme.order)
        if not error <= 1:
            worst = int(np.abs(state.values).max(axis=1).argmax())
            return Step(state.values, h * factor, worst_node=worst)
        steady = _STEADY_FACTORS[0] < factor < _STEADY_FACTORS[1]
        return Step(values, min(h if steady else h * factor, longest))

    def _scheme(self, system: FourierSystem, stiffness: _Stiffness, h: float) -> _Scheme:
        fastest = stiffness.linear + stiffness.pointwise + stiffness.other
        growth = stiffness.growth / self._span(*_EXPLICIT_GROWTH)
        rate = max(fastest / dormand_prince.STABILITY_LIMIT, growth)
        return _Scheme(self._explicit, dormand_prince.ERROR_ORDER, rate)

    def _missed(
        self, system: FourierSystem, at: Evaluation, h: float, values: FloatArray, order: int
    ) -> FloatArray:
        """Return the errors, at some nodes, from layers of the forcing that lay between the stages.

        The stages of all nodes together sample g finely over the range of u. That leaves a step
        which moves u by more than its range, and the very thin layers that a forcing may have at 0.
        """
        model, before, change = system.model, at.values, np.abs(values - at.values)
        crossed = (before * values < 0) & (
            np.minimum(change, np.abs(values)) > self.allowance.least
        )
        nodes = np.flatnonzero(crossed) // model.components
        if not model.uniform or (change.max(axis=0) > np.ptp(before, axis=0) / 2).any():
            nodes = np.append(nodes, system.sample)
        if not len(nodes):
            return np.zeros(1)
        nodes = nodes[:: 1 + len(nodes) // _LAYER_NODES]
        x, u, inputs = system.mesh.points[nodes], before[nodes], rows_of(at.inputs, nodes)
        jacobian = model.jacobian(at.t, x, u, model.unchecked_forcing(at.t, x, u, inputs), inputs)
        return StepPath(model, x, at.t, h, u, values[nodes], inputs).missed(order - 1, jacobian)

    def _span(self, scale: float, power: int) -> float:
        """Return the most e-foldings that a step can follow to the relative accuracy."""
        return float(scale * self.relative ** (1 / power))

    def _explicit(
        self, system: FourierSystem, state: State, end: float, at_start: Evaluation, norm: _Norm
    ) -> tuple[FloatArray, float]:
        first = system.slope_of(at_start)
        return dormand_prince.dormand_prince_step(
            system.slope, state.time, state.values, end, first, norm
        )


@dataclass(frozen=True, eq=False)
class FourierSteps(ExplicitSteps):
    """The same, or exponential steps while the linear part is much faster than the rest."""

    # Only a cache: the weights of the latest step, by all that they depend on.
    _weights: dict[object, exponential.ExponentialStep] = field(default_factory=dict)

    def _scheme(self, system: FourierSystem, stiffness: _Stiffness, h: float) -> _Scheme:
        slow = stiffness.pointwise + stiffness.other
        if not system.autonomous:
            slow = max(slow, _SHORT_STEP / h / _STIFFNESS_RATIO)
        if stiffness.linear <= _STIFFNESS_RATIO * slow:
            return super()._scheme(system, stiffness, h)
        growth = min(stiffness.growth, slow) / self._span(*_EXPONENTIAL_GROWTH)
        rate = max(stiffness.pointwise / exponential.STABILITY_LIMIT, growth)
        return _Scheme(
            partial(self._exponential, stiffness.constant), exponential.ERROR_ORDER, rate
        )

    def _exponential(
        self,
        constant: FloatArray,
        system: FourierSystem,
        state: State,
        end: float,
        at_start: Evaluation,
        norm: _Norm,
    ) -> tuple[FloatArray, float]:
        # Equal steps differ in their last bits. With those cut off, they share their weights.
        h = float(f"{end - state.time:.13e}")
        part = LinearPart(system, constant, state.time + h / 2)
        key = (system.mesh, h, constant.tobytes(), part.time)
        if key not in self._weights:
            self._weights.clear()
            self._weights[key] = exponential.ExponentialStep(part.eigenvalues, h)
        start = part.to_modes(at_start.spectrum)
        first = part.less_linear(system.remainder_of(at_start), at_start.spectrum)
        result, error = self._weights[key](part.remainder, state.time, start, end, first)
        values, errors = (system.mesh.inverse(part.from_modes(v)) for v in (result, error))
        return values, norm(errors)
