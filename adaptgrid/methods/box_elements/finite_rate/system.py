"""The method of lines on discontinuous elements, and its Radau steps.

A mixed derivative is one gradient after the adjoint of another. So the diffusion damps every mode
for any correlation, and under `NoFlux` no flux D∇u passes a wall.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import permutations
from typing import cast

import numpy as np

from adaptgrid.elements.assembly import distinct_components, in_time
from adaptgrid.elements.flux import FluxOperator
from adaptgrid.elements.product import LineProduct
from adaptgrid.elements.robin import Face, RobinOperator
from adaptgrid.elements.smoothing import coefficients
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.operator import InputOperator, Operator, TimeDependentSum, at_all_times
from adaptgrid.methods.box_elements.finite_rate.iterative import IterativeLinearisation
from adaptgrid.methods.box_elements.finite_rate.jumps import jump_integral, jump_term
from adaptgrid.methods.box_elements.finite_rate.projection import SubcellCorrection
from adaptgrid.methods.box_elements.mesh import DiscontinuousBox
from adaptgrid.methods.box_elements.operators import AxisProducts, AxisTerm, FastDiagonalisation
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Gradient, Input, JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.integrators.radau import RadauSteps
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import ErrorAmplification

# In the mean norm a step's error counts this many times, since those of all steps add up.
_MEAN_SAFETY = 3

# The preconditioner takes the mean of a Robin condition over so many points.
_SIDE_POINTS = 16


class DiscontinuousSystem(System):
    """A system whose implicit equations are solved by iteration."""

    def __init__(
        self, discretisation: Discretisation[DiscontinuousBox], correction: SubcellCorrection | None
    ) -> None:
        self._correction = correction
        model, mesh = discretisation.model, discretisation.mesh
        jumps = [term for term in model.terms if isinstance(term, Jumps)]
        local = [term for term in model.terms if not isinstance(term, Jumps)]
        summands = [(term.component, jump_term(term, discretisation)) for term in jumps]
        summands += [
            (k, in_time(partial(_local_operator, model, mesh, k), local))
            for k in (() if model.conservative else distinct_components(model))
        ]
        if (robins := model.boundary.robins) or model.conservative:
            product = LineProduct([axis.line for axis in mesh.factors], mesh.points)
            summands += [
                (k, in_time(partial(_with_sides, model, product, k), [*local, *robins]))
                for k in range(model.components)
            ]
        pairs = zip(model.inputs, model.integrands, strict=True)
        inputs = [_input(entry, integrand, discretisation) for entry, integrand in pairs]
        super().__init__(discretisation, TimeDependentSum(summands, model.components), inputs)
        self._steady = all(term.steady for term in local if isinstance(term, Diffusion))
        self._steady &= all(side.steady for side in robins)
        self._diagonalisations = lru_cache(1)(partial(_diagonalisations, model, mesh))

    def slope(self, t: float, values: FloatArray) -> FloatArray:
        return super().slope(t, values) + self._corrections(t, values)

    def time_derivative(self, times: FloatArray, path: FloatArray) -> FloatArray:
        rates = super().time_derivative(times, path)
        for own, t, values in zip(rates, times, path, strict=True):
            own += self._corrections(t, values)
        return rates

    @property
    def is_linearised_exactly(self) -> bool:
        """No: a solve with `linearisation` is too rough for a steady state's conserved mass."""
        return False

    def linearisation(self, t: float, values: FloatArray) -> IterativeLinearisation:
        plain = super().linearisation(t, values)
        diagonalisations = self._diagonalisations(0.0 if self._steady else t)
        return IterativeLinearisation(
            **vars(plain), diagonalisations=diagonalisations, dim=self.model.dim
        )

    def preconditioner(self, jacobian: Linearisation, shift: float) -> Sampler:
        assert isinstance(jacobian, IterativeLinearisation)
        return jacobian.preconditioner(shift)

    def _corrections(self, t: float, values: FloatArray) -> FloatArray | float:
        if self._correction is None:
            return 0.0
        return self._correction(t, values, self.inputs(t, values))[self.free]


@dataclass(frozen=True, eq=False)
class BoxRadauSteps(RadauSteps):
    """Radau steps whose error is taken in that `norm`."""

    norm: ErrorNorm
    _errors: dict[tuple[float, float], float] = field(default_factory=dict)

    def longest(self, system: System, state: State, amplification: ErrorAmplification) -> float:
        return super().longest(system, state, amplification) / 2

    def error_norm(self, system: System, state: State, end: float, errors: FloatArray) -> float:
        error = float(errors.max())
        if error == np.inf:
            return error
        if self.norm == "mean":
            masses = cast(DiscontinuousBox, state.mesh).masses
            mean = masses @ errors / (masses @ system.discretisation.relevance)
            error = min(error, _MEAN_SAFETY * float(mean))
        # A step that is repeated on a finer mesh starts with stiff modes out of balance. It damps
        # them, though the estimate does not, so the coarser mesh's estimate stands.
        error = min(error, self._errors.get((state.time, end), np.inf))
        self._errors.clear()
        self._errors[state.time, end] = error
        return error


