"""The step of a constant drift and diffusion, which is a convolution with a Gaussian.

D is split into a diagonal and a rest. The diagonal is integrated exactly, as a product of one
matrix per axis, with walls by the method of images. The rest is a sum of independent diffusions
along its eigenvectors, each of which takes a Gauss–Hermite rule.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.axiswise import AxisMap, jump_map, tensor_blocks
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.jumps.factorised import Factorisation
from adaptgrid.integrals.jumps.multipole import MultipoleSum
from adaptgrid.integrals.jumps.product import MAX_AXIS
from adaptgrid.integrals.jumps.transition import Block, Matrix, TransitionOperator
from adaptgrid.integrals.jumps.weights import jump_matrix, line_basis, point_matrix
from adaptgrid.integrals.jumps.wrapping import wrapped_density
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.executors import capacity
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.sparse_grid.adaptive import SparseMesh
from adaptgrid.sparse_grid.expectation.hermite import gauss_hermite
from adaptgrid.sparse_grid.expectation.poles import Poles
from adaptgrid.sparse_grid.expectation.sampling import shared

# Eigenvalues of a correlation matrix below this are round-off.
_ROUND_OFF = 1e-12

# The least relative error asked of a Gauss–Hermite rule, on any Fourier mode that the diagonal part
# has damped. It is below the error of a mesh in several dimensions.
_HERMITE_ERROR = 1e-7

# The most nodes of that rule. It has at least one for each digit wanted: 7 for order 6 in time.
_MOST_NODES = 16

# From this dimension on, a shift of a sparse grid is taken axis by axis. That is far cheaper than
# querying the interpolant, and a grid with so many axes resolves only broad features anyway.
_AXISWISE_DIM = 4

# On a line, the nodes from which the multipole method is quicker to set up than a full matrix.
_LONG_LINE = 300

# The durations whose operators are kept: those of a step and of its halves.
_KEPT_STEPS = 4


def split_diffusion(matrix: FloatArray, error: float) -> tuple[FloatArray, FloatArray, list[int]]:
    """Return D as diag(first) + Σ v vᵀ over the rows v of the second, and a node count for each.

    The counts are for that relative `error`.
    """
    scales = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    coupled = np.count_nonzero(matrix, axis=1) > 1
    if not coupled.any():
        return scales**2, np.empty((0, len(matrix))), []
    correlation = matrix[np.ix_(coupled, coupled)] / np.outer(scales[coupled], scales[coupled])
    values, vectors = np.linalg.eigh(correlation)
    least = values[0] if values[0] > _ROUND_OFF else 0.0
    used = values - least > _ROUND_OFF
    rests, directions = values[used] - least, np.zeros((used.sum(), len(matrix)))
    directions[:, coupled] = (vectors[:, used] * np.sqrt(rests)).T * scales[coupled]
    # Each further node gains this factor on the Fourier mode with the largest error.
    gains = np.log1p(2 * least / rests) + _ROUND_OFF
    error = max(error, _HERMITE_ERROR)
    counts = np.clip(np.ceil(-math.log(error) / gains), round(-math.log10(error)), _MOST_NODES)
    return np.where(coupled, least, 1.0) * scales**2, directions, counts.astype(int).tolist()


class DiagonalStep:
    """The exact expectation for a diagonal diffusion. Between walls the drift has to be 0."""

    def __init__(
        self, drift: FloatArray, diagonal: FloatArray, discretisation: Discretisation[ProductMesh]
    ) -> None:
        self._drift, self._diagonal, self._discretisation = drift, diagonal, discretisation
        self._extension = extension_of(discretisation.model)
        self._operators: dict[np.float32, tuple[float, TransitionOperator]] = {}

    def __call__(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        # Equal steps differ by round-off, and still share their operator.
        key = np.float32(duration)
        built, operator = self._operators.get(key, (0.0, None))
        if operator is None or not math.isclose(built, duration, rel_tol=_ROUND_OFF):
            if len(self._operators) == _KEPT_STEPS:
                self._operators.clear()
            mesh, executor = self._discretisation.mesh, self._discretisation.executor
            operator = TransitionOperator(mesh, self._blocks(duration), executor)
            self._operators[key] = duration, operator
        return operator(values)

    def _blocks(self, duration: float) -> list[Block]:
        mesh, rows = self._discretisation.mesh, self._discretisation.moving
        shares = capacity(self._discretisation.executor)
        if len(mesh.bases) == 1:
            rows = rows[np.argsort(mesh.points[rows, 0])]
            return [Block(rows, self._axis_map(duration, 0, mesh.points[rows, 0]))]
        if not isinstance(mesh, SparseMesh):
            return tensor_blocks([(1.0, partial(self._axis_map, duration))], mesh, rows, shares)
        matrices = []
        for axis, basis in enumerate(mesh.bases):
            if len(basis.nodes) > MAX_AXIS:
                raise InputError(
                    f"the grid has {len(basis.nodes):,} coordinates along one axis, and the limit "
                    f"with drift or diffusion is {MAX_AXIS:,}. Lower `max_level`, or raise `tol`."
                )
            if self._diagonal[axis]:
                matrices.append(jump_matrix(*self._law(duration, axis, basis), basis.nodes))
            else:
                matrices.append(self._shift(duration, axis, basis, basis.nodes).toarray())
        return self._factorisation.blocks(matrices, shares)

    @cached_property
    def _factorisation(self) -> Factorisation:
        return Factorisation(self._discretisation.mesh.indices, self._discretisation.moving)

    def _axis_map(self, duration: float, axis: int, x: FloatArray) -> AxisMap:
        mesh = self._discretisation.mesh
        basis = line_basis(mesh) if len(mesh.bases) == 1 else mesh.bases[axis]
        if not self._diagonal[axis]:
            return Matrix(self._shift(duration, axis, basis, x))
        build = MultipoleSum if len(mesh.bases) == 1 and len(x) > _LONG_LINE else jump_map
        return build(*self._law(duration, axis, basis), x)

    def _shift(self, duration: float, axis: int, basis: Basis, x: FloatArray) -> sparse.csr_array:
        return shift_matrix(self._discretisation, axis, basis, x + duration * self._drift[axis])

    def _law(self, duration: float, axis: int, basis: Basis) -> tuple[PiecewiseDensity, Basis]:
        """Return a law and a basis whose plain expectation is the one under the exterior."""
        deviation = math.sqrt(2 * duration * self._diagonal[axis])
        line = measure_of(gaussian(deviation, 1.0, duration * self._drift[axis])).line
        model, stops = self._discretisation.model, self._discretisation.stops
        if not (stops or isinstance(model.exterior, NoFlux)):
            return self._extension.along(axis, line, basis)
        low, high = model.box[axis]
        line = wrapped_density(line, 2 * (high - low))
        return line, _mirrored(basis, low, high, float(line.edges[-1]), -1.0 if stops else 1.0)


class DirectionalStep:
    """The expectation over the diffusion v vᵀ along one direction v, away from any wall."""

    def __init__(
        self,
        direction: FloatArray,
        nodes: int,
        discretisation: Discretisation[ProductMesh],
        poles: Poles,
    ) -> None:
        self._direction, self._rule = direction, gauss_hermite(nodes)
        self._discretisation, self._poles = discretisation, poles

    def __call__(self, values: FloatArray, start: float, duration: float) -> FloatArray:
        setting, (normals, chances) = self._discretisation, self._rule
        mesh, shifts = setting.mesh, np.outer(normals, math.sqrt(2 * duration) * self._direction)
        total = np.zeros(values.shape)
        if isinstance(mesh, SparseMesh) and len(mesh.bases) < _AXISWISE_DIM:
            v = shared(mesh.interpolant(values), setting.executor)
            for shift, chance in zip(shifts, chances, strict=True):
                total += chance * v(extension_of(setting.model).points(mesh.points + shift))
            return total
        coefficients = mesh.coefficients(values)
        for shift, chance in zip(shifts, chances, strict=True):
            shifted = coefficients
            for axis in np.flatnonzero(shift).tolist():
                basis = mesh.bases[axis]
                matrix = shift_matrix(setting, axis, basis, basis.nodes + shift[axis])
                shifted = self._poles.apply(axis, matrix, shifted)
            total += chance * shifted
        return self._poles.values(total)


def shift_matrix(
    discretisation: Discretisation[ProductMesh], axis: int, basis: Basis, x: FloatArray
) -> sparse.csr_array:
    """Return the functions of an axis at the points x, which a periodic exterior wraps."""
    points = np.tile(discretisation.model.box[:, 0], (len(x), 1))
    points[:, axis] = x
    return point_matrix(basis, extension_of(discretisation.model).points(points)[:, axis])


def _mirrored(basis: Basis, low: float, high: float, reach: float, parity: float) -> Basis:
    """Return the functions on [low, high], mirrored in both walls as far as `reach`.

    With `parity` 1 they are even about a wall, and with −1 odd about their value on it.
    """
    terms = basis.terms
    first, stop = np.searchsorted(basis.edges, [low, high])
    edges = np.append(basis.edges[first:stop], high)
    inner = basis.expansion[terms * first : terms * stop]
    signs = sparse.diags_array(parity * (-1.0) ** np.arange(terms))
    cells, images = np.arange(stop - first)[::-1], []
    below, above = cells[edges[cells] < low + reach], cells[edges[cells + 1] > high - reach]
    for near, at_end, wall in zip((below, above), legendre.at_ends(terms), (-1, 0), strict=True):
        rows = inner[(terms * near[:, None] + np.arange(terms)).ravel()]
        on_wall = inner[terms * near[wall] : terms * (near[wall] + 1)]
        constants = np.tile(np.outer(np.eye(terms)[0], at_end), (len(near), 1))
        image = sparse.kron(sparse.eye_array(len(near)), signs, "csr") @ rows
        images.append(image + sparse.csr_array((1 - parity) * constants) @ on_wall)
    edges = np.concatenate([2 * low - edges[below + 1], edges, 2 * high - edges[above]])
    return Basis(basis.nodes, edges, sparse.vstack([images[0], inner, images[1]], "csr"))
