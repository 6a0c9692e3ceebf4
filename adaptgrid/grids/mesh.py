"""What the solver asks of a grid.

A `Grid` is the user's choice, such as `Adaptive(1e-6)`. It makes a `Mesh`: one fixed set of nodes.
Adapting a mesh returns another mesh, or the very same object if nothing changes, so whatever was
computed for it stays valid.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Region
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray, Sampler


class Interpolant(Protocol):
    """A function from points (n, d) to values (n, m) that arrays alone describe.

    Each kind also has a class method `from_arrays`, which rebuilds it to the last bit and raises
    `ValueError` or `KeyError` if the arrays do not fit together.
    """

    def __call__(self, x: FloatArray, /) -> FloatArray: ...

    def derivative(self, x: FloatArray, axis: int, /) -> FloatArray:
        """Return the derivative along an axis, of shape (n, m)."""

    def mixed(self, matrix: FloatArray, /) -> Self:
        """Return x ↦ self(x) @ matrix."""

    def arrays(self) -> Arrays: ...


class DomainInterpolant(Interpolant, Protocol):
    """The interpolant of a snapshot, which says where to measure it. `nodes` are the snapshot's.

    Attributes:
        follows_curves: Whether its cells end at curves in the plane. Its points then leave out
            what lies beyond a region, and serve as well for a function that shares those curves.
    """

    follows_curves: ClassVar[bool]

    def check_points(self, nodes: FloatArray, /) -> PointSet:
        """Return points that show its largest error, none of them right on a discontinuity."""

    def rule(self, nodes: FloatArray, /) -> PointSet:
        """Return a rule over the domain or region. No cell of it straddles a located jump."""


@runtime_checkable
class PatchedFunction(Protocol):
    """An interpolant in the plane that has located the curves along which it jumps."""

    def covers(self, x: FloatArray) -> BoolArray:
        """Return which points lie on a patch."""

    def outlines(self) -> FloatArray:
        """Return a closed line around each patch, in shape (patches, points, 2)."""

    def discontinuities(self) -> list[FloatArray]:
        """Return each curve along which the function jumps, as points (k, 2)."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A function on the domain, and the nodes behind it.

    Attributes:
        function: In one dimension always a `Piecewise`.
        points: Shape (n, d): the nodes within the domain; increasing in one dimension.
        values: Shape (n, q).
        levels: Shape (n,): a node of level l stands where the spacing is about 2⁻ˡ of the domain.
        discontinuities: Where a mesh of one dimension has located a jump.
    """

    function: DomainInterpolant
    points: FloatArray
    values: FloatArray
    levels: IntArray
    discontinuities: FloatArray = field(default_factory=lambda: np.empty(0))

    def check_points(self) -> PointSet:
        return self.function.check_points(self.points)

    def rule(self) -> PointSet:
        return self.function.rule(self.points)

    def jumps(self) -> FloatArray | list[FloatArray]:
        """Return the located discontinuities: places on a line, or curves in the plane."""
        if isinstance(self.function, PatchedFunction):
            return self.function.discontinuities()
        return self.discontinuities.copy()


class Mesh(Protocol):
    """One fixed set of nodes. `values` is always an (n, m) array with a row per node."""

    @property
    def points(self) -> FloatArray:
        """Shape (n, d)."""

    @property
    def inside(self) -> BoolArray:
        """Shape (n,): which nodes lie in the domain."""

    @property
    def exhausted(self) -> bool:
        """Whether the point budget has held back this mesh or one that it came from."""

    def interpolant(self, values: FloatArray) -> Interpolant:
        """Return the interpolant on the whole region, constant beyond it."""

    def snapshot(self, values: FloatArray) -> Snapshot:
        """Return the interpolant within the domain, on no more nodes than the tolerance asks."""

    def arrays(self) -> Arrays:
        """Return what `Grid.restore` needs to rebuild this mesh exactly."""


class ProductMesh(Mesh, Protocol):
    """A mesh with a product of one basis function per axis at each node, refined by surplus.

    `gain`, of shape (n,), multiplies the surplus of each node before it is held against the
    tolerance.
    """

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The functions along each axis."""

    @property
    def indices(self) -> IntArray:
        """Shape (n, d). Coordinate k of node i is `bases[k].nodes[indices[i, k]]`."""

    def coefficients(self, values: FloatArray) -> FloatArray:
        """Return the multiples of the nodes' functions whose sum interpolates `values`."""

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "ProductMesh":
        """Return the mesh refined until it resolves `function`, also between the nodes.

        It looks at the `probes`, of shape (k, d), or else at points of its own all over the region.
        A mesh may pass over `gain` here, and heed it only in `refine`.
        """

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "ProductMesh":
        """Return the mesh refined once where a surplus of any column is too large."""

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "ProductMesh":
        """Return the mesh less the nodes that are by a safe margin no longer needed."""


@runtime_checkable
class Grid(Protocol):
    """A recipe for meshes."""

    def mesh(self, region: Region) -> Mesh:
        """Return the coarsest mesh."""

    def restore(self, region: Region, arrays: Arrays) -> Mesh:
        """Return the mesh that gave `arrays`."""


class GivenGrid(Grid, Protocol):
    """A grid that a user passes to `solve`."""

    @property
    def order(self) -> Any:
        """The degree of its interpolant, or for a sparse grid any basis that it takes."""

    @property
    def threshold(self) -> float | None:
        """The surplus above which it is refined, or None if its nodes are fixed."""
