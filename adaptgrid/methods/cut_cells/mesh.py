"""Gauss nodes on curved patches, which are halved where their Legendre series decay too slowly."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.cut_cells.interpolant import CutCellInterpolant
from adaptgrid.methods.cut_cells.patches import Patches, gauss_shares
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray
from adaptgrid.survey.curves.partition import UNIT_SQUARE, Partition
from adaptgrid.survey.curves.tree import Forest

# The shares of a patch's sides at which its probes lie.
_PROBES = np.linspace(0.0, 1.0, 5)


@dataclass(frozen=True, eq=False)
class CutCells:
    """The recipe for the meshes of one run.

    Attributes:
        partition: Cuts a region along the curves.
        order: The nodes along each side of a patch.
        contains: Says which points lie where the equation holds.
        hollow: Whether the patches elsewhere are left out.
        most_nodes: The budget.
        floor: A patch thinner than this share of the domain's side is not halved.
        least_jump: As for the interpolant.
    """

    partition: Callable[[Region], Partition]
    order: int
    contains: Callable[[FloatArray], BoolArray]
    hollow: bool
    most_nodes: int
    floor: float
    least_jump: float

    def mesh(self, region: Region) -> "CutCellMesh":
        partition = self.partition(region)
        count = len(partition.trapezoids)
        # A vote, since a node in a sliver may lie on the wrong side of a curve by round-off.
        shares = np.tile([0.3, 0.5, 0.7], (count, 1))
        points = partition.from_unit(partition.place(np.arange(count), shares, shares))
        votes = self.contains(points.reshape(-1, 2)).reshape(count, -1).mean(axis=1)
        return CutCellMesh(self, partition, votes > 0.5, Forest.of(count))

    def restore(self, region: Region, arrays: Arrays) -> "CutCellMesh":
        partition, interior = Partition.from_arrays(arrays), arrays["interior"].astype(bool)
        forest = Forest.checked(len(partition.trapezoids), arrays["patch_halvings"])
        return CutCellMesh(self, partition, interior, forest, bool(arrays["exhausted"]))


@dataclass(frozen=True, eq=False)
class CutCellMesh:
    """Nodes are in order of their patch, then along its base, then up it.

    Attributes:
        interior: For each trapezoid, whether the equation holds there.
        forest: Its roots are the trapezoids' reference squares, and its leaves the patches.
    """

    grid: CutCells
    partition: Partition
    interior: BoolArray
    forest: Forest
    exhausted: bool = False

    @cached_property
    def patches(self) -> Patches:
        every = Patches(self.partition, self.forest, self.forest.leaves)
        return every[self.interior[every.trapezoid]] if self.grid.hollow else every

    @cached_property
    def points(self) -> FloatArray:
        return self.partition.from_unit(self._rule[0])

    @property
    def weights(self) -> FloatArray:
        """Those of the nodes in an integral over the mesh, as shares of the domain's area."""
        return self._rule[1]

    @cached_property
    def inside(self) -> BoolArray:
        return np.repeat(self.interior[self.patches.trapezoid], self.grid.order**2)

    def coefficients(self, values: FloatArray) -> FloatArray:
        """Return the Legendre coefficients, in shape (patches, order, order, m)."""
        order, matrix = self.grid.order, legendre.from_gauss(self.grid.order)
        columns = values.T.reshape(values.shape[1], -1, order, order)
        return np.ascontiguousarray(np.moveaxis(matrix @ columns @ matrix.T, 0, 3))

    def tails(self, values: FloatArray) -> FloatArray:
        """Return the size of the last two terms along each side, in shape (patches, 2)."""
        sizes = np.abs(self.coefficients(values))
        along, up = sizes[:, -2:].sum(axis=2), sizes[:, :, -2:].sum(axis=1)
        return np.column_stack([along.max(axis=(1, 2)), up.max(axis=(1, 2))])

    @cached_property
    def probes(self) -> FloatArray:
        """In unit coordinates, a small grid on each patch that includes its sides and corners."""
        return self.patches.place(_PROBES, _PROBES).reshape(-1, 2)

    def at_probes(self, column: FloatArray) -> FloatArray:
        """Return the interpolant of nodal values at `probes`, in one row for each patch."""
        order = self.grid.order
        matrix = legendre.vandermonde(2 * _PROBES - 1, order) @ legendre.from_gauss(order)
        return (matrix @ column.reshape(-1, order, order) @ matrix.T).reshape(len(self.patches), -1)

    def refine(self, excess: FloatArray) -> "CutCellMesh":
        """Halve the patches along the sides whose `excess`, of shape (patches, 2), is above 1.

        If the budget does not allow for all of them, the worst come first.
        """
        patches, grid = self.patches, self.grid
        wanted = (excess > 1) & (patches.sizes.min(axis=1, keepdims=True) > grid.floor)
        ranked = np.flatnonzero(wanted.any(axis=1))
        if not len(ranked) or self.exhausted:
            return self
        ranked = ranked[np.argsort(-excess[ranked].max(axis=1), kind="stable")]
        room = grid.most_nodes // grid.order**2 - len(patches)
        chosen = np.sort(ranked[np.cumsum(2 ** wanted[ranked].sum(axis=1) - 1) <= room])
        forest = self.forest.split(patches.leaves[chosen], wanted[chosen])
        return replace(self, forest=forest, exhausted=len(chosen) < len(ranked))

    def sample(self, function: CutCellInterpolant) -> FloatArray:
        """Return the nodal values of a function on the same partition."""
        return function.at_reference(*self.patches.reference(gauss_shares(self.grid.order)))

    def interpolant(self, values: FloatArray) -> CutCellInterpolant:
        series, cover = self.coefficients(values), self.partition.cells.cover
        return CutCellInterpolant(self.patches, series, cover, self.grid.least_jump)

    def snapshot(self, values: FloatArray) -> Snapshot:
        patches, grid, inside = self.patches, self.grid, self.inside
        kept = (np.abs(patches.cells.mean(axis=2) - 0.5) < 0.5).all(axis=1)
        series = self.coefficients(values)[kept]
        given = np.flatnonzero(~self.interior[patches.trapezoid[kept]])
        function = CutCellInterpolant(patches[kept], series, UNIT_SQUARE, grid.least_jump, given)
        spacings = patches.sizes.min(axis=1).clip(grid.floor) / grid.order
        levels = np.repeat(np.round(-np.log2(spacings)).astype(np.int64), grid.order**2)
        return Snapshot(function, self.points[inside], values[inside], levels[inside])

    def arrays(self) -> Arrays:
        own = {"interior": self.interior, "exhausted": np.array(self.exhausted)}
        return self.partition.arrays() | own | {"patch_halvings": self.forest.halvings}

    @cached_property
    def _rule(self) -> tuple[FloatArray, FloatArray]:
        return self.patches.gauss(self.grid.order)
