"""The rate at which a disturbance grows by way of the integrals in the forcing.

It is the largest real part of an eigenvalue of the forcing's Jacobian, estimated by Arnoldi's
method. At each node it is capped by Gershgorin's bound, which spares the nodes where u is stable.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.integrals.inputs.operators import ConvolutionOperator, IntegralOperator
from adaptgrid.integrals.inputs.weights import limit_shape
from adaptgrid.numerics.linalg.krylov import spectral_abscissa
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.system import System
from adaptgrid.survey.amplification import IntegralGrowth

# The eigenvalues of an integral operator fall off quickly, so this many vectors find the first.
_VECTORS = 12

# A pointwise decay counts up to this multiple of the integrals' norm. A faster one changes little,
# and would use up the vectors.
_STIFFEST = 4

# The size at which growth saturates is sought in multiples of this ratio, up to 1e30.
_RATIO, _MOST_MULTIPLES = 4.0, 50


def integral_growth(
    system: System, t: float, values: FloatArray, remaining: float
) -> IntegralGrowth | None:
    """Return the growth, or None if it cannot matter in the `remaining` time."""
    if _adds_no_eigenvalue(system.model):
        return None
    jacobian = system.linearisation(t, values)
    kinds = ConvolutionOperator, IntegralOperator
    couplings = [c for c in jacobian.couplings if isinstance(c.operator, kinds)]
    radii = np.zeros(len(jacobian.pointwise))
    for coupling in couplings:
        left, right = (np.abs(s).sum(axis=2).max(axis=1) for s in (coupling.left, coupling.right))
        radii += left * coupling.operator.norm * right.max()
    if not radii.max() * remaining > 1:
        return None
    pointwise = jacobian.pointwise
    bounds = np.linalg.eigvals(pointwise).real.max(axis=1) + radii
    if not bounds.max() * remaining > 1:
        return None
    stiffness = np.abs(pointwise).sum(axis=2, keepdims=True) / (_STIFFEST * radii.max())
    forcing: Sampler = replace(
        jacobian, pointwise=pointwise / stiffness.clip(1), couplings=couplings
    )
    # Positive, for the growth of a total, and uneven, for that of a pattern.
    rate = spectral_abscissa(forcing, kronecker(*pointwise.shape[:2]), _VECTORS)
    if not rate * remaining > 1:
        return None
    return IntegralGrowth(np.minimum(bounds, rate), _saturation(system, t, values, rate, remaining))


def _adds_no_eigenvalue(model: Model) -> bool:
    """Return whether the integrals, if any, are all Volterra operators of one direction."""
    sides = {limit_shape(e, model).side for e in model.inputs if isinstance(e, Integral)}
    return not model.convolution_measures and sides in (set(), {-1}, {1})


def _saturation(
    system: System, t: float, values: FloatArray, rate: float, remaining: float
) -> float:
    """Return how far u can go in the forcing's present direction, until that turns."""
    free, x = system.free, system.mesh.points[system.free]

    def forcing(u: FloatArray) -> FloatArray:
        return system.model.sources(t, x, u[free], 1.0, rows_of(system.inputs(t, u), free))

    direction, multiple = np.zeros(values.shape), 1.0
    direction[free] = forcing(values) / rate
    for _ in range(int(min(rate * remaining / np.log(_RATIO), _MOST_MULTIPLES))):
        if not np.vdot(forcing(values + _RATIO * multiple * direction), direction[free]) > 0:
            break
        multiple *= _RATIO
    return multiple * float(np.abs(direction).max())
