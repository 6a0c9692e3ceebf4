"""The conditional expectation of the whole forward process, by Strang splitting of its terms."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.nonlinear_jumps import with_integrand
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.operator import InputOperator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.inputs import Gradient, Input, JumpIntegral
from adaptgrid.problem.terms import Jumps
from adaptgrid.sparse_grid.algorithm import CompoundPoisson
from adaptgrid.sparse_grid.expectation.gaussian import (
    DiagonalStep,
    DirectionalStep,
    split_diffusion,
)
from adaptgrid.sparse_grid.expectation.gradient import gradient_input
from adaptgrid.sparse_grid.expectation.jumps import SampledJumps, TruncatedJumps
from adaptgrid.sparse_grid.expectation.local_terms import LocalTerms, is_gaussian
from adaptgrid.sparse_grid.expectation.poles import Poles
from adaptgrid.sparse_grid.expectation.sampling import SampledStep
from adaptgrid.sparse_grid.expectation.walls import Walls
from adaptgrid.stepping.system import System

#: From values at a start time, and a duration, to their expectation over some of the terms.
PartialStep: TypeAlias = Callable[[FloatArray, float, float], FloatArray]

#: Such a step, with the shares of the whole step at which it starts and which it lasts.
Stage: TypeAlias = tuple[PartialStep, float, float]

# The values whose inputs are kept: those at the start of a step, and the latest iterates.
_KEPT_INPUTS = 4

# The accuracy of the rule for a JumpIntegral with `of`, on a user's grid.
_RULE_ACCURACY = 1e-8


class ForwardStepSystem(System):
    """A system that knows its drift and diffusion by their expectation alone.

    Its `generator` holds only the jumps, so it serves the schemes that work through `Equation`.

    Args:
        refinement: Each further one gives more nodes to the integrals over e that are sampled.
        slack: The share of |u| that truncated series and rules may cost, over the whole run.

    Attributes:
        local_terms: The drift and the diffusion, by component.
        stages: What the latest expectation interpolated on its way, which a mesh should resolve.
    """

    def __init__(
        self, discretisation: Discretisation[ProductMesh], refinement: int = 0, slack: float = 0.0
    ) -> None:
        model, self._setting, self._refinement = discretisation.model, discretisation, refinement
        self._poles, self._slack = Poles(discretisation.mesh), slack
        self._jumps = [term for term in model.terms if isinstance(term, Jumps)]
        summands = [(term.component, self._jump_operator(term, None)) for term in self._jumps]
        inputs = list(map(self._input_operator, model.inputs, model.integrands))
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)
        self.local_terms = LocalTerms.of(model, discretisation.region)
        self._local_stages = [self._stages_of(terms) for terms in self.local_terms]
        self.stages: list[FloatArray] = []
        self._recent_inputs: deque[tuple[float, FloatArray, FloatArray]] = deque(
            maxlen=_KEPT_INPUTS
        )

    def inputs(self, t: float, values: FloatArray) -> FloatArray | None:
        """Return the inputs, which are costly and often asked for again at the same values."""
        for time, earlier, inputs in self._recent_inputs:
            if (time == t or self._steady_inputs) and np.array_equal(earlier, values):
                return inputs.copy()
        if (fresh := super().inputs(t, values)) is not None:
            self._recent_inputs.appendleft((t, values.copy(), fresh.copy()))
        return fresh

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        model, self.stages, half = self.model, [], duration / 2
        walls = model.stops or isinstance(model.exterior, NoFlux)
        commute = not walls and all(term.constant for term in model.terms)
        if not self.local_terms:
            return self._jump_expectation(values, start, duration)
        if not self._jumps:
            return self._local_expectation(values, start, duration)
        if commute:
            self.stages.append(values := self._local_expectation(values, start, duration))
            return self._jump_expectation(values, start, duration)
        values = self._jump_expectation(values, start, half)
        values = self._local_expectation(values, start, duration)
        return self._jump_expectation(values, start + half, half)

    def store_steps(self, durations: FloatArray) -> None:
        """Prepare for many expectations over each of these durations."""
        for stages in self._local_stages:
            for step, _, share in stages:
                if isinstance(step, SampledStep):
                    step.store(np.unique(share * durations))

    def walls(self, t: float, duration: float) -> Walls | None:
        given = self.model.given
        return Walls(self, self._setting, self.local_terms, t, duration) if given else None

    def _jump_expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        """Return the expectation over the jumps alone."""
        return super().expectation(values, start, duration)

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        raise NotImplementedError("the forward step has no generator of its drift and diffusion")

    @cached_property
    def _steady_inputs(self) -> bool:
        functions = [*self.model.integrands, *(term.size for term in self._jumps)]
        return all(is_unread(callback.function, 0) for callback in functions if callback)

    def _local_expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        result = values.copy()
        for terms, stages in zip(self.local_terms, self._local_stages, strict=True):
            own = np.ascontiguousarray(values[:, terms.columns])
            for number, (step, offset, share) in enumerate(stages):
                if number:
                    self.stages.append(own)
                own = step(own, start + offset * duration, share * duration)
            result[:, terms.columns] = own
        return result

    def _stages_of(self, terms: LocalTerms) -> Sequence[Stage]:
        setting, matrix, drift = self._setting, terms.constant_diffusion, terms.constant_drift
        transport = SampledStep(terms.without_diffusion(), setting)
        if matrix is None or not matrix.any() or not is_gaussian(terms, self.model):
            costly = any(term.coefficient.derived and not term.constant for term in terms.drifts)
            if costly and terms.diffusions and not self.model.stops:
                # A compensator is an integral, so it is taken at the nodes and not on every path.
                spread = SampledStep(replace(terms, drifts=()), setting)
                return [(transport, 0.0, 0.5), (spread, 0.0, 1.0), (transport, 0.5, 0.5)]
            return [(SampledStep(terms, setting), 0.0, 1.0)]
        diagonal, directions, counts = split_diffusion(matrix, self._slack)
        across: list[Stage] = [
            (DirectionalStep(direction, count, setting, self._poles), 0.0, 1.0)
            for direction, count in zip(directions, counts, strict=True)
        ]
        if drift is not None and not (drift.any() and isinstance(self.model.exterior, NoFlux)):
            return [(DiagonalStep(drift, diagonal, setting), 0.0, 1.0), *across]
        along = DiagonalStep(np.zeros(len(matrix)), diagonal, setting)
        return [(transport, 0.0, 0.5), (along, 0.0, 1.0), *across, (transport, 0.5, 0.5)]

    def _jump_operator(self, term: Jumps, weight: Callback | None) -> OperatorAt:
        loss = self._slack / self._setting.model.t_end
        if term.constant and weight is None:
            if loss:
                return at_all_times(TruncatedJumps(term.kernel, self._setting, loss))
            return at_all_times(CompoundPoisson(term.kernel, self._setting))
        at = partial(SampledJumps, term, weight, self._setting, self._refinement, loss)
        if term.size is None or is_unread(term.size.function, 0):
            return at_all_times(at(0.0))
        return lru_cache(maxsize=1)(at)

    def _input_operator(self, entry: Input, integrand: Callback | None) -> InputOperator:
        model = self._setting.model
        if isinstance(entry, Gradient):
            return gradient_input(self._setting, self._poles)
        if not isinstance(entry, JumpIntegral):
            return integral_input(entry, integrand, self._setting)
        weight = Callback(entry.weight, "weight", ())
        summands = [(term.component, self._jump_operator(term, weight)) for term in self._jumps]
        linear = InputOperator([TimeDependentSum(summands, model.components)])
        accuracy = self._slack or _RULE_ACCURACY
        return with_integrand(linear, entry, self._setting, accuracy)
