"""The gradient by differences over the length that a diffusion smooths in one step.

Beside a kink an adaptive grid is far finer than the way h |∂g/∂∇u| of a step. Nothing then damps a
sawtooth in u = known + h g(∇u), and if g has a kink too, that equation may have no solution. With
differences of order 4 over ℓ = √(D h) it is a contraction while h |∂g/∂∇u|² < D / 2, and errs by
O(ℓ⁴) = O(h²) like the θ-scheme itself.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import FORMULA_NOISE, BoolArray, FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.terms import Diffusion
from adaptgrid.stepping.system import System

# The offsets of the central difference of order 4, and its weights.
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12

# A kink of g is sought at about so many nodes,
_NODES = 64

# and at these multiples of their inputs.
_MULTIPLES = np.linspace(-2.0, 2.0, 65)

# Fourth differences at half the spacing are 1/16 as large if g is smooth, and about 1/2 at a kink.
_KINK_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class WideGradient:
    """The inputs of a system at time t, with those differences for each `Gradient`.

    Attributes:
        lengths: Shape (n, d): ℓ.
        usable: Shape (n, d): where ℓ is not 0 and the difference meets no wall.
    """

    system: System
    t: float
    lengths: FloatArray
    usable: BoolArray

    @classmethod
    def of(cls, system: System, t: float, h: float) -> "WideGradient | None":
        """Return them, or None if there is no gradient or no diffusion."""
        model, x, free = system.model, system.mesh.points, system.free
        diffusion = np.zeros((*x.shape, model.components))
        for term in model.terms:
            if isinstance(term, Diffusion):
                own = np.arange(model.components) == term.component
                diagonal = np.einsum("nkk->nk", term(t, x[free]))
                diffusion[free] += diagonal[:, :, None] * (own | (term.component is None))
        lengths = np.sqrt(h * diffusion.min(axis=2).clip(0.0))
        low, high, reach = x[free].min(axis=0), x[free].max(axis=0), _OFFSETS[-1] * lengths
        usable = (lengths > 0) & (x - reach >= low) & (x + reach <= high)
        wanted = usable.any() and any(isinstance(entry, Gradient) for entry in model.inputs)
        return cls(system, t, lengths, usable) if wanted else None

    def meets_kink(self, values: FloatArray) -> bool:
        """Return whether g has a kink within the range of its inputs, of either sign."""
        system, inputs = self.system, self(values)
        nodes = np.flatnonzero(self.usable.any(axis=1))
        nodes = np.repeat(nodes[:: 1 + len(nodes) // _NODES], len(_MULTIPLES))
        multiples = np.resize(_MULTIPLES, (len(nodes), 1))
        x, scanned = system.mesh.points[nodes], multiples * inputs[nodes]
        g = system.model.unchecked_forcing(self.t, x, values[nodes], scanned)
        g = np.nan_to_num(g, posinf=0.0, neginf=0.0).reshape(-1, len(_MULTIPLES), g.shape[1])
        fine, coarse = (np.abs(np.diff(g[:, ::k], 4, axis=1)).max() for k in (1, 2))
        return bool(fine > max(_KINK_SHARE * coarse, FORMULA_NOISE * np.abs(g).max()))

    def __call__(self, values: FloatArray) -> FloatArray:
        model, mesh, inputs = (
            self.system.model,
            self.system.mesh,
            self.system.inputs(self.t, values),
        )
        assert inputs is not None
        u, slopes = mesh.interpolant(values), np.zeros((*values.shape, model.dim))
        for axis, rows in enumerate(self.usable.T):
            lengths = self.lengths[rows, axis, None]
            shifts = _OFFSETS[:, None, None] * lengths * np.eye(model.dim)[axis]
            samples = np.array([u(mesh.points[rows] + shift) for shift in shifts])
            slopes[rows, :, axis] = np.tensordot(_WEIGHTS, samples, 1) / lengths
        usable = np.tile(self.usable, model.components)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in model.input_shapes])
        for entry, columns in zip(model.inputs, np.hsplit(inputs, ends[:-1]), strict=True):
            if isinstance(entry, Gradient):
                columns[usable] = slopes.reshape(usable.shape)[usable]
        return inputs
