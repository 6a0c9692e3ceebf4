"""The hierarchical grid that follows a solution."""

from dataclasses import asdict, dataclass, field, replace

from adaptgrid.grids.region import Region
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import Arrays
from adaptgrid.sparse_grid.grid.mesh import SparseMesh
from adaptgrid.sparse_grid.grid.rules import MAX_COORDINATES, MAX_LEVEL, Norm, Rules

#: The regular grid of the next level is past the size limit even in one dimension.
_MAX_MIN_LEVEL = MAX_COORDINATES.bit_length() - 1


@dataclass(frozen=True)
class Adaptive:
    """A sparse grid that is refined and coarsened by surplus at every step.

    Pick it for solutions with jumps, fronts or narrow features, and in many dimensions. A grid may
    have at most 20,000,000 / d points in a domain of d dimensions.

    Attributes:
        tol: A node whose surplus exceeds this gets children. It is no bound on the error.
        order: The degree of the basis: 1, 2 or 3.
        min_level: The regular sparse grid of this total level is always kept. Level l has spacing
            2⁻ˡ of the domain. Default: 4 in two and three dimensions, otherwise 3 (2 past twelve).
        max_level: The finest level on each axis. Default: 30, but under the max norm an axis whose
            surpluses do not decay, as at a jump, stops at 10 in two dimensions and 6 in three,
            or up to 4 levels later while they are few.
        max_points: The most nodes in the domain; they go to the largest surpluses first. Default:
            100,000 in one dimension and 500,000 in more.
        norm: With "l1" a surplus is multiplied by the volume of its node's support, as a fraction
            of the domain. That spends the points on the mean absolute error. With a curved
            discontinuity of height J, also set `max_level` to about log₂(J / tol) / d.
    """

    tol: float
    order: int = 3
    min_level: int | None = None
    max_level: int | None = None
    max_points: int | None = None
    norm: Norm = field(default="max", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.positive(self.tol, "tol"))
        object.__setattr__(self, "order", checks.integer(self.order, "order", 1, 3))
        for name, low, high in (
            ("min_level", 0, _MAX_MIN_LEVEL),
            ("max_level", 1, MAX_LEVEL),
            ("max_points", 3, MAX_COORDINATES),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.integer(getattr(self, name), name, low, high))
        if self.min_level and self.max_level and self.min_level > self.max_level:
            raise InputError(
                f"`min_level` = {self.min_level} is above `max_level` = {self.max_level}. Lower "
                "the first or raise the second."
            )
        if not isinstance(self.norm, str) or self.norm not in ("max", "l1"):
            raise InputError(f'`norm` must be "max" or "l1", not {self.norm!r}.')

    @property
    def threshold(self) -> float:
        return self.tol

    def mesh(self, region: Region) -> SparseMesh:
        """Return the coarsest mesh."""
        return SparseMesh.coarsest(self._rules(region))

    def restore(self, region: Region, arrays: Arrays) -> SparseMesh:
        """Return the mesh that gave `arrays`."""
        return SparseMesh.restore(self._rules(region), arrays)

    def _rules(self, region: Region) -> Rules:
        return Rules.choose(
            region, self.tol, self.order, self.min_level, self.max_level, self.max_points, self.norm
        )


class DiffusiveAdaptive(Adaptive):
    """The same grid for a process that diffuses: the weights of its margins multiply."""

    @classmethod
    def like(cls, grid: Adaptive) -> "DiffusiveAdaptive":
        return cls(**asdict(grid))

    def _rules(self, region: Region) -> Rules:
        return replace(super()._rules(region), margin_weights="product")
