"""The derivatives of the forcing on a Fourier mesh, at a sample of its nodes."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.inputs import Gradient, JumpIntegral
from adaptgrid.problem.model import rows_of


@dataclass(frozen=True, eq=False)
class SampledJacobian:
    """The linearisation of g at k nodes.

    Attributes:
        forcing: g itself, of shape (k, q).
        pointwise: ∂g/∂u at fixed inputs, of shape (k, q, q).
        uniform: The derivative for a change of u that is the same at all nodes.
        input_norms: For each node, a bound on the derivative through the inputs.
        spreading_norms: The same for those inputs that spread round-off to all nodes.
        integral_norm: A bound on that through those which can make u grow: not its differences.
    """

    forcing: FloatArray
    pointwise: FloatArray
    uniform: FloatArray
    input_norms: FloatArray
    spreading_norms: FloatArray
    integral_norm: float

    @cached_property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        """The least and the largest of each entry of `pointwise`."""
        return self.pointwise.min(axis=0), self.pointwise.max(axis=0)

    @classmethod
    def of(cls, system: FourierSystem, at: Evaluation, nodes: IntArray) -> "SampledJacobian":
        model, t = system.model, at.t
        x, u = system.mesh.points.take(nodes, 0), at.values.take(nodes, 0)
        inputs = rows_of(at.inputs, nodes)
        g = at.forcing.take(nodes, 0) if model.uniform else model.unchecked_forcing(t, x, u, inputs)
        # With the nodes adjacent in memory, reductions over them and over the rest are both quick.
        uniform = pointwise = np.asfortranarray(model.jacobian(t, x, u, g, inputs))
        g = np.asfortranarray(g)
        norms, spreading, integral_norm, start = np.zeros(len(x)), np.zeros(len(x)), 0.0, 0
        if inputs is None:
            return cls(g, pointwise, uniform, norms, spreading, integral_norm)
        by_inputs = model.input_jacobian(t, x, u, g, inputs)
        for entry, linear, shape in zip(model.inputs, system.maps, model.input_shapes, strict=True):
            outer = by_inputs[:, :, start : (start := start + math.prod(shape))]
            inner = linear.operand_jacobian(t, x, u)
            own = np.abs(outer).sum(axis=2).max(axis=1) * np.abs(inner).sum(axis=2).max()
            norms += linear.norm * own
            spreading += linear.spreads_round_off * linear.norm * own
            if not isinstance(entry, Gradient | JumpIntegral):
                integral_norm += linear.norm * float(own.max())
                uniform = uniform + linear.total * outer @ inner
        return cls(g, pointwise, uniform, norms, spreading, integral_norm)
