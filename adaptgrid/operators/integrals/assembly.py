"""From a `Convolution` or an `Integral` to the input of a system."""

from adaptgrid.core.callbacks import Callback
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.integrals.operators import ConvolutionOperator, IntegralOperator
from adaptgrid.operators.operator import Operator, TimeDependentSum, at_all_times
from adaptgrid.operators.system import InputOperator
from adaptgrid.problem.inputs import Convolution, Integral


def integral_input(
    entry: Convolution | Integral,
    integrand: Callback | None,
    discretisation: Discretisation[ProductMesh],
) -> InputOperator:
    """Return the input that applies the integral to `integrand`, or else to u."""
    operator: Operator
    if isinstance(entry, Convolution):
        operator = ConvolutionOperator(entry, discretisation)
    else:
        operator = IntegralOperator(entry, discretisation)
    summands = [(None, at_all_times(operator))]
    return InputOperator([TimeDependentSum(summands, discretisation.model.components)], integrand)
