"""The method of lines on a grid with spectral axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Literal, TypeAlias

import numpy as np

from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.operator import InputOperator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution, Gradient, Input, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.sparse_grid.expectation.jumps import SampledJumps
from adaptgrid.sparse_grid.expectation.marks import common_marks
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh
from adaptgrid.sparse_grid.spectral.operators import (
    Calculus,
    ConstantTerms,
    Map,
    VaryingTerms,
)
from adaptgrid.stepping.system import System

#: How g is continued beyond the range of its arguments. "linear" keeps an affine g exact.
#: "constant" errs more, but is stable where g is so nonlinear in ∇u that the other is not.
Continuation: TypeAlias = Literal["linear", "constant"]

# The range is that at the nodes where the density of the paths is at least (threshold / |u|)^this.
_TRUST_POWERS = {"linear": 1.0, "constant": 0.5}

# Or at least this, which always includes the first nodes of a normal law, at exp(−3/2).
_TRUSTED_DENSITY = 0.1

# The range is widened at both ends by this share of their size.
_WIDENING = 1 / 4

# Beyond it, the slope of g is that over this share of the distance, taken towards the inside.
_SECANT_SHARE = 1e-3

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
        self._continuation = continuation
        least = min((self._mesh.rules.tol / size) ** _TRUST_POWERS[continuation], _TRUSTED_DENSITY)
        self._trusted = self._mesh.densities >= least
        self._gaussian_steps = lru_cache(_KEPT_STEPS)(self._new_gaussian_steps)
        summands = []
        for component in dict.fromkeys(term.component for term in model.terms):
            own = [term for term in model.terms if term.component == component]
            summands += [(component, self._varying(term)) for term in own if not term.constant]
            if constant := [term for term in own if term.constant]:
                summands.append((component, at_all_times(self._constant(constant))))
        inputs = list(map(self._input_operator, model.inputs, model.integrands))
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)

    def expectation(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        values = super().expectation(values, start, duration)
        # Equal steps differ by round-off, and still share their matrices.
        if steps := self._gaussian_steps(float(f"{duration:.12e}")):
            coefficients = self._mesh.coefficients(values)
            for columns, step in steps:
                coefficients[:, columns] = step(coefficients[:, columns])
            values = self._mesh.values(coefficients)
        return values

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        rates = self.generator(t)(values)
        return rates + self.forcing(t, values) if self.model.forcing else rates

    def forcing(self, t: float, values: FloatArray) -> FloatArray:
        """Return g at the nodes, continued beyond the range of u and its inputs.

        Far out, where no path goes, a polynomial may be wrong by any amount. That does no harm in a
        linear problem, but a g such as u − u³ would blow up there. The range is that at the other
        nodes, so the solution that the runs converge to is the true one.
        """
        x, inputs, q = self._mesh.points, self.inputs(t, values), values.shape[1]
        joined = values if inputs is None else np.hstack([values, inputs])

        def g(points: FloatArray, arguments: FloatArray) -> FloatArray:
            further = None if inputs is None else arguments[:, q:]
            return self.model.unchecked_forcing(t, points, arguments[:, :q], further)

        trusted = joined[self._trusted]
        low, high = trusted.min(axis=0), trusted.max(axis=0)
        sizes = np.maximum(high - low, np.maximum(high, -low)) + 1e-300
        near = joined.clip(low - _WIDENING * sizes, high + _WIDENING * sizes)
        result, far = g(x, near), np.flatnonzero((near != joined).any(axis=1))
        if len(far) and self._continuation == "linear":
            excess = joined[far] - near[far]
            lengths = (np.abs(excess) / sizes).max(axis=1)
            shares = _SECANT_SHARE / np.maximum(lengths, 1.0)[:, None]
            result[far] += (result[far] - g(x[far], near[far] - shares * excess)) / shares
        return result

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
