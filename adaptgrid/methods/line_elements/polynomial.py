"""The polynomial in time of a step in which the edges of the panels move."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.elements.smoothness import Discontinuities
from adaptgrid.grids.mesh import Mesh, Snapshot
from adaptgrid.grids.trajectory import MovingPolynomial, lagrange_weights
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import NodalPolynomial


@dataclass(frozen=True, eq=False)
class MovingValues(NodalPolynomial):
    """`values` are those of the panels that outlast the step, which the mesh adapts to.

    Attributes:
        edges: Shape (times, panels + 1): those of all panels in the domain.
        carried: Shape (times, nodes, q): the values at the nodes of these.
    """

    edges: FloatArray
    carried: FloatArray

    @classmethod
    def on(
        cls,
        times: FloatArray,
        values: FloatArray,
        edges: FloatArray,
        carried: FloatArray,
        ends: FloatArray,
    ) -> "MovingValues":
        """Return it for panels that may reach beyond the `ends` of the domain."""
        terms = carried.shape[1] // (edges.shape[1] - 1)
        first = np.flatnonzero(edges.max(axis=0) <= ends[0]).max(initial=0)
        last = np.flatnonzero(edges.min(axis=0) >= ends[1]).min(initial=edges.shape[1] - 1)
        carried = carried[:, terms * first : terms * last]
        return cls(times, values, edges[:, first : last + 1], carried)

    def resampled(self, times: FloatArray) -> "MovingValues":
        weights = lagrange_weights(self.times, times)
        edges = self.edges[0] + weights @ (self.edges - self.edges[0])
        values, carried = (np.tensordot(weights, own, 1) for own in (self.values, self.carried))
        return replace(self, times=times, values=values, edges=edges, carried=carried)

    def in_domain(self, mesh: Mesh) -> FloatArray:
        return self.carried

    def stored(self, mesh: Mesh, kept: FloatArray) -> MovingPolynomial:
        assert isinstance(mesh, PanelMesh)
        # The snapshot stands on even panels, since a true one may have no width.
        ends, z, count = mesh.region.box[0], legendre.lobatto(mesh.terms), self.edges.shape[1] - 1
        even = np.linspace(ends[0], ends[1], count + 1)
        columns = self.carried.swapaxes(0, 1).reshape(count, mesh.terms, -1)
        function = Piecewise(even, legendre.from_values(z) @ columns)
        found = Discontinuities.of(function, np.full(count, mesh.tol), periodic=False)
        points = (even[:-1, None] + np.diff(even)[:, None] * (1 + z) / 2).reshape(-1, 1)
        values, levels = columns.reshape(len(points), -1), np.zeros(len(points), np.int64)
        snapshot = Snapshot(function, points, values, levels, even[found.orders.min(axis=1) == 0])
        return MovingPolynomial(self.times, snapshot, kept, self.edges, ends)
