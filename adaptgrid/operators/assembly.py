"""From the terms and inputs of a problem to their operators on a mesh of product functions."""

from adaptgrid.core.callbacks import Callback
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.integrals.assembly import integral_input
from adaptgrid.operators.jumps.generator import JumpOperator
from adaptgrid.operators.operator import OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.system import InputOperator, System
from adaptgrid.problem.inputs import Convolution, Input, Integral
from adaptgrid.problem.terms import Jumps, Term


def assemble(discretisation: Discretisation[ProductMesh]) -> System:
    """Return the system whose generator is the sum of the problem's terms."""
    model = discretisation.model
    summands = [(term.component, term_operator(term, discretisation)) for term in model.terms]
    pairs = zip(model.inputs, model.integrands, strict=True)
    inputs = [input_operator(entry, integrand, discretisation) for entry, integrand in pairs]
    return System(discretisation, TimeDependentSum(summands, model.components), inputs)


def term_operator(term: Term, discretisation: Discretisation[ProductMesh]) -> OperatorAt:
    assert isinstance(term, Jumps)
    return at_all_times(JumpOperator(term.kernel, discretisation))


def input_operator(
    entry: Input, integrand: Callback | None, discretisation: Discretisation[ProductMesh]
) -> InputOperator:
    assert isinstance(entry, Convolution | Integral)
    return integral_input(entry, integrand, discretisation)
