"""From the terms and inputs of a problem to their operators on the panels of a line."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from adaptgrid.elements.assembly import distinct_components, in_time, weighted
from adaptgrid.elements.displaced_jumps import DisplacedJumpOperator
from adaptgrid.elements.flux import FluxOperator
from adaptgrid.elements.galerkin import Line, LocalOperator
from adaptgrid.elements.product import LineProduct
from adaptgrid.elements.robin import RobinOperator
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.nonlinear_jumps import with_integrand
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import EPS, BoolArray, FloatArray, IntArray
from adaptgrid.problem.inputs import Gradient, Input, JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, displacement
from adaptgrid.quadrature.displacement import DisplacedJumps
from adaptgrid.stepping.system import System

#: Operators, each with the component on which it acts, or None for all of them.
Summands: TypeAlias = list[tuple[int | None, OperatorAt]]

# A drift and a node's velocity cancel if they do so to this share.
_CANCELLED_SHARE = 1e-11


def assemble(
    discretisation: Discretisation[ProductMesh], velocity: FloatArray | None = None
) -> System:
    """Return the system under jumps of finite rate, on panels whose nodes may have a `velocity`."""
    model = discretisation.model
    jumps = [term for term in model.terms if isinstance(term, Jumps)]
    summands = [(term.component, term_operator(term, discretisation)) for term in jumps]
    if len(jumps) < len(model.terms) or velocity is not None:
        summands += local_operators(discretisation, velocity)
    pairs = zip(model.inputs, model.integrands, strict=True)
    inputs = [input_operator(entry, integrand, discretisation) for entry, integrand in pairs]
    return System(discretisation, TimeDependentSum(summands, model.components), inputs)


def term_operator(term: Jumps, discretisation: Discretisation[ProductMesh]) -> OperatorAt:
    if term.size:
        return _jump_operator(term, measure_of(term.kernel), discretisation)
    return at_all_times(JumpOperator(term.kernel, discretisation))


def input_operator(
    entry: Input, integrand: Callback | None, discretisation: Discretisation[ProductMesh]
) -> InputOperator:
    if isinstance(entry, Gradient):
        return gradient_input(discretisation)
    if isinstance(entry, JumpIntegral):
        linear, mesh = jump_integral_input(entry, discretisation), discretisation.mesh
        return with_integrand(linear, entry, discretisation, getattr(mesh, "tol", 0.0) or EPS)
    return integral_input(entry, integrand, discretisation)


def line_of(discretisation: Discretisation[ProductMesh]) -> Line:
    """Return the geometry of a mesh of panels."""
    (basis,) = discretisation.mesh.bases
    return Line(basis.edges, basis.terms, bool(discretisation.model.boundary.periodic[0]))


def coefficient(
    model: Model, kind: type[Drift | Diffusion], component: int | None, t: float, x: FloatArray
) -> FloatArray:
    """Return the whole drift or diffusion of a component at points (n, 1), in shape (n,)."""
    total = np.zeros(len(x))
    for term in model.terms:
        if isinstance(term, kind) and term.component in (None, component):
            total += term(t, x).reshape(len(x))
    return np.maximum(total, 0.0) if kind is Diffusion else total


def local_operators(
    discretisation: Discretisation[ProductMesh], velocity: FloatArray | None = None
) -> Summands:
    """Return the drift and diffusion of each component, seen from nodes with the `velocity`."""
    model, rows, robins = (
        discretisation.model,
        discretisation.moving,
        discretisation.model.boundary.robins,
    )
    product = LineProduct([line_of(discretisation)], discretisation.mesh.points)
    terms = [term for term in model.terms if not isinstance(term, Jumps)]

    def part(component: int | None, number: int) -> OperatorAt:
        return in_time(lambda t: parts(component, t)[number], [*terms, *robins])

    @lru_cache(maxsize=1)
    def parts(component: int | None, t: float) -> list[Operator]:
        return local_parts(model, product, rows, component, t, velocity)

    return [
        (k, part(k, number))
        for k in (
            range(model.components) if robins or model.conservative else distinct_components(model)
        )
        if velocity is not None or any(term.component in (None, k) for term in terms)
        for number in range(2 if robins and not model.conservative else 1)
    ]


def local_parts(
    model: Model,
    product: LineProduct,
    rows: IntArray | BoolArray,
    component: int | None,
    t: float,
    velocity: FloatArray | None = None,
) -> list[Operator]:
    """Return the operator in those `rows`, and then what Robin sides add to it, if they do.

    The drifts of a component are upwinded together, since they may cancel.
    """
    x, robins = product.points, model.boundary.robins
    drift, diffusion = np.zeros((2, len(x)))
    drift[rows] = coefficient(model, Drift, component, t, x[rows])
    diffusion[rows] = coefficient(model, Diffusion, component, t, x[rows])
    if velocity is not None:
        drift[rows] += velocity[rows]
        # Round-off must not carry anything across an edge that follows a characteristic.
        drift[np.abs(drift) < _CANCELLED_SHARE * np.abs(velocity)] = 0.0
    shaped = drift[:, None], diffusion[:, None, None]
    if model.conservative:
        return [FluxOperator(model, product, component or 0, t, shaped, velocity)]
    interior = LocalOperator.of(product.lines[0], drift, diffusion)
    return (
        [interior, RobinOperator(product, robins, component or 0, t, shaped)]
        if robins
        else [interior]
    )


def gradient_input(
    discretisation: Discretisation[ProductMesh], wind: FloatArray | None = None
) -> InputOperator:
    """Return u′. At a joint it is the mean of both sides, or as `wind`, of shape (n, q), says."""
    line, size = line_of(discretisation), discretisation.model.components
    winds = [(None, np.zeros(len(line.weights)))] if wind is None else enumerate(wind.T)
    summands: Summands = [(k, at_all_times(LocalOperator.gradient(line, w))) for k, w in winds]
    return InputOperator([TimeDependentSum(summands, size)])


def jump_integral_input(
    entry: JumpIntegral, discretisation: Discretisation[ProductMesh]
) -> InputOperator:
    """Return the BSDE's Γ."""
    model, summands = discretisation.model, Summands()
    for term in model.terms:
        if isinstance(term, Jumps) and (measure := weighted(term.kernel, entry.weight)).parts:
            summands.append((term.component, _jump_operator(term, measure, discretisation)))
    return InputOperator([TimeDependentSum(summands, model.components)])


def _jump_operator(
    term: Jumps, measure: LevyMeasure | SignedMeasure, discretisation: Discretisation[ProductMesh]
) -> OperatorAt:
    def operator(t: float) -> Operator:
        jumps = DisplacedJumps(measure.line, displacement(term, t))
        return DisplacedJumpOperator(jumps, sum(abs(m) for m, _ in measure.parts), discretisation)

    return in_time(operator, [term])
