"""The interpolant of a hierarchical grid with a basis of its own on each axis."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.integrals.inputs.moments import basis_moments
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.sampling import PointSet, kronecker
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray
from adaptgrid.sparse_grid.grid.leja import NewtonBasis

# The points that share one walk through the nodes. Their partial products fit the first cache.
_LANES = 128

# The most values of the axes' functions that are tabulated at a time: 4 MB.
_TABLE = 2**19

# The fewest products of a node and a point that are worth handing to a thread.
_GRAIN = 2**21

# The corners at which the largest error is sought: all of them up to about eight dimensions.
_CORNERS = 1024


@dataclass(frozen=True, eq=False)
class LocalAxis:
    """The piecewise polynomials of a local axis, with parents before their children.

    Attributes:
        basis: Its edges are its nodes, sorted.
    """

    basis: Basis

    @property
    def nodes(self) -> FloatArray:
        return self.basis.nodes

    def table(self, x: FloatArray) -> FloatArray:
        """Return the functions (rows) at the points x (columns)."""
        return np.asarray(point_matrix(self.basis, x).T.toarray())

    def slopes(self, x: FloatArray) -> FloatArray:
        """Return the same table of their derivatives, from above at a kink."""
        return np.asarray(point_matrix(self.derivatives, x).T.toarray())

    @cached_property
    def derivatives(self) -> Basis:
        basis = self.basis
        within = np.zeros((basis.terms, basis.terms))
        within[:-1] = np.polynomial.legendre.legder(np.eye(basis.terms))
        by_cell = sparse.kron(sparse.diags_array(2 / np.diff(basis.edges)), within, "csr")
        return replace(basis, expansion=sparse.csr_array(by_cell @ basis.expansion))


Axis: TypeAlias = LocalAxis | NewtonBasis


@dataclass(frozen=True, eq=False)
class MixedInterpolant:
    """Σ_i c_i Π_k φ_(k, j)(x_k), where j = `indices[i, k]` and the function 0 of each axis is 1.

    Attributes:
        indices: Shape (n, d). With any row, they hold that row with its last entries set to 0.
        surpluses: Shape (n, m).
        box: Shape (d, 2): the domain. The polynomials of a spectral axis go on beyond it.
    """

    axes: tuple[Axis, ...]
    indices: IntArray
    surpluses: FloatArray
    box: FloatArray

    follows_curves: ClassVar[bool] = False

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the values, of shape (n, m), at points of shape (n, d)."""
        return self.derivative(x, -1)

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the derivative along an axis; axis −1 gives the values."""
        if x.ndim != 2 or x.shape[1] != len(self.box):
            raise ValueError(f"points of shape {x.shape} do not have {len(self.box)} coordinates")
        surpluses = self.surpluses
        if axis >= 0:  # The walk leaves out the factors φ_0 = 1, whose derivative is 0.
            surpluses = np.where(self.indices[:, axis, None] > 0, surpluses, 0.0)
        order, depths, functions = self._walk
        surpluses, out = surpluses[order], np.empty((len(x), surpluses.shape[1]))
        size = max(_TABLE // sum(len(own.nodes) for own in self.axes), _LANES)
        # Neighbours along a local axis share the functions that vanish, whose nodes are skipped.
        first = self._sequence[0]
        local = isinstance(self.axes[first], LocalAxis)
        sequence = np.argsort(x[:, first], kind="stable") if local else np.arange(len(x))

        def block(start: int, stop: int) -> None:
            for begin in range(start, stop, size):
                rows = sequence[begin : min(begin + size, stop)]
                pairs = enumerate(zip(self.axes, x[rows].T, strict=True))
                tables = [own.slopes(y) if k == axis else own.table(y) for k, (own, y) in pairs]
                table = np.ascontiguousarray(np.vstack(tables))
                out[rows] = _sum_products(depths, functions, surpluses, table).T

        in_blocks(block, len(x), max(_GRAIN // len(order), _LANES))
        return out

    def check_points(self, nodes: FloatArray) -> PointSet:
        corners = np.where(kronecker(_CORNERS, len(self.box)) < 0.5, *self.box.T)
        return PointSet([np.concatenate([self.rule(nodes).points, nodes, corners])])

    def rule(self, nodes: FloatArray) -> PointSet:
        return PointSet.stratified(self.box, nodes)

    def mixed(self, matrix: FloatArray) -> "MixedInterpolant":
        return replace(self, surpluses=self.surpluses @ matrix)

    def arrays(self) -> Arrays:
        bases = [own.basis if isinstance(own, LocalAxis) else None for own in self.axes]
        blocks = [basis.expansion for basis in bases if basis] or [sparse.csr_array((0, 0))]
        pieces = sparse.coo_array(sparse.block_diag(blocks))
        return {
            "indices": self.indices.astype(np.int32),
            "surpluses": self.surpluses,
            "box": self.box,
            "counts": np.array([len(own.nodes) for own in self.axes]),
            "terms": np.array([basis.terms if basis else 0 for basis in bases]),
            "nodes": np.concatenate([own.nodes for own in self.axes]),
            "piece_places": np.column_stack([pieces.row, pieces.col]).astype(np.int64),
            "piece_entries": pieces.data.astype(float),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "MixedInterpolant":
        indices, counts, terms = (
            arrays[name].astype(np.int64) for name in ("indices", "counts", "terms")
        )
        surpluses, box, nodes = (
            np.array(arrays[name], dtype=float) for name in ("surpluses", "box", "nodes")
        )
        if len(surpluses) != len(indices) or (counts < 1).any() or counts.sum() != len(nodes):
            raise ValueError("the arrays do not have matching shapes")
        if (indices < 0).any() or (indices >= counts).any() or indices[0].any():
            raise ValueError("a node has a function that its axis lacks")
        local = terms != 0
        if not np.isin(terms, (0, 2, 3, 4)).all() or (counts[local] < 2).any():
            raise ValueError("an order is out of range")
        rows, columns = np.cumsum([terms * (counts - 1), local * counts], axis=1)
        places = tuple(arrays["piece_places"].T)
        pieces = sparse.csr_array((arrays["piece_entries"], places), (rows[-1], columns[-1]))
        axes: list[Axis] = []
        for k, own in enumerate(np.split(nodes, counts.cumsum()[:-1])):
            if not (np.isfinite(own).all() and np.diff(edges := np.sort(own)).all()):
                raise ValueError("the nodes of an axis are not distinct numbers")
            if local[k]:
                cells = slice(rows[k] - terms[k] * (len(own) - 1), rows[k])
                expansion = pieces[cells, columns[k] - len(own) : columns[k]]
                axes.append(LocalAxis(Basis(own, edges, expansion)))
            else:
                axes.append(NewtonBasis(own))
        return cls(tuple(axes), indices, surpluses, box)

    def integral(self) -> FloatArray:
        """Return the exact integral over the box, of shape (m,)."""
        weights = np.ones(len(self.indices))
        for own, ends, functions in zip(self.axes, self.box, self.indices.T, strict=True):
            basis = own.basis if isinstance(own, LocalAxis) else own.on_interval(ends)
            weights *= basis_moments(basis, ends, 1)[functions, 0]
        return weights @ self.surpluses

    @cached_property
    def _sequence(self) -> list[int]:
        """The axes, the local ones first."""
        return sorted(range(len(self.axes)), key=lambda k: isinstance(self.axes[k], NewtonBasis))

    @cached_property
    def _walk(self) -> tuple[IntArray, IntArray, IntArray]:
        """The nodes in lexical order, the factors of each that are not 1, and the last of those."""
        indices = self.indices[:, self._sequence]
        order = np.lexsort(indices.T[::-1])
        indices = indices[order]
        last = indices.shape[1] - 1 - (indices[:, ::-1] > 0).argmax(axis=1)
        starts = np.cumsum([0, *(len(own.nodes) for own in self.axes)])[self._sequence]
        functions = starts[last] + indices[np.arange(len(order)), last]
        return order, np.count_nonzero(indices, axis=1), functions


@compiled
def _sum_products(
    depths: IntArray, functions: IntArray, surpluses: FloatArray, table: FloatArray
) -> FloatArray:
    """Return the sums (m, points). A node's product is its last factor times an earlier product."""
    out = np.empty((surpluses.shape[1], table.shape[1]))
    products, sums = np.ones((depths.max() + 1, _LANES)), np.empty((len(out), _LANES))
    lanes, used = np.zeros((len(table), _LANES)), np.empty(len(table), np.bool_)
    for start in range(0, table.shape[1], _LANES):
        count = min(_LANES, table.shape[1] - start)
        for row in range(len(table)):
            used[row] = False
            for j in range(count):
                lanes[row, j] = table[row, start + j]
                used[row] |= lanes[row, j] != 0
        for column in range(len(out)):
            sums[column] = surpluses[0, column]
        deepest = len(products)
        for i in range(1, len(depths)):
            depth, function = depths[i], functions[i]
            if depth > deepest:
                continue
            if not used[function]:
                deepest = depth
                continue
            deepest = len(products)
            for j in range(_LANES):
                products[depth, j] = products[depth - 1, j] * lanes[function, j]
            for column in range(len(out)):
                surplus = surpluses[i, column]
                for j in range(_LANES):
                    sums[column, j] += surplus * products[depth, j]
        for column in range(len(out)):
            for j in range(count):
                out[column, start + j] = sums[column, j]
    return out
