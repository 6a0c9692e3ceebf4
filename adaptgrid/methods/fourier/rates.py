"""How fast the forcing makes a disturbance grow or decay, from its Jacobian at sample points."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.types import EPS, FloatArray, IntArray
from adaptgrid.problem.inputs import Gradient, JumpIntegral
from adaptgrid.problem.model import rows_of
from adaptgrid.problem.terms import Drift
from adaptgrid.survey.amplification import (
    ErrorAmplification,
    abscissas,
    growth_bound,
    largest_eigenvalue,
)

# The largest exponent of a factor of growth: far past what round-off allows, and short of overflow.
_MAX_EXPONENT = 200.0

# The eigenvalues of larger systems than 2 × 2 are costly, and are taken at so many points only.
_EIGENVALUE_POINTS = 64

# The midrange of ∂g/∂u joins the linear part if that makes the rest this many times slower. For a
# smaller gain it only adds stiffness, under which a slow front loses accuracy in its speed.
_LINEAR_RATIO = 2.0

# From this gain on, a disturbance that is too small for the error estimate to see still matters.
_SEED_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class SampledJacobian:
    """The linearisation of g at k nodes.

    Attributes:
        forcing: g itself, of shape (k, q).
        pointwise: ∂g/∂u at fixed inputs, of shape (k, q, q).
        least: The least of each of its entries.
        most: The largest.
        uniform: The derivative for a change of u that is the same at all nodes.
        input_norms: For each node, a bound on the derivative through the inputs.
        spreading_norms: The same for those inputs that spread round-off to all nodes.
        integral_norm: A bound on that through those which can make u grow: not its differences.
    """

    forcing: FloatArray
    pointwise: FloatArray
    least: FloatArray
    most: FloatArray
    uniform: FloatArray
    input_norms: FloatArray
    spreading_norms: FloatArray
    integral_norm: float

    @classmethod
    def of(cls, system: FourierSystem, at: Evaluation, nodes: IntArray) -> "SampledJacobian":
        model, t = system.model, at.t
        x, u = system.mesh.points.take(nodes, 0), at.values.take(nodes, 0)
        inputs = rows_of(at.inputs, nodes)
        g = at.forcing.take(nodes, 0) if model.uniform else model.unchecked_forcing(t, x, u, inputs)
        # With the nodes adjacent in memory, reductions over them and over the rest are both quick.
        uniform = pointwise = np.asfortranarray(model.jacobian(t, x, u, g, inputs))
        norms, spreading, integral_norm, start = np.zeros(len(x)), np.zeros(len(x)), 0.0, 0
        by_inputs = np.empty(0) if inputs is None else model.input_jacobian(t, x, u, g, inputs)
        for entry, linear, shape in zip(model.inputs, system.maps, model.input_shapes, strict=True):
            outer = by_inputs[:, :, start : (start := start + math.prod(shape))]
            inner = linear.operand_jacobian(t, x, u)
            own = np.abs(outer).sum(axis=2).max(axis=1) * np.abs(inner).sum(axis=2).max()
            norms += linear.norm * own
            spreading += linear.spreads_round_off * linear.norm * own
            if not isinstance(entry, Gradient | JumpIntegral):
                integral_norm += linear.norm * float(own.max())
                uniform = uniform + linear.total * outer @ inner
        g, least, most = np.asfortranarray(g), pointwise.min(axis=0), pointwise.max(axis=0)
        return cls(g, pointwise, least, most, uniform, norms, spreading, integral_norm)

    @property
    def fastest_growth(self) -> float:
        return growth_bound(self.least, self.most, self.integral_norm)


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The rates of du/dt = L u + N, where L is what an exponential step takes exactly.

    Attributes:
        constant: The midrange of ∂g/∂u, if that joins L, or else 0.
        linear: ‖L‖. With stencils no step takes anything exactly, and it is 0.
        pointwise: The norm of the rest of ∂g/∂u.
        rest: ‖N′‖: that, with the inputs and a drift that varies.
        growth: The rate at which a small disturbance grows, if it can grow by much.
        foldings: The e-foldings of that growth, over which the errors of the steps add up.
    """

    constant: FloatArray
    linear: float
    pointwise: float
    rest: float
    growth: float
    foldings: float

    @classmethod
    def of(
        cls, system: FourierSystem, t: float, jacobian: SampledJacobian, growth: float, gain: float
    ) -> "Stiffness":
        least, most = jacobian.least, jacobian.most
        constant, whole = (least + most) / 2, largest_eigenvalue(np.maximum(most, -least))
        pointwise = largest_eigenvalue(most - constant)
        if _LINEAR_RATIO * pointwise > whole:
            constant, pointwise = np.zeros(constant.shape), whole
        linear = system.symbol_norm + whole - pointwise
        rest = pointwise + float(jacobian.input_norms.max())
        for _, term in system.variable_terms:
            if isinstance(term.term, Drift):
                rest += term(t).norm
            else:
                linear += term(t).norm
        if not system.spreads_round_off:
            linear, rest = 0.0, linear + rest
        growth = growth if gain > _SEED_GAIN else 0.0
        return cls(constant, linear, pointwise, rest, growth, math.log(max(gain, _SEED_GAIN)))

    @property
    def whole(self) -> float:
        return self.linear + self.rest