def _input(
    entry: Input, integrand: Callback | None, discretisation: Discretisation[DiscontinuousBox]
) -> InputOperator:
    if isinstance(entry, JumpIntegral):
        return jump_integral(entry, discretisation)
    if not isinstance(entry, Gradient):
        return integral_input(entry, integrand, discretisation)
    mesh, size = discretisation.mesh, discretisation.model.components
    slopes = (AxisProducts(mesh, [(1.0, {k: axis.central})]) for k, axis in enumerate(mesh.factors))
    return InputOperator([TimeDependentSum([(None, at_all_times(own))], size) for own in slopes])


def _local_operator(
    model: Model, mesh: DiscontinuousBox, component: int | None, t: float
) -> AxisProducts:
    """Return b·∇u + Σ D_ij ∂_i ∂_j u. In the rows of given values the result means nothing."""
    drift, diffusion = (
        coefficients(model, kind, component, t, mesh.points) for kind in (Drift, Diffusion)
    )
    pairs = [pair for pair in permutations(range(model.dim), 2) if diffusion[:, *pair].any()]
    terms: list[AxisTerm] = []
    for k, axis in enumerate(mesh.factors):
        above, below = axis.oblique_upwind if pairs else axis.upwind
        parts = (diffusion[:, k, k], axis.second), (drift[:, k].clip(0.0), above)
        merged = np.zeros(above.shape)
        for factor, matrix in (*parts, (drift[:, k].clip(None, 0.0), below)):
            table = mesh.table(factor[:, None])
            own = np.moveaxis(table[0], k, 0).reshape(len(matrix), -1)
            # A factor that varies along its own axis alone is part of the matrix.
            if np.ptp(own, axis=1).any():
                terms.append((table, {k: matrix}))
            else:
                merged += own[:, :1] * matrix
        terms.append((1.0, {k: merged}))
    for i, j in pairs:
        factor = mesh.table(diffusion[:, i, j, None])
        terms.append((factor, {i: mesh.factors[i].gradient, j: mesh.factors[j].divergence}))
    return AxisProducts(mesh, terms)


def _with_sides(model: Model, product: LineProduct, component: int, t: float) -> Operator:
    """Return the whole local operator in conservative form, or else what Robin sides add to it."""
    drift, diffusion = (
        coefficients(model, kind, component, t, product.points) for kind in (Drift, Diffusion)
    )
    if model.conservative:
        return FluxOperator(model, product, component, t, (drift, diffusion))
    oblique = (diffusion * (1 - np.eye(model.dim))).any()
    sides = model.boundary.robins
    return RobinOperator(product, sides, component, t, (drift, diffusion), float(not oblique))


def _mean_robin(model: Model, mesh: DiscontinuousBox, axis: int, k: int, t: float) -> FloatArray:
    """Return what the Robin sides of an axis add to u″ of component k, with their mean a and b."""
    own = mesh.factors[axis]
    line, ones = LineProduct([own.line], own.nodes[:, None]), np.ones((own.size, 1))
    total, x = np.zeros((own.size,) * 2), scattered(model.box, _SIDE_POINTS)
    for side in (side for side in model.boundary.robins if side.axis == axis):
        a, b, _ = (values[:, [k]].mean(axis=0) for values in side(t, x))
        if a[0] > 0:
            total += Face(line, 0, side.side, a, b, 0 * ones, ones[:, None]).terms(ones)[0]
    return total


def _diagonalisations(model: Model, mesh: DiscontinuousBox, t: float) -> list[FastDiagonalisation]:
    """Return for each component Σ d_k(x_k) ∂_k², where d_k is the mean of D_kk across axis k."""
    free, distinct = np.ix_(*(axis.free for axis in mesh.factors)), []
    robins = model.boundary.robins
    for component in range(model.components) if robins else distinct_components(model):
        diffusion, modes = coefficients(model, Diffusion, component, t, mesh.points), []
        for k, axis in enumerate(mesh.factors):
            table = np.moveaxis(diffusion[:, k, k].reshape(mesh.shape)[free], k, 0)
            on_sides = _mean_robin(model, mesh, k, component or 0, t) if robins else 0.0
            modes.append(axis.modes(table.reshape(len(table), -1).mean(axis=1), on_sides))
        distinct.append(FastDiagonalisation(modes))
    return distinct * int(model.components // len(distinct))
