"""Exact integrals of piecewise polynomials against a kernel of one variable.

Both are piecewise polynomials, so Gauss quadrature between the edges of either is exact however
rough the two are.
"""

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.legendre import ALPHA, BETA
from adaptgrid.numerics.piecewise import locate
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import FloatArray, IntArray

# The weights that are computed at a time: 16 MB.
_BATCH = 2**21

# The integrals over a cell or a panel that make a thread worth starting.
_THREAD_WORK = 4000


def line_basis(mesh: ProductMesh) -> Basis:
    """Return the functions of a mesh of one dimension, in the order of its nodes."""
    (basis,), order = mesh.bases, mesh.indices[:, 0]
    if np.array_equal(order, np.arange(len(basis.nodes))):
        return basis
    return Basis(basis.nodes[order], basis.edges, basis.expansion[:, order])


def jump_matrix(line: PiecewiseDensity, basis: Basis, x: FloatArray) -> FloatArray:
    """Return E[φ(x + e)] for every point x (rows) and every function φ of the basis (columns)."""
    cells, terms = len(basis.edges) - 1, basis.terms
    matrix = np.empty((len(x), len(basis.nodes)))
    size = max(1, _BATCH // (cells * terms))
    for start in range(0, len(x), size):
        rows = x[start : start + size]
        first = np.zeros(len(rows), dtype=np.int64)
        weights = cell_weights(line, basis.edges, terms, rows, first, first + cells)
        weights = weights.reshape(len(rows), cells, terms)
        below, above = mass_beyond(line, basis.edges, rows)
        weights[:, 0] += np.outer(below, legendre.at_ends(terms)[0])
        weights[:, -1] += np.outer(above, legendre.at_ends(terms)[1])
        matrix[start : start + size] = basis.gather(weights.reshape(len(rows), -1))
    return matrix


def jump_columns(
    line: PiecewiseDensity, basis: Basis, x: FloatArray, columns: IntArray
) -> FloatArray:
    """Return some columns of `jump_matrix`, at the cost of only the cells on which they live."""
    terms, edges, expansion = basis.terms, basis.edges, basis.expansion[:, columns]
    used = np.diff(expansion.indptr[::terms]) > 0
    first = np.tile(np.flatnonzero(used), len(x))
    weights = cell_weights(line, edges, terms, np.repeat(x, used.sum()), first, first + 1)
    weights = weights.reshape(len(x), used.sum(), terms)
    for end, mass in zip((0, -1), mass_beyond(line, edges, x), strict=True):
        if used[end]:
            weights[:, end] += np.outer(mass, legendre.at_ends(terms)[end])
    return np.asarray(weights.reshape(len(x), -1) @ expansion[np.repeat(used, terms)])


def point_matrix(basis: Basis, x: FloatArray) -> sparse.csr_array:
    """Return φ(x) for every point x (rows) and every function φ of the basis (columns)."""
    return _legendre_matrix(basis, x) @ basis.expansion


def rule_matrix(
    basis: Basis, x: FloatArray, offsets: FloatArray, masses: FloatArray
) -> sparse.csr_array:
    """Return what `jump_matrix` does, for a jump that takes only the given offsets."""
    sums = sparse.kron(sparse.eye_array(len(x)), masses[None], "csr")
    return sparse.csr_array(sums @ point_matrix(basis, (x[:, None] + offsets).ravel()))


def overlaps(first: Basis, second: Basis) -> sparse.csr_array:
    """Return ∫ φ ψ over the cells of `first`, for its functions φ (rows) and the ψ of `second`."""
    edges = np.union1d(first.edges, np.clip(second.edges, *first.edges[[0, -1]]))
    x, weights = map(np.ravel, legendre.gauss_nodes(edges, (first.terms + second.terms) // 2))
    cellwise = (_legendre_matrix(first, x).T * weights).tocsr() @ _legendre_matrix(second, x)
    return sparse.csr_array(first.expansion.T @ (cellwise @ second.expansion))


def _legendre_matrix(basis: Basis, x: FloatArray) -> sparse.csr_array:
    """Return the map from Legendre coefficients on the basis's cells to the values at x."""
    edges, terms = basis.edges, basis.terms
    cells = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
    z = np.clip(2 * (x - edges[cells]) / (edges[cells + 1] - edges[cells]) - 1, -1.0, 1.0)
    entries = legendre.vandermonde(z, terms).ravel()
    columns = (terms * cells[:, None] + np.arange(terms)).ravel()
    starts, shape = terms * np.arange(len(x) + 1), (len(x), basis.expansion.shape[0])
    return sparse.csr_array((entries, columns, starts), shape=shape)


def mass_beyond(
    line: PiecewiseDensity, edges: FloatArray, x: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the probabilities that x + e falls below the first edge, and above the last."""
    return line.below(edges[0] - x), line.reflected.below(x - edges[-1])


def cell_weights(
    line: PiecewiseDensity,
    edges: FloatArray,
    terms: int,
    x: FloatArray,
    first: IntArray,
    stop: IntArray,
) -> FloatArray:
    """Return ∫ P_k(y) ρ(y − x[i]) dy over each cell from `first[i]` up to `stop[i]`.

    The result has a row for each pair of point and cell, point by point, and a column for each k.
    """
    starts = np.append(0, np.cumsum(stop - first))
    weights = np.zeros((starts[-1], terms))
    z, w = legendre.gauss((line.trimmed.shape[1] + terms) // 2)

    def fill(a: int, b: int) -> None:
        out = weights[starts[a] : starts[b]]
        _integrate(line.edges, line.trimmed, edges, x[a:b], first[a:b], stop[a:b], z, w, out)

    in_blocks(
        fill, len(x), 1 + _THREAD_WORK * len(x) // (len(weights) + len(x) * len(line.edges) + 1)
    )
    return weights


def joined_ranges(starts: IntArray, lengths: IntArray) -> IntArray:
    """Return the ranges of the given starts and lengths, one after another."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


@compiled
def _integrate(
    knots: FloatArray,
    density: FloatArray,
    edges: FloatArray,
    x: FloatArray,
    first: IntArray,
    stop: IntArray,
    z: FloatArray,
    w: FloatArray,
    out: FloatArray,
) -> None:
    """Fill `out` as in `cell_weights`. `density` holds ρ on the panels between `knots`."""
    # Both recurrences take two degrees to a pass over the nodes, which saves a third of the time.
    count, degrees, terms = len(z), density.shape[1], out.shape[1]
    at, even, odd = np.empty(count), np.empty(count), np.empty(count)
    row = 0
    for i in range(len(x)):
        # Walk through the cells and the kernel's panels together, in offsets from x[i].
        cell = max(first[i], locate(edges, x[i] + knots[0]) - 1)
        panel = locate(knots, edges[first[i]] - x[i])
        while cell < stop[i] and panel < len(knots) - 1:
            left, right = edges[cell] - x[i], edges[cell + 1] - x[i]
            low, high = max(left, knots[panel]), min(right, knots[panel + 1])
            if high > low:
                shrink = (high - low) / (knots[panel + 1] - knots[panel])
                centre = 2 * (low - knots[panel]) / (knots[panel + 1] - knots[panel]) - 1 + shrink
                # The density at the nodes, by Clenshaw's recurrence.
                top = density[panel, degrees - 1] if degrees % 2 else 0.0
                for j in range(count):
                    at[j], even[j], odd[j] = centre + shrink * z[j], top, 0.0
                for k in range(degrees - degrees % 2 - 1, 0, -2):
                    upper, lower = density[panel, k], density[panel, k - 1]
                    for j in range(count):
                        value = upper + ALPHA[k] * at[j] * even[j] - BETA[k + 1] * odd[j]
                        even[j] = lower + ALPHA[k - 1] * at[j] * value - BETA[k] * even[j]
                        odd[j] = value
                shrink, half = (high - low) / (right - left), (high - low) / 2
                centre, own = 2 * (low - left) / (right - left) - 1 + shrink, row + cell - first[i]
                for j in range(count):
                    at[j], even[j], odd[j] = centre + shrink * z[j], even[j] * w[j] * half, 0.0
                for k in range(0, terms, 2):
                    lower, upper = 0.0, 0.0
                    for j in range(count):
                        before = even[j]
                        value = ALPHA[k] * at[j] * before - BETA[k] * odd[j]
                        even[j], odd[j] = ALPHA[k + 1] * at[j] * value - BETA[k + 1] * before, value
                        lower, upper = lower + before, upper + value
                    out[own, k] += lower
                    if k + 1 < terms:
                        out[own, k + 1] += upper
            if right <= knots[panel + 1]:
                cell += 1
            else:
                panel += 1
        row += stop[i] - first[i]