@dataclass(frozen=True, eq=False, kw_only=True)
class ForcingRates(ErrorAmplification):
    """The linearisation of the forcing, as far as the Fourier method needs it.

    Attributes:
        gain: By how much an error that is spread over all nodes will have grown at the end.
        peak_gain: The same for an error where u changes the fastest, as that of a step is.
        transform_gain: The same for the errors of the transforms that the system makes.
    """

    jacobian: SampledJacobian
    stiffness: Stiffness
    gain: float
    peak_gain: float
    transform_gain: float

    @classmethod
    def of(
        cls, system: FourierSystem, at: Evaluation, size: float, remaining: float
    ) -> "ForcingRates":
        """Return the rates, if u is to reach about `size` in the time `remaining`."""
        jacobian = SampledJacobian.of(system, at, system.sample)
        stride = 1 + len(system.sample) // _EIGENVALUE_POINTS
        rows = slice(None, None, stride if system.model.components > 2 else 1)
        growth, speeds = abscissas(jacobian.uniform[rows]), np.abs(jacobian.forcing[rows]).max(1)
        fastest, factors = max(float(growth.max()), 0.0), np.ones(len(growth))
        exposure: FloatArray | float = float(system.spreads_round_off)
        if fastest > 0:
            # An error grows no more than u's own distance from the unstable state can. Where a
            # front passes through that state, the next nodes are already far from it.
            nodes, growth = system.sample[rows], np.maximum(growth, EPS * fastest)
            distances, u = speeds / growth, at.values.take(nodes, 0)
            for axis in range(system.model.dim):
                beside = at.values.take(nodes - math.prod(system.mesh.shape[axis + 1 :]), 0)
                distances = np.maximum(distances, np.abs(beside - u, order="F").max(axis=1))
            saturated = size / (distances + 1e-100 * size)
            factors = np.fmin(np.exp(np.minimum(growth * remaining, _MAX_EXPONENT)), saturated)
            if not system.spreads_round_off:
                exposure = np.minimum(jacobian.spreading_norms[rows] / growth, 1.0)
        gain = max(float(factors.max()), 1.0)
        damping = np.abs(jacobian.pointwise.diagonal(0, 1, 2)).min()
        return cls(
            float(1 / (1 / remaining + damping)),
            factors,
            fastest,
            jacobian=jacobian,
            stiffness=Stiffness.of(system, at.t, jacobian, fastest, gain),
            gain=gain,
            peak_gain=max(float(factors[speeds.argmax()]), 1.0),
            transform_gain=float((exposure * factors).max()),
        )

    def exceeded_in_margins(self, system: FourierSystem, at: Evaluation, limit: float) -> float:
        """Return the rate at which a disturbance may grow on its way in, if above `limit`, or 0.

        Once in the domain it is one more local error. So there the `gain` stands in for the bound,
        which is far too large for a pattern, an oscillation or a blow-up.
        """
        rate = self.jacobian.fastest_growth
        if rate > limit and len(nodes := system.sample[~system.mesh.inside[system.sample]]):
            within = math.log(self.gain) / system.model.t_end
            rate = max(SampledJacobian.of(system, at, nodes).fastest_growth, within)
        return rate if rate > limit else 0.0
