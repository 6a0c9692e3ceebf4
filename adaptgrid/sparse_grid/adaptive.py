"""The adaptive sparse grid as the solver sees it, and its fit to a function."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.norms import NEAR_JUMP
from adaptgrid.grids.region import Region
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray, Sampler
from adaptgrid.sparse_grid.algorithm import coarsen, indicators, missing_children, needed, refine
from adaptgrid.sparse_grid.grid.nodes import SparseNodes, magnitudes, restored_tree, volumes
from adaptgrid.sparse_grid.grid.probes import NEARBY, Probes
from adaptgrid.sparse_grid.grid.rules import (
    MAX_COORDINATES,
    MAX_LEVEL,
    SPECTRAL,
    Norm,
    Rules,
    widened,
)
from adaptgrid.sparse_grid.grid.tree import (
    MISSING,
    TOO_FINE,
    coarsest,
)

#: The basis of one axis: the degree of local polynomials, or global ones.
AxisOrder: TypeAlias = int | Literal["spectral"]

#: That of all the axes, or of each.
Order: TypeAlias = AxisOrder | Sequence[AxisOrder]

# The regular grid of the next level is past the size limit even in one dimension.
_MAX_MIN_LEVEL = MAX_COORDINATES.bit_length() - 1

# The middle of the interval around a jump, as a share of it. A cusp like √x changes by a third as
# much there as in the whole.
_JUMP_SHARE = 1 / 9

#: The most sets of probes among the nodes. A set is drawn only if the one before found something.
LOCAL_PROBE_SETS = 3


@dataclass(frozen=True)
class Adaptive:
    """A sparse grid that is refined and coarsened by surplus at every step.

    Pick it for solutions with jumps, fronts or narrow features, and in many dimensions. A grid may
    have at most 20,000,000 / d points in a domain of d dimensions.

    Attributes:
        tol: A node whose surplus exceeds this gets children. It is no bound on the error.
        order: The basis: local polynomials of degree 1, 2 or 3, or "spectral" for global ones on
            Leja nodes, which suit smooth solutions on the whole space. A list has one per axis.
        min_level: The regular sparse grid of this total level is always kept. Level l has spacing
            2⁻ˡ of the domain. Default: 4 in two and three dimensions, otherwise 3 (2 past twelve).
            On a spectral axis the level is the degree, and with such an axis the default is 2.
        max_level: The finest level on each local axis. Default: 30, but under the max norm an axis
            whose surpluses do not decay, as at a jump, stops at 10 in two dimensions and 6 in
            three, or up to 4 levels later while they are few.
        max_points: The most nodes in the domain; they go to the largest surpluses first. Default:
            100,000 in one dimension and 500,000 in more.
        norm: With "l1" a surplus is multiplied by the volume of its node's support, as a fraction
            of the domain. That spends the points on the mean absolute error. With a curved
            discontinuity of height J, also set `max_level` to about log₂(J / tol) / d.
    """

    tol: float
    order: Order = 3
    min_level: int | None = None
    max_level: int | None = None
    max_points: int | None = None
    norm: Norm = field(default="max", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.positive(self.tol, "tol"))
        object.__setattr__(self, "order", checked_order(self.order, "order"))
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

    def mesh(self, region: Region) -> "SparseMesh":
        """Return the coarsest mesh."""
        return SparseMesh.coarsest(self._rules(region))

    def restore(self, region: Region, arrays: Arrays) -> "SparseMesh":
        """Return the mesh that gave `arrays`."""
        return SparseMesh.restore(self._rules(region), arrays)

    def _rules(self, region: Region) -> Rules:
        if (wider := widened(region)) is region:
            return rules_of(self, region)
        return replace(rules_of(self, wider), domain=region.box)


def checked_order(order: Any, name: str) -> AxisOrder | tuple[AxisOrder, ...]:
    """Return an order, or a tuple with one for each axis."""

    def single(entry: Any) -> AxisOrder:
        if not isinstance(entry, str):
            return checks.integer(entry, name, 1, 3)
        if entry != "spectral":
            raise InputError(f'`{name}` must be 1, 2, 3 or "spectral", not {entry!r:.60}.')
        return "spectral"

    if not isinstance(order, list | tuple | np.ndarray) or getattr(order, "ndim", 1) == 0:
        return single(order)
    if not len(order):
        raise InputError(f"`{name}` is an empty list. Give one order, or one for each axis.")
    return tuple(map(single, order))


def axis_orders(order: Order, dim: int) -> tuple[int, ...]:
    """Return the order of each axis, as `Rules` holds them."""
    listed = (order,) * dim if isinstance(order, int | str) else order
    if len(listed) != dim:
        raise InputError(
            f"`order` has {len(listed)} entries, and the domain has {dim} dimension(s). Give one "
            "order, or one for each axis."
        )
    return tuple(entry if isinstance(entry, int) else SPECTRAL for entry in listed)


def is_mixed(grid: object, dim: int) -> bool:
    """Return whether a grid has a spectral axis, or local ones of several orders."""
    orders = set(axis_orders(grid.order, dim)) if isinstance(grid, Adaptive) else set()
    return SPECTRAL in orders or len(orders) > 1


def rules_of(grid: Adaptive, region: Region, *, boundary: bool = True) -> Rules:
    """Return the settings of a grid on a region."""
    orders, levels = axis_orders(grid.order, region.dim), (grid.min_level, grid.max_level)
    return Rules.choose(
        region, grid.tol, orders, *levels, grid.max_points, grid.norm, boundary=boundary
    )


class DiffusiveAdaptive(Adaptive):
    """The same grid for a process that diffuses: the weights of its margins multiply."""

    @classmethod
    def like(cls, grid: Adaptive) -> "DiffusiveAdaptive":
        return cls(**asdict(grid))

    def _rules(self, region: Region) -> Rules:
        return replace(super()._rules(region), margin_weights="product")


@dataclass(frozen=True, eq=False)
class SparseMesh(SparseNodes):
    """The nodes as a `ProductMesh`, with the `probes` at which `resolve` looks between them."""

    probes: Probes = field(kw_only=True)

    @classmethod
    def coarsest(cls, rules: Rules) -> "SparseMesh":
        return cls(rules, coarsest(rules), probes=Probes.spread(rules))

    @classmethod
    def restore(cls, rules: Rules, arrays: Arrays) -> "SparseMesh":
        """Return the mesh that gave `arrays`, by adding its nodes again one after another."""
        tree = restored_tree(rules, arrays)
        return cls(rules, tree, bool(arrays["exhausted"]), probes=Probes.spread(rules))

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "SparseMesh":
        chosen = self.probes if probes is None else Probes.at(probes, self.rules)
        return search(self, function, chosen)[0]

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "SparseMesh":
        return refine(self, values, gain)

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "SparseMesh":
        return coarsen(self, values, gain)

    def snapshot(self, values: FloatArray) -> Snapshot:
        if self.rules.domain is not None:
            rules = replace(self.rules, region=Region.bare(self.rules.domain), domain=None)
            mesh = SparseMesh.coarsest(rules)
            mesh, values = search(mesh, self.interpolant(values), mesh.probes, 0)
            return mesh.snapshot(values)
        kept = needed(self, np.where(self.inside, indicators(self, values), 0.0), 1.0, self.inside)
        snapshot = self.subset(kept).whole_snapshot(values[kept])
        if self.tree.dim > 1:
            return snapshot
        return replace(snapshot, discontinuities=_located_jumps(snapshot, self.rules))


def _located_jumps(snapshot: Snapshot, rules: Rules) -> FloatArray:
    """Return the jumps on a line that the nodes have enclosed far more closely than `NEAR_JUMP`.

    At a jump, unlike at a cusp, most of the change of u within that distance is in its middle.
    """
    edges, gap = snapshot.points[:, 0], rules.region.gap(0)
    near = max(NEAR_JUMP * rules.widths[0], 4 * gap)
    middle = max(_JUMP_SHARE * near, 2 * gap)
    x = edges[:-1][np.diff(edges) <= middle, None]
    if not len(x):
        return np.empty(0)
    values = [snapshot.function(x + offset) for offset in (-near, -middle, middle, near)]
    below, across, above = np.abs(np.diff(values, axis=0)).max(axis=2)
    places = x[across > np.maximum(below + above, rules.tol), 0]
    clusters = np.split(places, 1 + np.flatnonzero(np.diff(places) > near))
    return np.array([np.median(cluster) for cluster in clusters if len(cluster)])


def search(
    start: SparseMesh, function: Sampler, probes: Probes, nearby: int = NEARBY
) -> tuple[SparseMesh, FloatArray]:
    """Return the mesh that resolves `function`, and the function's values at its nodes.

    The function is called at the `probes`, at up to `LOCAL_PROBE_SETS` sets of so many `nearby`
    ones, and at no more nodes than the budget of points.
    """
    count = len(start.tree)
    sampled = function(np.concatenate([start.points, probes.points]))
    mesh, values, probed = _refine_until_resolved(
        start, function, sampled[:count], probes, sampled[count:]
    )
    # A surplus that vanishes by accident inside a small feature escapes probes that are spread
    # evenly through several dimensions. So look again where the nodes have gathered.
    for _ in range(LOCAL_PROBE_SETS if start.tree.dim > 1 and len(values) > count else 0):
        nodes = np.flatnonzero(mesh.inside & (indicators(mesh, values) > 1))
        if not (len(nodes) and nearby) or mesh.exhausted:
            break
        probes = Probes.around(mesh.tree, nodes, mesh.rules, nearby)
        mesh, values, found = _refine_until_resolved(
            mesh, function, values, probes, function(probes.points)
        )
        if not found:
            break
        probed = True
    if probed:
        # Nodes that were added for a probe and found nothing would only be coarsened away again.
        kept = needed(mesh, indicators(mesh, values), 1.0)
        kept[:count] = True
        mesh, values = mesh.subset(kept), values[kept]
        if len(values) == count:
            mesh = start if mesh.exhausted == start.exhausted else replace(start, exhausted=True)
    return mesh, values


def _refine_until_resolved(
    mesh: SparseMesh, function: Sampler, values: FloatArray, probes: Probes, truth: FloatArray
) -> tuple[SparseMesh, FloatArray, bool]:
    """Refine until neither surpluses nor `probes` ask for more. Also say if a probe ever did."""
    probed = False
    while True:
        finer = mesh.grown_in_batch(*missing_children(mesh, indicators(mesh, values)))
        if finer.tree is mesh.tree:
            finer = finer.grown_in_batch(*_slots_for_probes(mesh, values, probes, truth))
            if finer.tree is mesh.tree:
                return finer, values, probed
            probed = True
        values = np.concatenate([values, function(finer.points[len(values) :])])
        mesh = finer


def _slots_for_probes(
    mesh: SparseMesh, values: FloatArray, probes: Probes, truth: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the slots that the probes ask for, and their indicators."""
    tree, rules, surpluses = mesh.tree, mesh.rules, mesh.coefficients(values)
    fitted = mesh.interpolant(values) if tree.dim == 1 else mesh.expansion(surpluses)
    errors = magnitudes(truth - fitted(probes.points), truth)
    flagged = probes.above_tolerance(errors)
    if not len(flagged):
        return flagged, errors[:0]
    sizes = magnitudes(surpluses, values)
    stopped = sizes * mesh.scales <= 1
    rest = np.flatnonzero(~stopped)
    children, rough = tree.children[rest], tree.levels[rest, :, None] >= rules.rough_level
    stopped[rest] = ((children == TOO_FINE) | (rough & (children == MISSING))).any(axis=(1, 2))
    expected = np.where(stopped, sizes, 0.0)
    return probes.slots_over(flagged, errors, tree, expected, volumes(tree, rules))
