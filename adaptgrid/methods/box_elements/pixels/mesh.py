"""Gauss nodes on equal cells, with further nodes where the data jump and where errors are read."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.grids.trajectory import lagrange_weights
from adaptgrid.methods.box_elements.pixels.lattice import PixelLattice
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import kronecker, tensor_points
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray

# A probe reads a smooth field from the nodes of its cell and so many more along each axis.
_SPARE_NODES = 2


@dataclass(frozen=True, eq=False)
class PixelMesh:
    """It is its own grid, and never adapts. The nodes are of three kinds, in this order:

    1. `terms` Gauss nodes along each axis of each cell, sorted by node and then by cell.
    2. `samples` quasi-random nodes in each `rough` cell, whose polynomial is fitted to them.
    3. The `probes`, which follow the equation but do not act on other nodes.

    So at the last two kinds, the difference of u from the polynomials shows the error of those.

    Attributes:
        covered: For each cell, whether the equation holds there.
        least_jump: A smaller difference across an edge is no discontinuity.
    """

    lattice: PixelLattice
    box: FloatArray
    terms: int
    covered: BoolArray
    rough: IntArray
    samples: int
    probes: FloatArray
    least_jump: float

    exhausted: ClassVar[bool] = False

    def mesh(self, region: Region) -> Self:
        return self

    def restore(self, region: Region, arrays: Arrays) -> Self:
        return self

    def arrays(self) -> Arrays:
        return {}

    @property
    def gauss_count(self) -> int:
        return int(self.terms ** len(self.box)) * self.lattice.size

    @cached_property
    def points(self) -> FloatArray:
        lattice, dim = self.lattice, len(self.box)
        gauss = lattice.places(np.arange(lattice.size), tensor_points([self._shares] * dim))
        parts = gauss.swapaxes(0, 1), lattice.places(self.rough, self._sample_shares), self.probes
        return np.concatenate([part.reshape(-1, dim) for part in parts])

    @cached_property
    def free(self) -> BoolArray:
        """Which nodes follow the equation."""
        further = np.ones(len(self.points) - self.gauss_count, dtype=bool)
        return np.append(np.tile(self.covered, self.terms ** len(self.box)), further)

    @cached_property
    def inside(self) -> BoolArray:
        return self.free & Region.bare(self.box).contains(self.points)

    @cached_property
    def check_weights(self) -> FloatArray:
        """The share of the domain for which each sample and probe in it stands."""
        sample = self.lattice.spacing.prod() / np.diff(self.box).prod() / self.samples
        count = int(self.inside[self.gauss_count :].sum()) - len(self.probes)
        probe = self._of_domain(self.covered).mean() / max(len(self.probes), 1)
        return np.append(np.full(count, sample), np.full(len(self.probes), probe))

    def fit_rough_cells(self, values: FloatArray) -> FloatArray:
        """Put the fit to the samples into the Gauss nodes of each rough cell; return `values`."""
        if len(self.rough):
            samples = values[self.gauss_count :][: len(self.rough) * self.samples]
            fitted = self._fit @ samples.reshape(len(self.rough), self.samples, -1)
            values[self._rough_nodes] = fitted
        return values

    def extend(self, field: FloatArray) -> None:
        """Fill in the samples and the probes of a continuous field, from its Gauss nodes."""
        start, stop = self.gauss_count, len(field) - len(self.probes)
        if len(self.rough):
            field[start:stop] = (self._at_samples @ field[self._rough_nodes]).reshape(
                stop - start, -1
            )
        if len(self.probes):
            field[stop:] = self._at_probes @ field[:start]

    def interpolant(self, values: FloatArray) -> Piecewise | TensorInterpolant:
        """Return the polynomials on the domain."""
        edges, shapes = zip(*map(self._cells, range(len(self.box))), strict=True)
        table = self._table(values)
        if len(edges) == 1:
            return Piecewise(edges[0], shapes[0] @ table.reshape(len(shapes[0]), self.terms, -1))
        stencils = [np.arange(size).reshape(-1, self.terms) for size in table.shape[:-1]]
        return TensorInterpolant(table, edges, stencils, shapes)

    def snapshot(self, values: FloatArray) -> Snapshot:
        """Return it with the samples and the probes last, one for each of `check_weights`."""
        function, jumps = self.interpolant(values), np.empty(0)
        if isinstance(function, Piecewise):
            lower, upper = (legendre.at_ends(self.terms) @ function.coefficients).swapaxes(0, 1)
            heights = np.abs(lower[1:] - upper[:-1]).max(axis=1)
            jumps = function.edges[1:-1][heights > self.least_jump]
        rows, points = self._shown
        level = round(math.log2(self.terms * max(self._domain.shape)))
        levels = np.broadcast_to(np.int64(level), len(rows))
        return Snapshot(function, points, values[rows], levels, jumps)

    @cached_property
    def _shown(self) -> tuple[IntArray, FloatArray]:
        shown = self.inside.copy()
        shown[self._rough_nodes] = False
        rows = self._table(np.arange(self.gauss_count)[:, None]).ravel()
        rows = np.append(rows, np.arange(self.gauss_count, len(shown)))
        return rows[shown[rows]], self.points[rows[shown[rows]]]

    @cached_property
    def _domain(self) -> PixelLattice:
        return self.lattice.covering(self.box)

    def _of_domain(self, by_cell: np.ndarray) -> np.ndarray:
        """Return the cells of the domain, from an array whose first axis runs over all cells."""
        starts = self._domain.first - self.lattice.first
        window = tuple(map(slice, starts, starts + self._domain.shape))
        return np.asarray(by_cell.reshape(*self.lattice.shape, *by_cell.shape[1:])[window])

    def _table(self, values: np.ndarray) -> np.ndarray:
        """Return the Gauss nodes of the domain's cells, with an axis for each coordinate."""
        dim = len(self.box)
        by_node = values[: self.gauss_count].reshape(*[self.terms] * dim, self.lattice.size, -1)
        table = self._of_domain(np.moveaxis(by_node, dim, 0))
        table = table.transpose(*np.arange(2 * dim).reshape(2, dim).T.ravel(), 2 * dim)
        return np.array(table, order="C").reshape(*(self.terms * n for n in self._domain.shape), -1)

    def _cells(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return the edges of the cells, cut off at the faces, and the nodes' functions on each."""
        whole = self._domain.edges(axis)
        edges = np.concatenate([self.box[axis, :1], whole[1:-1], self.box[axis, 1:]])
        shares = (legendre.gauss_nodes(edges, self.terms)[0].T - whole[:-1]) / np.diff(whole)
        values = lagrange_weights(self._shares, shares.T.ravel()).reshape(-1, *[self.terms] * 2)
        return edges, legendre.from_gauss(self.terms) @ values

    @property
    def _shares(self) -> FloatArray:
        return (1 + legendre.gauss(self.terms)[0]) / 2

    @cached_property
    def _sample_shares(self) -> FloatArray:
        """No two have a coordinate in common, so a straight jump is placed to 1 / `samples`."""
        even = (np.arange(self.samples) + 0.5) / self.samples
        others = kronecker(self.samples, len(self.box))[:, :-1].argsort(axis=0).argsort(axis=0)
        return np.column_stack([even, even[others]])

    @cached_property
    def _rough_nodes(self) -> IntArray:
        return self.rough[:, None] + np.arange(0, self.gauss_count, self.lattice.size)

    @cached_property
    def _at_samples(self) -> FloatArray:
        return _products([lagrange_weights(self._shares, z) for z in self._sample_shares.T])

    @cached_property
    def _fit(self) -> FloatArray:
        return np.asarray(np.linalg.pinv(self._at_samples))

    @cached_property
    def _at_probes(self) -> sparse.csr_array:
        """Lagrange interpolation across the cells, of a higher degree than within one."""
        lattice, terms, dim = self.lattice, self.terms, len(self.box)
        cells = np.unravel_index(lattice.cells_of(self.probes), lattice.shape)
        width, weights = terms + _SPARE_NODES, []
        columns = np.zeros((len(self.probes), 1), dtype=np.int64)
        for axis, (x, cell) in enumerate(zip(self.probes.T, cells, strict=True)):
            nodes = legendre.gauss_nodes(lattice.edges(axis), terms)[0].ravel()
            first = np.clip(terms * cell - _SPARE_NODES // 2, 0, len(nodes) - width)
            stencils = first[:, None] + np.arange(width)
            z = (nodes[stencils] - x[:, None]) / lattice.spacing[axis]
            others = ~np.eye(width, dtype=bool)
            gaps = np.where(others, z[:, None] - z[:, :, None], 1.0)
            weights.append(np.where(others, z[:, None] / gaps, 1.0).prod(axis=2))
            offsets = stencils % terms * terms ** (dim - 1 - axis) * lattice.size
            offsets += stencils // terms * math.prod(lattice.shape[axis + 1 :])
            columns = (columns[:, :, None] + offsets[:, None]).reshape(len(x), -1)
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        entries = _products(weights).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(self.probes), self.gauss_count))


def _products(factors: list[FloatArray]) -> FloatArray:
    """Return the Kronecker product of the rows of the factors, row by row."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)
