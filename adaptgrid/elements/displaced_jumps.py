"""Jumps whose size depends on the place, by product integration of the panels' polynomials."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.extension import Extension, extension_of
from adaptgrid.integrals.jumps.weights import line_basis
from adaptgrid.integrals.operator import Operator
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.legendre import ALPHA, BETA
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.quadrature.displacement import DisplacedJumps

# Rows are taken in groups of about so many pairs of node and piece, which stay in the cache.
_GROUP = 4_000


@dataclass(frozen=True, eq=False)
class DisplacedJumpOperator(Operator):
    """`mass` · ∫ (u(x + β) − u(x)) ρ(e) de on a line, as a full matrix."""

    jumps: DisplacedJumps
    mass: float
    discretisation: Discretisation[ProductMesh]

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.matrix @ values

    @property
    def norm(self) -> float:
        return 2 * self.mass

    @property
    def has_matrix(self) -> bool:
        return True

    @cached_property
    def matrix(self) -> FloatArray:
        mesh, rows = self.discretisation.mesh, self.discretisation.moving
        extension, count = extension_of(self.discretisation.model), len(mesh.points)
        entries = np.zeros((count, count))
        entries[rows] = landing_weights(self.jumps, mesh.points[rows], line_basis(mesh), extension)
        if mesh.coefficients(mesh.points) is not mesh.points:  # The functions are hierarchical.
            entries = entries @ mesh.coefficients(np.eye(count))
        entries[np.diag_indices(count)] -= entries.sum(axis=1)
        entries *= self.mass
        return entries


def landing_weights(
    jumps: DisplacedJumps, x: FloatArray, basis: Basis, extension: Extension
) -> FloatArray:
    """Return ∫ φ(x + β) ρ de for each point (rows) and function φ of the jumps' axis (columns)."""
    edges, periodic = basis.edges, jumps.axis in extension.periodic
    moments = np.zeros((len(x), len(edges) - 1, basis.terms))
    size = max(_GROUP // (len(jumps.density.edges) + len(edges)), 1)
    for group in (slice(start, start + size) for start in range(0, len(x), size)):
        rows, landings, weights = jumps.rule(x[group], edges, basis.terms, periodic=periodic)
        if periodic:
            outside = (landings < edges[0]) | (landings > edges[-1])
            landings[outside] = edges[0] + (landings[outside] - edges[0]) % np.ptp(edges)
        for side in (side for axis, side in extension.closed if axis == jumps.axis):
            weights[extension.is_beyond(jumps.axis, side, landings)] = 0.0
        _add_moments(moments[group], rows, landings, weights, edges)
    return basis.gather(moments.reshape(len(x), -1))


@compiled
def _add_moments(
    moments: FloatArray,
    rows: IntArray,
    landings: FloatArray,
    weights: FloatArray,
    edges: FloatArray,
) -> None:
    """Add each weight times the Legendre polynomials of the cell in which it lands."""
    cell = 0
    for piece in range(len(rows)):
        for node in range(landings.shape[1]):
            y = landings[piece, node]
            if not edges[cell] <= y < edges[cell + 1]:
                cell = int(np.searchsorted(edges[1:-1], y, side="right"))
            z = min(max(2 * (y - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1, -1.0), 1.0)
            before, current = 0.0, weights[piece, node]
            for k in range(moments.shape[2]):
                moments[rows[piece], cell, k] += current
                before, current = current, ALPHA[k] * z * current - BETA[k] * before
