"""From the terms and inputs of a problem with a non-integrable kernel to its system on a line."""

from functools import partial

import numpy as np

from adaptgrid.elements.assembly import distinct_components, in_time
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.methods.line_elements.assembly import input_operator, term_operator
from adaptgrid.methods.line_elements.galerkin.derivatives import drift_and_diffusion, gradient
from adaptgrid.methods.line_elements.galerkin.jumps import fractional_operator
from adaptgrid.methods.line_elements.galerkin.space import GalerkinSpace
from adaptgrid.methods.line_elements.galerkin.system import FractionalSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.system import System


def fractional_system(discretisation: Discretisation[ProductMesh], accuracy: float) -> System:
    """Return the system, whose exponential has an error of up to `accuracy`."""
    model, space = discretisation.model, GalerkinSpace.of(discretisation)
    size, summands = model.components, list[tuple[int | None, OperatorAt]]()
    local = [term for term in model.terms if isinstance(term, Drift | Diffusion)]
    for term in model.terms:
        if isinstance(term, Jumps) and term.kernel.rate < np.inf:
            summands.append((term.component, term_operator(term, discretisation)))
        elif isinstance(term, Jumps):
            summands.append((term.component, at_all_times(fractional_operator(term.kernel, space))))
    for component in distinct_components(model):
        if own := [term for term in local if term.component in (None, component)]:
            summands.append((component, _local_operator(own, space)))
    inputs = [
        InputOperator([TimeDependentSum([(None, at_all_times(gradient(space)))], size)])
        if isinstance(entry, Gradient)
        else input_operator(entry, integrand, discretisation)
        for entry, integrand in zip(model.inputs, model.integrands, strict=True)
    ]
    return FractionalSystem(discretisation, TimeDependentSum(summands, size), inputs, accuracy)


def _local_operator(terms: list[Drift | Diffusion], space: GalerkinSpace) -> OperatorAt:
    def coefficients(t: float, x: FloatArray) -> FloatArray:
        totals = np.zeros((2, len(x)))
        for term in terms:
            totals[int(isinstance(term, Diffusion))] += term(t, x).ravel()
        return totals

    def operator(t: float) -> Operator:
        return drift_and_diffusion(space, partial(coefficients, t))

    return in_time(operator, terms)
