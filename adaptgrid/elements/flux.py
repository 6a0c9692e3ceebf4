"""∇·(b u + D ∇u) on discontinuous elements, in a form that keeps the mass to round-off.

This is the interior penalty method with harmonic averages. The whole flux b u + D ∇u is averaged
with one pair of weights, so the method stays consistent where b or D jumps. With the jump [u] and
that average {·} at the joints, the mass matrix W and the lifted gradient G = ∇ + W⁻¹ {·}ᵀ [·],

    W du/dt = −Gᵀ W (b u + D G u) − [·]ᵀ σ [u].

No flux passes an end of the mesh, unless a condition on the side says so.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adaptgrid.elements.galerkin import PENALTY
from adaptgrid.elements.product import LineProduct, SparseOperator, scaled
from adaptgrid.elements.robin import Face, SideSources
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.model import Model


class _Joints(NamedTuple):
    """[·], {·}ᵀ and σ at the joints of one axis."""

    jump: sparse.csr_array
    lift: sparse.csr_array
    penalty: FloatArray


class FluxOperator(SparseOperator):
    """The operator on one component at time t, with the conditions on all sides.

    Args:
        coefficients: b and D at the nodes, of shapes (n, d) and (n, d, d).
        velocity: On a line, that of the nodes, which is part of b.
    """

    def __init__(
        self,
        model: Model,
        product: LineProduct,
        component: int,
        t: float,
        coefficients: tuple[FloatArray, FloatArray],
        velocity: FloatArray | None = None,
    ) -> None:
        self._product, (self._drift, self._diffusion) = product, coefficients
        self._free = model.is_free(product.points)
        self._joints = [self._joints_of(axis, self._free) for axis in range(model.dim)]
        self._sources = SideSources(product, component)
        self._rest = sparse.csr_array((product.size,) * 2)
        for side in model.boundary.robins:
            a, b, _ = self._sources.condition(side, t)
            face = Face(product, side.axis, side.side, a, b, *coefficients)
            self._sources.lifts[side] = self._open(face)
        for axis, end in np.argwhere(model.boundary.open).tolist():
            ones = np.ones(len(product.face(axis, end)))
            self._open(Face(product, axis, end, 0 * ones, ones, *coefficients))
        if velocity is not None:
            # The motion of the nodes adds V u′ and not (V u)′.
            self._rest += scaled(velocity, product.slopes[0]) - product.slopes[0] * velocity

    def __call__(self, values: FloatArray) -> FloatArray:
        # By fluxes and not by the matrix, whose round-off would act as a source in narrow panels.
        return np.asarray(self._rates(values))

    @cached_property
    def entries(self) -> sparse.csr_array:
        return sparse.csr_array(self._rates(sparse.eye_array(self._product.size, format="csr")))

    def source(self, t: float) -> FloatArray | None:
        return self._sources(t)

    def _rates(self, u: Any) -> Any:
        """Return du/dt for the columns of a full or a sparse matrix."""
        product, total = self._product, self._rest @ u
        axes = list(zip(product.slopes, product.weights, self._joints, strict=True))
        jumps = [joints.jump @ u for joints in self._joints]
        gradient = [
            slopes @ u + scaled(1 / weights, joints.lift @ jump)
            for (slopes, weights, joints), jump in zip(axes, jumps, strict=True)
        ]
        for k, (slopes, weights, joints) in enumerate(axes):
            flux = scaled(self._drift[:, k], u)
            for row, derivative in zip(self._diffusion[:, k].T, gradient, strict=True):
                if row.any():
                    flux = flux + scaled(row, derivative)
            across = joints.lift.T @ flux + scaled(joints.penalty, jumps[k])
            net = slopes.T @ scaled(weights, flux) + joints.jump.T @ across
            total = total - scaled(1 / weights, net)
        return scaled(self._free.astype(float), total)

    def _joints_of(self, axis: int, free: BoolArray) -> _Joints:
        product = self._product
        nodes = np.array([product.nodes(axis, own) for own in product.lines[axis].joints])
        conductances = self._diffusion[nodes, axis, axis] / product.weights[axis][nodes]
        total, upwind = conductances.sum(axis=0), self._drift[nodes, axis] * [[1.0], [-1.0]]
        # The side that conducts less sets the flux. With no diffusion, the one that it leaves does.
        shares = np.where(total > 0, conductances[::-1] / np.where(total > 0, total, 1), upwind < 0)
        shares = np.where(free[nodes].all(axis=0), shares, free[nodes])
        penalty = shares * ((PENALTY - 1) * shares * conductances + upwind.clip(0.0))
        below, above = map(product.picking, nodes)
        average = scaled(shares[0], below) + scaled(shares[1], above)
        return _Joints(above - below, sparse.csr_array(average.T), penalty.sum(axis=0))

    def _open(self, face: Face) -> sparse.csr_array:
        """Let the flux pass a face, and return what lifts the g of its condition."""
        axis, value = face.axis, self._product.trace(face.axis, face.side)
        matrix, lift = face.terms((value @ self._diffusion[:, axis, axis])[None])
        self._rest += matrix + value.T @ scaled(face.outward_drift / face.weight, value)
        return lift
