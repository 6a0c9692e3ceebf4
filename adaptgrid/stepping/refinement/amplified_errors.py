"""The growth of errors along a run: the survey's bound, and its measurement on the system.

The bound comes from ∂g/∂u at each node alone. The linearised system also shows growth by way of
the integrals in the forcing, and the losses by way of the generator.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from adaptgrid.grids.mesh import Mesh
from adaptgrid.integrals.inputs.operators import ConvolutionOperator, IntegralOperator
from adaptgrid.integrals.inputs.weights import limit_shape
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.linalg.exponential import exponential_less_one
from adaptgrid.numerics.linalg.krylov import spectral_abscissa
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.inputs import Integral
from adaptgrid.problem.model import Model, rows_of
from adaptgrid.stepping.adaptation import MeshAdaptation, SystemOn
from adaptgrid.stepping.state import State
from adaptgrid.stepping.system import System
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.amplification import (
    ErrorAmplification,
    InitialRates,
    IntegralGrowth,
    abscissas,
    edge_steepness,
)

# A bound on the growth of errors costs steps from e to this power on, and is then measured.
_LARGE_EXPONENT = 3

# That takes a matrix exponential, which up to this many unknowns costs about as much as a step.
_MOST_UNKNOWNS = 800

# The norm of the solution operator is sampled at 2 to this power equal times.
_DOUBLINGS = 3

# The eigenvalues of an integral operator fall off quickly, so this many vectors find the first.
_VECTORS = 12

# A pointwise decay counts up to this multiple of the integrals' norm. A faster one changes little,
# and would use up the vectors.
_STIFFEST = 4

# The size at which growth saturates is sought in multiples of this ratio.
_RATIO = 4.0

# So many of them reach 1e30, the largest factor of growth.
_MOST_MULTIPLES = 50

# From this growth of errors on, the tail ahead of a front costs nodes and steps.
_STEEP_GAIN = 1e3

# A rate is rounded up to a power of this, so that the steepness of its fronts serves many steps.
_RATE_RATIO = 1.2


@dataclass(eq=False)
class AmplifiedErrors(MeshAdaptation):
    """A fixed mesh, with steps that allow for the growth of their errors.

    Attributes:
        least_factor: The growth of errors to be assumed, even where the forcing shows none yet.
    """

    model: Model
    least_factor: float = 1.0
    _latest: tuple[FloatArray, object, ErrorAmplification] | None = field(default=None, init=False)
    _steepnesses: dict[float, list[float]] = field(default_factory=dict, init=False)
    _measured: tuple[System, float, float] | None = field(default=None, init=False)

    def amplification(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        # It is asked for before a step and in it, and again after a rejection.
        when, latest = (state.time, None if self.model.autonomous else t), self._latest
        if latest is None or latest[0] is not state.values or latest[1] != when:
            self._latest = latest = state.values, when, self._estimate(system_on, state, t)
        return latest[2]

    def _estimate(self, system_on: SystemOn, state: State, t: float) -> ErrorAmplification:
        neutral = super().amplification(system_on, state, t)
        if not self.model.forcing:
            return neutral
        system, factors = system_on(state.mesh), neutral.factors
        free, remaining = system.free, neutral.forcing_time
        x, u = state.mesh.points[free], state.values[free]
        inputs = rows_of(system.inputs(t, state.values), free)
        transport = system.generator(t)(state.values)[free]
        growth = _integral_growth(system, t, state.values, remaining) if self.model.inputs else None
        bound = ErrorAmplification.bound(self.model, x, t, u, remaining, inputs, transport, growth)
        if bound.growth_rate * remaining > _LARGE_EXPONENT and self.model.autonomous:
            bound = self._tightened(bound, system, t, state.values)
        factors[free] = bound.factors
        # A factor below 1 marks a blow-up, which has outgrown every faint detail.
        factors = np.where(factors < 1, factors, factors.clip(self.least_factor))
        foldings = self._foldings(state.mesh, bound) if factors.max() > _STEEP_GAIN else ()
        return replace(bound, factors=factors, least=self.least_factor, foldings=foldings)

    def axes(self, mesh: Mesh) -> list[FloatArray]:
        """Return the increasing nodes of each axis, if the mesh is their product."""
        return []

    def _foldings(self, mesh: Mesh, bound: ErrorAmplification) -> tuple[FloatArray, ...]:
        if not (axes := self.axes(mesh)):
            return ()
        fastest = max(bound.growth_rate, self._stiffness, 1e-300)
        rate = _RATE_RATIO ** math.ceil(math.log(fastest, _RATE_RATIO))
        if rate not in self._steepnesses:
            found = [edge_steepness(self.model, axis, rate) for axis in range(len(axes))]
            self._steepnesses[rate] = found
        pairs = list(zip(self._steepnesses[rate], axes, strict=True))
        return tuple(s * x for s, x in pairs) if all(s < np.inf for s, _ in pairs) else ()

    @cached_property
    def _stiffness(self) -> float:
        """The largest |∂g/∂u| over the range of the initial values."""
        rates = InitialRates.of(self.model)
        return max(rates.growth, rates.variation - rates.growth)

    def _tightened(
        self, bound: ErrorAmplification, system: System, t: float, values: FloatArray
    ) -> ErrorAmplification:
        """Return the bound, lowered to the measured growth if the forcing is affine.

        The bound overlooks that the generator may carry off what the forcing adds, as it does where
        a forcing cancels the kernel's loss, or where a habitat is near its critical size.
        """
        if values.size > _MOST_UNKNOWNS or system.model.inputs:
            return bound
        model, x, u = system.model, system.mesh.points[system.free], values[system.free]
        size = 1 + np.abs(u).max()
        if not AffineMap.of_forcing(model, t, x, size).holds_at(u, np.full(u.shape, size / np.pi)):
            return bound
        if self._measured is None or self._measured[0] is not system:
            self._measured = system, *_measure(system)
        _, factor, rate = self._measured
        factors = np.minimum(bound.factors, factor)
        return replace(bound, factors=factors, growth_rate=min(bound.growth_rate, rate))


def _measure(system: System) -> tuple[float, float]:
    """Return the largest norm of exp(tJ) up to the end time, and its rate of growth by then."""
    t_end = system.model.t_end
    jacobian = system.linearisation(t_end, system.model.initial(system.mesh.points))
    if not jacobian.has_matrix:
        return np.inf, np.inf
    with np.errstate(all="ignore"):
        power = exponential_less_one(t_end / 2**_DOUBLINGS * jacobian.matrix)
        power[np.diag_indices(len(power))] += 1
        norms = [np.abs(power).sum(axis=1).max()]
        for _ in range(_DOUBLINGS):
            power = power @ power
            norms.append(np.abs(power).sum(axis=1).max())
        rate = 2 * np.log(norms[-1] / norms[-2]) / t_end
    if not np.isfinite(norms).all():
        return np.inf, np.inf
    return float(max(*norms, 1.0)), float(rate) if rate > 0 else 0.0


def _integral_growth(
    system: System, t: float, values: FloatArray, remaining: float
) -> IntegralGrowth | None:
    """Return the growth through the integrals, or None if it cannot matter in the `remaining` time.

    Its rate is the spectral abscissa of the forcing's Jacobian, by Arnoldi's method. At each node
    it is capped by Gershgorin's bound, which spares the nodes where u is stable.
    """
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
    bounds = abscissas(pointwise) + radii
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
