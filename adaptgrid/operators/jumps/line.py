"""The one-jump expectation in one dimension, exact for the interpolant on any mesh."""

import numpy as np

from adaptgrid.core.types import IntArray
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.operators.jumps.axiswise import Matrix
from adaptgrid.operators.jumps.extension import Extension
from adaptgrid.operators.jumps.multipole import MultipoleSum
from adaptgrid.operators.jumps.transition import Block
from adaptgrid.operators.jumps.weights import jump_matrix
from adaptgrid.parallel.threads import thread_count

# Up to so many pairs of node and cell, a full matrix is quicker to build than the multipole method.
_DENSE_PAIRS = 30_000

# With fewer rows than these, a thread's own trees cost more than it saves.
_ROWS_PER_THREAD = 5_000


def line_basis(mesh: ProductMesh) -> Basis:
    """Return the functions of a mesh of one dimension, in the order of its nodes."""
    (basis,), order = mesh.bases, mesh.indices[:, 0]
    if np.array_equal(order, np.arange(len(basis.nodes))):
        return basis
    return Basis(basis.nodes[order], basis.edges, basis.expansion[:, order])


def is_small_line(mesh: ProductMesh) -> bool:
    """Return whether a mesh is one for `line_matrix`: small, and with a nodal basis on a line."""
    count, dim = mesh.points.shape
    if dim > 1 or count * len(mesh.bases[0].edges) > _DENSE_PAIRS:
        return False
    return mesh.coefficients(mesh.points) is mesh.points


def line_matrix(
    line: PiecewiseDensity, mesh: ProductMesh, rows: IntArray, extension: Extension
) -> Matrix:
    """Return the operator of `line_blocks` as one matrix, which is quicker to apply."""
    x = mesh.points[:, 0]
    entries = np.zeros((len(x), len(x)))
    entries[rows] = jump_matrix(*extension.along(0, line, line_basis(mesh)), x[rows])
    entries[np.diag_indices(len(x))] += 1 - entries.sum(axis=1)
    return Matrix(entries)


def line_blocks(
    line: PiecewiseDensity, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    """Return at most `shares` blocks that cover `rows`."""
    line, basis = extension.along(0, line, line_basis(mesh))
    x = mesh.points[:, 0]
    if shares <= thread_count():
        shares = min(shares, 1 + len(rows) // _ROWS_PER_THREAD)
    parts = np.array_split(rows[np.argsort(x[rows], kind="stable")], min(shares, len(rows)))
    if len(rows) * len(mesh.bases[0].edges) <= _DENSE_PAIRS:
        return [Block(part, Matrix(jump_matrix(line, basis, x[part]))) for part in parts]
    return [Block(part, MultipoleSum(line, basis, x[part])) for part in parts]
