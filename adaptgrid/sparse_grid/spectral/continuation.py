"""The forcing at nodes that hardly any path reaches.

There a polynomial may be wrong by any amount. That does no harm in a linear problem, but a g such
as u − u³ would blow up. So g is continued beyond the range that u and its inputs have at the other
nodes. Those nodes reach farther as the threshold falls, so runs converge to the true solution.
"""

from typing import Literal, TypeAlias

import numpy as np

from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh

#: "linear" keeps an affine g exact. "constant" errs more, but is stable where g is so nonlinear in
#: ∇u that the other is not.
Continuation: TypeAlias = Literal["linear", "constant"]

# A node sets the range if the density of the paths there is at least (threshold / |u|)^this.
_TRUST_POWERS = {"linear": 1.0, "constant": 0.5}

# Or at least this, which always includes the first nodes of a normal law, at exp(−3/2).
_TRUSTED_DENSITY = 0.1

# The range is widened at both ends by this share of its size. Beyond that, the slope of g is that
# of its secant across the added part.
_WIDENING = 1 / 4


class ContinuedModel(Model):
    """A model whose forcing is called at the nodes of one mesh alone. `size` is a typical |u|."""

    def __init__(self, model: Model, mesh: MixedMesh, size: float, kind: Continuation) -> None:
        vars(self).update(vars(model))
        self._mesh, self._kind = mesh, kind
        self._least = min((mesh.rules.tol / size) ** _TRUST_POWERS[kind], _TRUSTED_DENSITY)
        self._trusted = mesh.densities >= self._least
        self._time, self._range = np.nan, np.zeros((2, 1))

    def unchecked_forcing(
        self, t: float, x: FloatArray, u: FloatArray, inputs: FloatArray | None = None
    ) -> FloatArray:
        """Return g. The first call at a time sets the range, which an implicit solve then keeps."""
        joined, q = u if inputs is None else np.hstack([u, inputs]), u.shape[1]
        plain = super().unchecked_forcing

        def g(points: FloatArray, arguments: FloatArray) -> FloatArray:
            return plain(t, points, arguments[:, :q], None if inputs is None else arguments[:, q:])

        everywhere = len(x) == len(self._trusted)
        if everywhere and t != self._time:
            self._time, trusted = t, joined[self._trusted]
            self._range = np.array([trusted.min(axis=0), trusted.max(axis=0)])
        low, high = self._range
        sizes = np.maximum(high - low, np.maximum(high, -low)) + 1e-300
        near = joined.clip(low - _WIDENING * sizes, high + _WIDENING * sizes)
        far = np.flatnonzero((near != joined).any(axis=1))
        kept = self._trusted[far] if everywhere else self._are_trusted(x[far])
        near[far[kept]], far = joined[far[kept]], far[~kept]
        result = g(x, near)
        if len(far) and self._kind == "linear":
            excess = joined[far] - near[far]
            shares = _WIDENING / (np.abs(excess) / sizes).max(axis=1, keepdims=True)
            result[far] += (result[far] - g(x[far], near[far] - shares * excess)) / shares
        return result

    def _are_trusted(self, x: FloatArray) -> BoolArray:
        densities = np.ones(len(x))
        for k, axis in self._mesh.spectral_axes.items():
            densities *= axis.densities[np.abs(x[:, k, None] - axis.nodes).argmin(axis=1)]
        return densities >= self._least
