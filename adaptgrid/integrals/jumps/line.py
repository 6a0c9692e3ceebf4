"""The one-jump expectation in one dimension, exact for the interpolant on any mesh."""

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.jumps.axiswise import Matrix
from adaptgrid.integrals.jumps.extension import Extension
from adaptgrid.integrals.jumps.multipole import MultipoleSum
from adaptgrid.integrals.jumps.transition import Block
from adaptgrid.integrals.jumps.weights import jump_matrix
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics.threads import thread_count
from adaptgrid.numerics.types import FloatArray, IntArray

# Up to so many pairs of node and cell, a full matrix is quicker to build than the multipole method.
_DENSE_PAIRS = 30_000

#: With more breaks than these, as in a noisy table, the near field is all that the kernel reaches.
MANY_BREAKS = 64

# Panels then keep a full matrix, which is cheap to update, up to so many nodes: 290 MB.
_MOST_DENSE_NODES = 6_000

# With fewer rows than these, a thread's own trees cost more than it saves.
_ROWS_PER_THREAD = 5_000


def line_basis(mesh: ProductMesh) -> Basis:
    """Return the functions of a mesh of one dimension, in the order of its nodes."""
    (basis,), order = mesh.bases, mesh.indices[:, 0]
    if np.array_equal(order, np.arange(len(basis.nodes))):
        return basis
    return Basis(basis.nodes[order], basis.edges, basis.expansion[:, order])


def suits_matrix(line: PiecewiseDensity, mesh: ProductMesh) -> bool:
    """Return whether a full matrix is quicker than the multipole method, for a nodal basis."""
    count = len(mesh.points)
    if isinstance(mesh, DiscontinuousMesh) and len(line.breaks) > MANY_BREAKS:
        return count <= _MOST_DENSE_NODES
    small = count * len(mesh.bases[0].edges) <= _DENSE_PAIRS
    return small and mesh.coefficients(mesh.points) is mesh.points


def line_matrix(
    line: PiecewiseDensity, mesh: ProductMesh, rows: IntArray, extension: Extension
) -> Matrix:
    """Return the transition operator as one matrix, which is quicker to apply than its blocks."""
    count = len(mesh.points)
    entries = np.zeros((count, count))
    entries[rows] = line_weights(line, mesh, mesh.points[rows, 0], extension)
    entries[np.diag_indices(count)] += 1 - entries.sum(axis=1)
    return Matrix(entries)


def line_blocks(
    line: PiecewiseDensity, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    """Return at most `shares` blocks that cover `rows`."""
    x = mesh.points[:, 0]
    if shares <= thread_count():
        shares = min(shares, 1 + len(rows) // _ROWS_PER_THREAD)
    rows = rows[np.argsort(x[rows], kind="stable")]
    parts = np.array_split(rows, min(shares, len(rows)))
    if len(rows) * len(mesh.bases[0].edges) <= _DENSE_PAIRS or suits_matrix(line, mesh):
        weights = np.array_split(line_weights(line, mesh, x[rows], extension), len(parts))
        return [Block(part, Matrix(own)) for part, own in zip(parts, weights, strict=True)]
    line, basis = extension.along(0, line, line_basis(mesh))
    return [Block(part, MultipoleSum(line, basis, x[part])) for part in parts]


def line_weights(
    line: PiecewiseDensity, mesh: ProductMesh, x: FloatArray, extension: Extension
) -> FloatArray:
    """Return E[φ(x + e)] for the points x (rows) and the mesh's functions (columns)."""
    if isinstance(mesh, DiscontinuousMesh):
        return mesh.jump_weights(line, x, extension)
    return jump_matrix(*extension.along(0, line, line_basis(mesh)), x)
