"""From the terms and inputs of a problem to their operators on a mesh of product functions."""

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.jumps.generator import JumpOperator
from adaptgrid.operators.operator import OperatorAt, TimeDependentSum, at_all_times
from adaptgrid.operators.system import System
from adaptgrid.problem.terms import Jumps, Term


def assemble(discretisation: Discretisation[ProductMesh]) -> System:
    """Return the system whose generator is the sum of the problem's terms."""
    model = discretisation.model
    summands = [(term.component, _term_operator(term, discretisation)) for term in model.terms]
    return System(discretisation, TimeDependentSum(summands, model.components))


def _term_operator(term: Term, discretisation: Discretisation[ProductMesh]) -> OperatorAt:
    assert isinstance(term, Jumps)
    return at_all_times(JumpOperator(term.kernel, discretisation))
