"""The choice of method for the one-jump expectation, by kernel, mesh and rule."""

from collections.abc import Sequence

import numpy as np

from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import DiscontinuousMesh
from adaptgrid.integrals.jumps.extension import NEAREST, Extension
from adaptgrid.integrals.jumps.multipole import MultipoleSum
from adaptgrid.integrals.jumps.precorrected_fft import precorrected_fft_blocks
from adaptgrid.integrals.jumps.product import product_blocks
from adaptgrid.integrals.jumps.sampled import sampled_blocks
from adaptgrid.integrals.jumps.transition import Block, Matrix
from adaptgrid.integrals.jumps.weights import jump_matrix, line_basis
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import LATTICE_DIM, Law, Product
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics.threads import thread_count
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.quadrature.rule import Rule, checked_nodes

# Up to so many pairs of node and cell, a full matrix is quicker to build than the multipole method.
_DENSE_PAIRS = 30_000

#: With more breaks than these, as in a noisy table, the near field is all that the kernel reaches.
MANY_BREAKS = 64

# Panels then keep a full matrix, which is cheap to update, up to so many nodes: 290 MB.
_MOST_DENSE_NODES = 6_000

# With fewer rows than these, a thread's own trees cost more than it saves.
_ROWS_PER_THREAD = 5_000


def jump_blocks(
    kernel: Kernel,
    mesh: ProductMesh,
    rows: IntArray,
    rule: Rule | None,
    shares: int,
    extension: Extension = NEAREST,
) -> list[Block]:
    """Return blocks that add up to E[v(x + e)] at the nodes `rows`, for `shares` workers."""
    if rule is not None:
        return sampled_blocks(*checked_nodes(rule, kernel), mesh, rows, shares, extension)
    parts = [(rate / kernel.rate, law) for rate, law in measure_of(kernel).parts]
    return mixture_blocks(parts, mesh, rows, shares, extension)


def mixture_blocks(
    parts: Sequence[tuple[float, Law]],
    mesh: ProductMesh,
    rows: IntArray,
    shares: int,
    extension: Extension,
) -> list[Block]:
    """Return the same for a sum of laws with weights of either sign, whose sizes add up to 1."""
    return [block for part in parts for block in _blocks(*part, mesh, rows, shares, extension)]


def _blocks(
    weight: float, law: Law, mesh: ProductMesh, rows: IntArray, shares: int, extension: Extension
) -> list[Block]:
    if isinstance(law, Product):
        if law.dim == 1:
            assert weight == 1, "on a line, laws are merged into one"
            return _line_blocks(law.factors[0], mesh, rows, shares, extension)
        return product_blocks([(weight, law)], mesh, rows, shares, extension)
    assert isinstance(law, Radial | General)
    if law.dim <= LATTICE_DIM:
        return precorrected_fft_blocks(law, weight, mesh, rows, shares, extension)
    if isinstance(law, General):
        (offsets, probabilities), _ = law.short_rule
        return sampled_blocks(offsets, weight * probabilities, mesh, rows, shares, extension)
    sigmas, factors, _ = law.gaussians
    terms = [
        (weight * factor, Product((measure_of(gaussian(sigma, 1.0)).line,) * law.dim))
        for sigma, factor in zip(sigmas, factors, strict=True)
    ]
    return product_blocks(terms, mesh, rows, shares, extension)


def suits_matrix(line: PiecewiseDensity, mesh: ProductMesh) -> bool:
    """Return whether a full matrix is quicker than the multipole method, for a nodal basis."""
    count = len(mesh.points)
    if isinstance(mesh, DiscontinuousMesh) and len(line.breaks) > MANY_BREAKS:
        return count <= _MOST_DENSE_NODES
    small = count * len(mesh.bases[0].edges) <= _DENSE_PAIRS
    return small and mesh.coefficients(mesh.points) is mesh.points


def line_matrix(
    line: PiecewiseDensity,
    mesh: ProductMesh,
    rows: IntArray,
    extension: Extension,
    stay: FloatArray | None = None,
) -> Matrix:
    """Return a `TransitionOperator` as one matrix, which is quicker to apply than its blocks."""
    count = len(mesh.points)
    entries = np.zeros((count, count))
    entries[rows] = line_weights(line, mesh, mesh.points[rows, 0], extension)
    entries[np.diag_indices(count)] += 1 - entries.sum(axis=1) if stay is None else stay[:, 0]
    return Matrix(entries)


def _line_blocks(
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
