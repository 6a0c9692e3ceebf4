"""How fast the forcing makes a disturbance grow or decay, from its Jacobian at sample points."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.jacobian import SampledJacobian
from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.types import EPS
from adaptgrid.survey.amplification import ErrorAmplification, abscissas, growth_bound

# The largest exponent of a factor of growth: far past what round-off allows, and short of overflow.
_MAX_EXPONENT = 200.0

# The eigenvalues of larger systems than 2 × 2 are costly, and are taken at so many points only.
_EIGENVALUE_POINTS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class ForcingRates(ErrorAmplification):
    """The linearisation of the forcing, as far as the Fourier method needs it.

    Attributes:
        gain: By how much an error that is spread over all nodes will have grown at the end.
        peak_gain: The same for an error where u changes the fastest, as that of a step is.
        input_gain: The same for an error in the inputs of the forcing.
    """

    jacobian: SampledJacobian
    gain: float = 1.0
    peak_gain: float = 1.0
    input_gain: float = 0.0

    @classmethod
    def of(
        cls, system: FourierSystem, at: Evaluation, size: float, remaining: float
    ) -> "ForcingRates":
        """Return the rates, if u is to reach about `size` in the time `remaining`."""
        jacobian, count = SampledJacobian.of(system, at, system.sample), len(system.sample)
        rows = slice(None, None, 1 + count // _EIGENVALUE_POINTS * (system.model.components > 2))
        growth = abscissas(jacobian.uniform[rows])
        stiffness = np.abs(jacobian.pointwise.diagonal(0, 1, 2)).min()
        duration, fastest = float(1 / (1 / remaining + stiffness)), float(growth.max())
        if not fastest > 0:
            return cls(duration, np.ones(1), jacobian=jacobian)
        # An error grows no more than u's own distance from the unstable state can. Where a front
        # passes through that state, the next nodes are already far from it.
        nodes, growth = system.sample[rows], np.maximum(growth, EPS * fastest)
        speeds, u = np.abs(jacobian.forcing[rows]).max(axis=1), at.values.take(nodes, 0)
        distances = speeds / growth
        for axis in range(system.model.dim):
            beside = at.values.take(nodes - math.prod(system.mesh.shape[axis + 1 :]), 0)
            distances = np.maximum(distances, np.abs(beside - u, order="F").max(axis=1))
        saturated = size / (distances + 1e-100 * size)
        factors = np.fmin(np.exp(np.minimum(growth * remaining, _MAX_EXPONENT)), saturated)
        exposure = np.minimum(jacobian.spreading_norms[rows] / growth, 1.0) if system.maps else 0.0
        return cls(
            duration,
            factors,
            fastest,
            jacobian=jacobian,
            gain=max(float(factors.max()), 1.0),
            peak_gain=max(float(factors[speeds.argmax()]), 1.0),
            input_gain=float((exposure * factors).max()),
        )

    def exceeded_in_margins(self, system: FourierSystem, at: Evaluation, limit: float) -> float:
        """Return the rate at which a disturbance may grow on its way in, if above `limit`, or 0.

        Once in the domain it is one more local error. So there the `gain` stands in for the bound,
        which is far too large for a pattern, an oscillation or a blow-up.
        """
        rate = growth_bound(*self.jacobian.extremes, self.jacobian.integral_norm)
        if rate > limit and len(nodes := system.sample[~system.mesh.inside[system.sample]]):
            outside = SampledJacobian.of(system, at, nodes)
            within = math.log(self.gain) / system.model.t_end
            rate = max(growth_bound(*outside.extremes, outside.integral_norm), within)
        return rate if rate > limit else 0.0
