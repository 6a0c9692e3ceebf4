"""The gradient at the nodes: the mean of the interpolant's derivatives from either side."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.integrals.operator import InputOperator, Operator, TimeDependentSum, at_all_times
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.problem.exteriors import NoFlux, Periodic
from adaptgrid.problem.terms import Diffusion
from adaptgrid.sparse_grid.expectation.poles import Poles
from adaptgrid.survey.transport import gradient_jacobian

# The points of a wall at which the coefficients are sampled, to see whether they vary along it.
_WALL_POINTS = 16

# The times at which they are: both ends of the run, and its quarters.
_WALL_TIMES = 5

# A speed below this share of the domain over the run is the error of a finite difference.
_LEAST_SPEED = 1e-6


def gradient_input(discretisation: Discretisation[ProductMesh], poles: Poles) -> InputOperator:
    model = discretisation.model
    partials = [PartialDerivative(axis, discretisation, poles) for axis in range(model.dim)]
    sums = [TimeDependentSum([(None, at_all_times(p))], model.components) for p in partials]
    return _Gradient(sums, mesh=discretisation.mesh, partials=partials)


@dataclass(frozen=True, eq=False)
class _Gradient(InputOperator):
    """All the partial derivatives, from one set of coefficients."""

    mesh: ProductMesh = field(kw_only=True)
    partials: list["PartialDerivative"] = field(kw_only=True)

    def __call__(self, t: float, x: FloatArray, u: FloatArray) -> FloatArray:
        coefficients = self.mesh.coefficients(u)
        return np.stack([p.of(coefficients) for p in self.partials], axis=2).reshape(len(u), -1)


class PartialDerivative(Operator):
    """∂u/∂x along one axis."""

    def __init__(
        self, axis: int, discretisation: Discretisation[ProductMesh], poles: Poles
    ) -> None:
        self._axis, self._discretisation, self._poles = axis, discretisation, poles

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.of(self._discretisation.mesh.coefficients(values))

    def of(self, coefficients: FloatArray) -> FloatArray:
        """Return the nodal derivatives of the function with these coefficients."""
        return self._poles.values_after(self._axis, self._slopes, coefficients)

    @property
    def norm(self) -> float:
        return float(abs(self._slopes).sum(axis=1).max())

    @cached_property
    def local_part(self) -> float | sparse.csr_array:
        """Central differences on a line. In more dimensions, solving with them costs too much."""
        points = self._discretisation.mesh.points
        if points.shape[1] > 1:
            return 0.0
        order = np.argsort(points[:, 0])
        rows, below, above = order[1:-1], order[:-2], order[2:]
        weights = 1 / (points[above, 0] - points[below, 0])
        entries = np.append(weights, -weights), (np.tile(rows, 2), np.append(above, below))
        return sparse.csr_array(entries, shape=(len(order), len(order)))

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        """The derivative of each function of the axis (columns) at each of its nodes (rows)."""
        basis = self._discretisation.mesh.bases[self._axis]
        x = basis.nodes
        derivative = _derivative(basis)
        slopes = sum(point_matrix(derivative, side) for side in self._sides(x)) / 2
        return sparse.csr_array(sparse.diags_array(1.0 - self._flat(x)) @ slopes)

    def _flat(self, x: FloatArray) -> BoolArray:
        """Return the end nodes at which the slope is 0. A one-sided one may be unstable there."""
        model, axis = self._discretisation.model, self._axis
        ends, (low, high) = (x == x.min()) | (x == x.max()), model.box[axis]
        if not isinstance(model.exterior, NoFlux):
            return np.asarray(ends & ((x < low) | (x > high)) & (model.given is None))
        # A reflecting wall flattens u if the diffusion crosses it at a right angle.
        flat = np.zeros(len(x), bool)
        for term in model.terms:
            if isinstance(term, Diffusion) and term.component is None:
                for end in np.flatnonzero(ends):
                    wall = scattered(model.box, _WALL_POINTS)
                    wall[:, axis] = x[end]
                    fluxes = term(0.0, wall)[:, axis]
                    flat[end] = fluxes[:, axis].all() and np.count_nonzero(fluxes) == len(wall)
                    flat[end] &= not self._flows_out(wall, 1 if x[end] == x.max() else -1)
        return flat

    def _flows_out(self, wall: FloatArray, normal: int) -> bool:
        """Whether the forcing's gradient always carries values out through these points of a wall.

        The implicit solve takes no condition there: one would make central differences oscillate.
        """
        model = self._discretisation.model
        u, inputs = model.initial(wall), np.zeros((len(wall), model.input_columns))
        for t in np.linspace(0.0, model.t_end, _WALL_TIMES).tolist():
            jacobian = gradient_jacobian(model, t, wall, u, inputs)
            speeds = np.einsum("nqq->nq", jacobian[:, :, self._axis :: model.dim])
            if not (normal * speeds < -_LEAST_SPEED * np.ptp(model.box) / model.t_end).all():
                return False
        return True

    def _sides(self, x: FloatArray) -> FloatArray:
        """Return a point just below and one just above each node, in shape (2, nodes)."""
        model, region = self._discretisation.model, self._discretisation.region
        low, high = model.box[self._axis]
        sides, top = np.array([np.nextafter(x, -np.inf), x]), np.nextafter(high, -np.inf)
        if isinstance(model.exterior, Periodic):
            return np.where(sides < low, top, np.where(sides > top, low, sides))
        if not region.broken:
            return sides
        # No cell across a face is used.
        below, above, gap = x < low, x > high, 2 * region.gap(self._axis)
        outer = np.where(below, np.minimum(sides, low - gap), np.maximum(sides, high + gap))
        return np.asarray(np.where(below | above, outer, np.clip(sides, low, top)))


def _derivative(basis: Basis) -> Basis:
    """Return the derivatives of the functions, on the same cells."""
    on_cell = np.zeros((basis.terms, basis.terms))
    on_cell[:-1] = np.polynomial.legendre.legder(np.eye(basis.terms))
    cellwise = sparse.kron(sparse.diags_array(2 / np.diff(basis.edges)), on_cell, "csr")
    return Basis(basis.nodes, basis.edges, sparse.csr_array(cellwise @ basis.expansion))
