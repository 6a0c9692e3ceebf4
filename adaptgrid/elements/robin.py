"""a u + b ∂u/∂n = g at the ends of discontinuous elements, by Nitsche's method.

With the residual r = g − a u − b ∂u/∂n, the fluxes take the slope ∂u/∂n + r / m and the value
u + (m − b) r / (a m), which meet the condition. Here m = max(b, a w / PENALTY), for the weight w of
the node on the side. So while a mesh resolves the length b / a, this is the natural condition of
the weak form, and as b → 0 it becomes the interior penalty form of Dirichlet's.

A drift that looks outwards takes its value from the side. Where the diffusion is too weak to
impose the condition, that drift does, by upwinding. Where neither does, the condition is void.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptgrid.elements.galerkin import PENALTY
from adaptgrid.elements.product import LineProduct, SparseOperator, scaled
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.boundary import RobinSide


@dataclass(frozen=True, eq=False)
class Face:
    """One end of an axis, under a condition with the coefficients a and b ≥ 0 at its nodes.

    Attributes:
        drift: Shape (n, d): at all nodes. Like `diffusion`, it is 0 where u is given.
        diffusion: Shape (n, d, d).
    """

    product: LineProduct
    axis: int
    side: int
    a: FloatArray
    b: FloatArray
    drift: FloatArray
    diffusion: FloatArray

    @property
    def normal(self) -> float:
        return 2.0 * self.side - 1

    @property
    def weight(self) -> float:
        return float(self.product.lines[self.axis].weights[-self.side])

    @property
    def outward_drift(self) -> FloatArray:
        nodes = self.product.face(self.axis, self.side)
        return np.asarray(self.normal * self.drift[nodes, self.axis])

    def terms(self, spread: FloatArray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return what adds the diffusive flux to a form that has none here, and what lifts g.

        `spread`, of shape (n, 1) or (1, face nodes), is the D of the symmetrising term.
        """
        product, axis, a, b, weight = self.product, self.axis, self.a, self.b, self.weight
        nodes, value = product.face(axis, self.side), product.trace(axis, self.side)
        slope = self.normal * (value @ product.slopes[axis])
        conductance = self.diffusion[nodes, axis, axis] / weight
        m = np.maximum(b, a * weight / PENALTY)
        upwind = (self.outward_drift - conductance).clip(0.0) / np.maximum(b, a * weight)
        moved = (m - b) / np.where(m > b, a * m, 1.0)
        lift = value.T * (conductance / m + upwind)
        lift -= scaled(1 / product.weights[axis], slope.T * moved * spread)
        matrix = value.T @ scaled(conductance, slope) - lift @ (scaled(a, value) + scaled(b, slope))
        for other in range(len(product.lines)):
            if other != axis and (across := self.diffusion[nodes, axis, other]).any():
                flux = scaled(self.normal * across / weight, value @ product.gradients[other])
                matrix += value.T @ flux
        return sparse.csr_array(matrix), sparse.csr_array(lift)


class SideSources:
    """What the g of the Robin sides add to du/dt of one component, as a function of t.

    Attributes:
        lifts: For each side, the matrix from g at its nodes to that rate at all nodes.
    """

    def __init__(self, product: LineProduct, component: int) -> None:
        self._product, self._component = product, component
        self.lifts: dict[RobinSide, sparse.csr_array] = {}

    def __call__(self, t: float) -> FloatArray | None:
        rates = [lift @ self.condition(side, t)[2] for side, lift in self.lifts.items()]
        return np.sum(rates, axis=0) if rates else None

    def condition(self, side: RobinSide, t: float) -> list[FloatArray]:
        """Return a, b and g at the nodes of a side."""
        x = self._product.points[self._product.face(side.axis, side.side)]
        return [values[:, self._component] for values in side(t, x)]


class RobinOperator(SparseOperator):
    """What the Robin sides add to b·∇u + Σ D_ij ∂_i∂_j u with no flux through them.

    Args:
        t: The time of the coefficients.
        stopped: 1 if that operator drops a drift that looks outwards, and otherwise 0.
    """

    def __init__(
        self,
        product: LineProduct,
        sides: Sequence[RobinSide],
        component: int,
        t: float,
        coefficients: tuple[FloatArray, FloatArray],
        stopped: float = 1.0,
    ) -> None:
        self._sources = SideSources(product, component)
        self.entries = sparse.csr_array((product.size,) * 2)
        for side in sides:
            a, b, _ = self._sources.condition(side, t)
            face = Face(product, side.axis, side.side, a, b, *coefficients)
            matrix, lift = face.terms(face.diffusion[:, side.axis, side.axis, None])
            value = product.trace(side.axis, side.side)
            dropped = stopped * face.normal * face.outward_drift.clip(0.0)
            self.entries += matrix + value.T @ scaled(dropped, value @ product.slopes[side.axis])
            self._sources.lifts[side] = lift

    def source(self, t: float) -> FloatArray | None:
        return self._sources(t)
