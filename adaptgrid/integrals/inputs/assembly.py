"""From a `Convolution` or an `Integral` to the input of a system."""

from functools import lru_cache

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh, Discretisation
from adaptgrid.integrals.inputs.operators import ConvolutionOperator, IntegralOperator
from adaptgrid.integrals.inputs.projection import ProjectedInput, has_moving_break
from adaptgrid.integrals.operator import InputOperator, Operator, TimeDependentSum, at_all_times
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import scattered
from adaptgrid.problem.inputs import Convolution, Integral
from adaptgrid.problem.model import Model

# G is tried at so many points of the domain. None is on a face, where it may well have a pole.
_TRIAL_POINTS = 16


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
    model, mesh = discretisation.model, discretisation.mesh
    if integrand and getattr(entry, "limits", None) is None:
        _check_defined(integrand, model)
    operators = [TimeDependentSum([(None, at_all_times(operator))], model.components)]
    if integrand and isinstance(mesh, DiscontinuousMesh) and has_moving_break(integrand, model):
        return ProjectedInput(operators, integrand, mesh=mesh)
    return InputOperator(operators, integrand)


@lru_cache(maxsize=8)
def _check_defined(integrand: Callback, model: Model) -> None:
    """Refuse a G that is not finite at the start, which would otherwise look like a blow-up."""
    x = scattered(model.box, _TRIAL_POINTS)
    x = x[model.contains(x)]
    integrand(x, 0.0, model.initial(x))
