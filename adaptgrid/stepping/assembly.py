"""From the terms and inputs of a problem to their operators on a mesh of product functions."""

from adaptgrid.elements import assembly as local
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.inputs.operators import integral_input
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.operator import InputOperator, OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient, Input, JumpIntegral
from adaptgrid.problem.terms import Jumps, Term
from adaptgrid.stepping.system import System


def assemble(
    discretisation: Discretisation[ProductMesh], velocity: FloatArray | None = None
) -> System:
    """Return the system whose generator is the sum of the problem's terms.

    Terms and inputs with derivatives need the panels of a line. Their nodes
    may have a `velocity`.
    """
    model = discretisation.model
    jumps = [term for term in model.terms if isinstance(term, Jumps)]
    summands = [(term.component, term_operator(term, discretisation)) for term in jumps]
    if len(jumps) < len(model.terms) or velocity is not None:
        summands += local.local_operators(discretisation, velocity)
    pairs = zip(model.inputs, model.integrands, strict=True)
    inputs = [input_operator(entry, integrand, discretisation) for entry, integrand in pairs]
    return System(discretisation, TimeDependentSum(summands, model.components), inputs)


def term_operator(term: Term, discretisation: Discretisation[ProductMesh]) -> OperatorAt:
    assert isinstance(term, Jumps)
    if term.size:
        return local.displaced_operator(term, discretisation)
    return at_all_times(JumpOperator(term.kernel, discretisation))


def input_operator(
    entry: Input, integrand: Callback | None, discretisation: Discretisation[ProductMesh]
) -> InputOperator:
    if isinstance(entry, Gradient):
        return local.gradient_input(discretisation)
    if isinstance(entry, JumpIntegral):
        return local.jump_integral_input(entry, discretisation)
    return integral_input(entry, integrand, discretisation)
