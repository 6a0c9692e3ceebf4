"""The settings of a hierarchical grid, applied to one region."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import BoolArray, FloatArray
from adaptgrid.sparse_grid.grid.leja import MAX_DEGREE

Norm: TypeAlias = Literal["max", "l1"]

#: The entry of `Rules.orders` for an axis of global polynomials.
SPECTRAL = 0

#: The most coordinates (points times dimensions) in the domain. Each takes 40 bytes.
MAX_COORDINATES = 20_000_000

#: The most dimensions: the grid of level 1 then takes a tenth of the coordinates.
MAX_DIM = 1000

#: The finest level, whose spacing is a few units of round-off.
MAX_LEVEL = 50

#: The default finest level, whose spacing is 1e-9 of the domain.
DEEP_LEVEL = 30

#: The degree outside the domain, where the cells are wide and the functions smooth.
EXTERIOR_ORDER = 3

# By dimension, the default level at which a discontinuity stops under the max norm. It takes over
# 2^((d − 1) · level) points, so the next would be past a few hundred thousand.
_ROUGH_LEVELS = {2: 10, 3: 6}

# The default budget of points on a line: about a second for each step.
_LINE_POINTS = 100_000

# The same in more dimensions: several seconds for each step.
_SPACE_POINTS = 500_000

# The default regular grid leaves at least this many times its own size for refinement.
_ROOM_TO_REFINE = 4

# The margins surround the domain, so they may hold this many times its budget of points.
_EXTERIOR_RATIO = 4

# They may always hold so many, so that a small `max_points` limits only the domain.
_LEAST_EXTERIOR = 100_000

# The first node outside stands where the weight of an error has fallen by this factor.
_FIRST_DECAY = 100

# A side of the domain is widened if it is below this share of the distance to that node.
_NARROW_SHARE = 1 / 8

# Each face then moves out by this share of that distance: about one deviation of the paths.
_WIDENING = 1 / 3

#: Known data outside a domain of one dimension are cheap to hold this many times more accurately.
KNOWN_DATA_GAIN = 100.0


@dataclass(frozen=True, eq=False)
class Rules:
    """What stays the same for all the meshes of one grid on one region.

    Attributes:
        rough_level: The level past which an axis is refined only if its surpluses decay or are few.
        boundary: Whether the faces hold nodes. If not, the outermost node of each level halves the
            way to the face, and its function is linear up to there: the modified basis.
        margin_weights: How the margins of several axes weigh a surplus outside the domain. One
            jump can cross them all, so the "least" weight counts. Under a diffusion they are
            crossed independently, and the "product" does, which takes far fewer nodes.
        orders: That of each axis, in place of `order`, unless all are local and alike.
        domain: That of the problem, if the region's box has been `widened` beyond it.
        max_degree: The highest level of a spectral axis.
    """

    region: Region
    tol: float
    order: int
    min_level: int
    rough_level: int
    max_level: int
    max_points: int
    norm: Norm
    boundary: bool = True
    margin_weights: Literal["least", "product"] = "least"
    orders: tuple[int, ...] = ()
    max_degree: int = MAX_DEGREE
    domain: FloatArray | None = None

    @classmethod
    def choose(
        cls,
        region: Region,
        tol: float,
        orders: tuple[int, ...],
        min_level: int | None,
        max_level: int | None,
        max_points: int | None,
        norm: Norm,
        *,
        boundary: bool = True,
    ) -> "Rules":
        """Return the rules with defaults in place of None, or refuse a size past the limit."""
        dim = region.dim
        _check_box(region)
        limit = MAX_COORDINATES // dim
        if max_points is not None and max_points > limit:
            raise InputError(
                f"`max_points` = {max_points:,} is past the limit of {limit:,} points in {dim} "
                "dimensions. Lower it."
            )
        rough_level = max_level or DEEP_LEVEL
        if max_level is None:
            shallow = _ROUGH_LEVELS if norm == "max" else {}
            max_level, rough_level = DEEP_LEVEL, max(shallow.get(dim, DEEP_LEVEL), min_level or 0)
        budget = max_points or min(_LINE_POINTS if dim == 1 else _SPACE_POINTS, limit)
        size_of = partial(regular_size, orders, max_level=max_level, boundary=boundary)
        if min_level is None:
            min_level = 2 if SPECTRAL in orders else 4 if dim in (2, 3) else 3 if dim <= 12 else 2
            while min_level > 1 and _ROOM_TO_REFINE * size_of(min_level) > budget:
                min_level -= 1
        min_level = max(min_level, 1)
        size = size_of(min_level)
        if size > limit:
            raise InputError(
                f"`min_level` = {min_level} takes {size:,} points in {dim} dimension(s), past the "
                f"limit of {limit:,}. Lower it."
            )
        if max_points is not None and size > max_points:
            raise InputError(
                f"`max_points` = {max_points:,} is less than the {size:,} points of `min_level` = "
                f"{min_level} in {dim} dimension(s). Raise `max_points` or lower `min_level`."
            )
        levels = min_level, rough_level, max_level
        mixed = orders if SPECTRAL in orders or len(set(orders)) > 1 else ()
        return cls(
            region, tol, max(orders), *levels, max(budget, size), norm, boundary, orders=mixed
        )

    def order_of(self, axis: int) -> int:
        return self.orders[axis] if self.orders else self.order

    @cached_property
    def spectral(self) -> BoolArray:
        """Shape (d,): which axes are spectral."""
        return np.array([self.order_of(axis) == SPECTRAL for axis in range(self.region.dim)])

    @cached_property
    def box(self) -> FloatArray:
        return np.ascontiguousarray(self.region.box, dtype=float)

    @cached_property
    def widths(self) -> FloatArray:
        return self.box[:, 1] - self.box[:, 0]

    @property
    def max_exterior(self) -> int:
        """The most nodes outside the domain."""
        wanted = max(_EXTERIOR_RATIO * self.max_points, _LEAST_EXTERIOR)
        return min(wanted, MAX_COORDINATES // self.region.dim)

    @property
    def exterior_gain(self) -> float:
        return KNOWN_DATA_GAIN if self.region.broken and self.region.dim == 1 else 1.0

    @cached_property
    def finest(self) -> FloatArray:
        """Shape (d, 2): the least distance from a midpoint to its parent, inside and outside."""
        outside = max(self.max_level, DEEP_LEVEL) if self.exterior_gain > 1 else self.rough_level
        spacing = np.outer(
            self.widths, 0.5 ** np.array([self.max_level + (not self.boundary), outside])
        )
        gaps = np.array([[self.region.gap(axis)] for axis in range(self.region.dim)])
        # Three quarters lie safely between one level's spacing and the next one's.
        finest: FloatArray = 0.75 * np.maximum(spacing, gaps)
        return finest

    @cached_property
    def outer_nodes(self) -> FloatArray:
        """Shape (d, 2, m): each face and the outward nodes beyond it, padded with NaN."""
        rows = [self._beyond_face(axis, side) for axis in range(self.region.dim) for side in (0, 1)]
        outer_nodes = np.full((len(rows), max(map(len, rows))), np.nan)
        for row, beyond in zip(outer_nodes, rows, strict=True):
            row[: len(beyond)] = beyond
        return outer_nodes.reshape(self.region.dim, 2, -1)

    def _beyond_face(self, axis: int, side: int) -> FloatArray:
        falloff, gap = self.region.margins[axis][side], self.region.gap(axis)
        face, sign = self.box[axis, side], 2 * side - 1
        if falloff.reach < 4 * gap:
            return np.array([face])
        first = max(min(_decay_length(falloff), self.widths[axis] / 2), 4 * gap)
        # The last doubling is left out where it would leave only a sliver before the reach.
        doublings = max(math.ceil(math.log2(falloff.reach / (1.5 * first))), 0)
        step = [gap] if self.region.broken else []
        distances = np.array([0.0, *step, *(first * 2.0 ** np.arange(doublings)), falloff.reach])
        beyond: FloatArray = face + sign * distances
        if abs(beyond[-1] - face) > falloff.reach:
            beyond[-1] = np.nextafter(beyond[-1], face)
        return beyond


def widened(region: Region) -> Region:
    """Return the region with a box that is not far narrower than the spread of the paths.

    Nodes that are closer together than u varies have tiny surpluses. From such a box, refinement
    would never get out to the nodes off the axes whose surpluses are large.
    """
    lengths = np.array([[_decay_length(side) for side in sides] for sides in region.margins])
    narrow = np.diff(region.box) < _NARROW_SHARE * lengths.max(axis=1, keepdims=True)
    if region.dim == 1 or region.broken or not narrow.any():
        return region
    added = _WIDENING * lengths * narrow
    margins = tuple(
        (below.beyond(down), above.beyond(up))
        for (below, above), (down, up) in zip(region.margins, added, strict=True)
    )
    return replace(region, box=region.box + added * [-1, 1], margins=margins)


def _check_box(region: Region) -> None:
    if region.dim > MAX_DIM:
        raise InputError(f"`domain` has {region.dim:,} dimensions, past the limit of {MAX_DIM:,}.")
    for axis, (low, high) in enumerate(region.box.tolist()):
        if not 4 * region.gap(axis) <= high - low < math.inf:
            raise InputError(
                f"`domain` has the side ({low!r}, {high!r}), which floating-point numbers cannot "
                "subdivide. Shift or rescale that variable."
            )


def _decay_length(falloff: Falloff) -> float:
    """Return the distance at which the weight has fallen by `_FIRST_DECAY`, or the reach."""
    decay = np.log(falloff.weights[0] / falloff.weights)
    return float(np.interp(math.log(_FIRST_DECAY), decay, falloff.distances))


def regular_size(
    orders: tuple[int, ...], level: int, max_level: int, *, boundary: bool = True
) -> int:
    """Return the number of points in the regular sparse grid of a total level."""
    local = [1, 2, *(2 ** (k - boundary) for k in range(2, level + 1))][: min(level, max_level) + 1]
    counts = [1] + [0] * level
    for order in orders:
        new = [1] * (level + 1) if order == SPECTRAL else local
        counts = [
            sum(counts[total - k] * new[k] for k in range(min(total + 1, len(new))))
            for total in range(level + 1)
        ]
    return sum(counts)
