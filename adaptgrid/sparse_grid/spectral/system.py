"""The method of lines on a grid with spectral axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.operator import InputOperator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.linalg.krylov import arnoldi_exponential
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution, Gradient, Input, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.sparse_grid.expectation.jumps import SampledJumps
from adaptgrid.sparse_grid.expectation.marks import common_marks
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh
from adaptgrid.sparse_grid.spectral.continuation import Continuation, ContinuedModel
from adaptgrid.sparse_grid.spectral.operators import (
    Calculus,
    ConstantTerms,
    Map,
    VaryingTerms,
)
from adaptgrid.stepping.system import System

# The relative error of Arnoldi's method, which is below that of any grid in several dimensions.
_KRYLOV_ERROR = 1e-12

# The durations whose Gaussian steps are kept: those of a step and of its halves.
_KEPT_STEPS = 4


class SpectralSystem(System):
    """A system whose `generator` leaves out the drift and the diffusion along the local axes.

    Those enter its `expectation`, by exact integrals. They are constant, and commute with the rest.

    Args:
        size: A typical |u|.
        refinement: Each further one gives more nodes to the integrals over e that are sampled.
    """

    def __init__(
        self,
        discretisation: Discretisation[MixedMesh],
        size: float,
        refinement: int,
        continuation: Continuation,
    ) -> None:
        model, self._mesh = discretisation.model, discretisation.mesh
        self._setting, self._refinement = discretisation, refinement
        self._calculus = Calculus(self._mesh)
        self._gaussian_steps = lru_cache(_KEPT_STEPS)(self._new_gaussian_steps)
        summands = []
        for component in dict.fromkeys(term.component for term in model.terms):
            own = [term for term in model.terms if term.component == component]
            summands += [(component, self._varying(term)) for term in own if not term.constant]
            if constant := [term for term in own if term.constant]:
                summands.append((component, at_all_times(self._constant(constant))))
        inputs = list(map(self._input_operator, model.inputs, model.integrands))
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)
        self.model = ContinuedModel(model, self._mesh, size, continuation)

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        if all(term.constant for term in self.model.terms) and not self._mesh.local_axes:
            return super().expectation(values, start, duration)
        values = self._exponential(start + duration / 2, duration, values)
        # Equal steps differ by round-off, and still share their matrices.
        if steps := self._gaussian_steps(float(f"{duration:.12e}")):
            coefficients = self._mesh.coefficients(values)
            for columns, step in steps:
                coefficients[:, columns] = step(coefficients[:, columns])
            values = self._mesh.values(coefficients)
        return values

    def forcing(self, t: float, values: FloatArray) -> FloatArray:
        """Return g at the nodes, finite or not."""
        return self.model.unchecked_forcing(t, self._mesh.points, values, self.inputs(t, values))

    def _exponential(self, t: float, duration: float, values: FloatArray) -> FloatArray:
        """Return exp(duration · A(t)) of the values, by Arnoldi's method.

        It works on the weighted surpluses, since the far nodes would rule any norm of the values.
        """
        mesh, generator = self._mesh, self.generator(t)
        if not (generator.summands and np.isfinite(values).all()):
            return values.copy()
        weights = np.ones((len(values), 1))
        for k, axis in mesh.spectral_axes.items():
            weights[:, 0] *= axis.peaks[mesh.indices[:, k]]

        def apply(surpluses: FloatArray) -> FloatArray:
            return (
                duration * weights * mesh.coefficients(generator(mesh.values(surpluses / weights)))
            )

        start = weights * mesh.coefficients(values)
        return mesh.values(arnoldi_exponential(apply, start, 1.0, _KRYLOV_ERROR) / weights)

    def _constant(self, terms: list[Term]) -> ConstantTerms:
        measures = [measure_of(term.kernel) for term in terms if isinstance(term, Jumps)]
        maps = [self._calculus.integral(measure.parts) for measure in measures]
        drift, diffusion = constant_coefficients(terms, self._setting.model)
        if drift.any() or diffusion.any():
            maps.append(self._calculus.transport(drift, diffusion))
        rate = sum(mass * law.total for measure in measures for mass, law in measure.parts)
        return ConstantTerms(self._mesh, maps, rate)

    def _varying(self, term: Term) -> OperatorAt:
        if isinstance(term, Jumps):
            return self._sampled(term, None)
        assert isinstance(term, Drift | Diffusion)

        def at(t: float) -> VaryingTerms:
            own = term(t, self._mesh.points)
            return VaryingTerms(self._calculus, *((own, None) if own.ndim == 2 else (None, own)))

        return at_all_times(at(0.0)) if term.steady else lru_cache(maxsize=1)(at)

    def _sampled(self, term: Jumps, weight: Callback | None) -> OperatorAt:
        if term.constant and weight is not None:
            marks, chances = common_marks(term.kernel, self._refinement)
            rates = term.kernel.rate * chances * weight(marks)[:, 0]
            shifts = self._calculus.shifts(marks, rates)
            return at_all_times(ConstantTerms(self._mesh, [shifts], float(rates.sum())))
        at = partial(SampledJumps, term, weight, self._setting, self._refinement, 0.0)
        return at_all_times(at(0.0)) if term.steady else lru_cache(maxsize=1)(at)

    def _input_operator(self, entry: Input, integrand: Callback | None) -> InputOperator:
        model, mesh = self._setting.model, self._mesh

        def alone(own: Map) -> TimeDependentSum:
            operator = at_all_times(ConstantTerms(mesh, [own]))
            return TimeDependentSum([(None, operator)], model.components)

        if isinstance(entry, Gradient):
            partials = [alone(partial(self._calculus.partial, k)) for k in range(model.dim)]
            return _SpectralGradient(partials, calculus=self._calculus)
        if isinstance(entry, Convolution):
            convolution = self._calculus.integral(jump_measure(entry).parts)
            return InputOperator([alone(convolution)], integrand)
        if not isinstance(entry, JumpIntegral):
            return integral_input(entry, integrand, self._setting)
        weight = Callback(entry.weight, "weight", ())
        jumps = [term for term in model.terms if isinstance(term, Jumps)]
        summands = [(term.component, self._sampled(term, weight)) for term in jumps]
        return InputOperator([TimeDependentSum(summands, model.components)])

    def _new_gaussian_steps(self, duration: float) -> list[tuple[slice, Map]]:
        model, steps, local = self.model, [], list(self._mesh.local_axes)
        for term in model.terms:
            drift, diffusion = constant_coefficients([term], model)
            if drift[local].any() or diffusion[local].any():
                k, variances = term.component, 2 * duration * diffusion.diagonal()
                columns = slice(None) if k is None else slice(k, None, model.components)
                steps.append((columns, self._calculus.gaussian_step(duration * drift, variances)))
        return steps


@dataclass(frozen=True, eq=False)
class _SpectralGradient(InputOperator):
    """All the partial derivatives, from one set of coefficients."""

    calculus: Calculus = field(kw_only=True)

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        mesh = self.calculus.mesh
        coefficients = mesh.coefficients(u)
        slopes = [mesh.values(self.calculus.partial(k, coefficients)) for k in range(x.shape[1])]
        return np.stack(slopes, axis=2).reshape(len(u), -1)


def constant_coefficients(terms: Sequence[Term], model: Model) -> tuple[FloatArray, FloatArray]:
    """Return b (d,) and D (d, d), summed over those of the terms that are constant."""
    x, drift, diffusion = model.box.T[:1], np.zeros(model.dim), np.zeros((model.dim, model.dim))
    for term in terms:
        if isinstance(term, Drift) and term.constant:
            drift += term(0.0, x)[0]
        elif isinstance(term, Diffusion) and term.constant:
            diffusion += term(0.0, x)[0]
    return drift, diffusion
