"""The hierarchical grid on its own, as an interpolant of a user's function."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.grids.mesh import Interpolant
from adaptgrid.grids.region import Region
from adaptgrid.numerics import checks
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import FloatArray
from adaptgrid.numerics.underflow import allowing_underflow
from adaptgrid.sparse_grid.adaptive import (
    LOCAL_PROBE_SETS,
    Adaptive,
    Order,
    SparseMesh,
    axis_orders,
    is_mixed,
    rules_of,
    search,
)
from adaptgrid.sparse_grid.algorithm import indicators
from adaptgrid.sparse_grid.grid.leja import AxisLaw
from adaptgrid.sparse_grid.grid.nodes import ROUND_OFF, SparseNodes
from adaptgrid.sparse_grid.grid.probes import NEARBY, Probes
from adaptgrid.sparse_grid.grid.rules import SPECTRAL, Norm, Rules, regular_size
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh, mixed_search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of `max_evaluations` that goes to probes.
_PROBE_SHARE = 1 / 8

# The share that goes to the check that `f` treats each point on its own.
_CHECK_SHARE = 1 / 16

# That check has no use for more points than these.
_CHECK_POINTS = 24

# With no boundary, spectral nodes keep this share of the side from each face: about as far as the
# outermost of Chebyshev's nodes of the highest degree, so the polynomials stay bounded up to it.
_INSET = 1e-5


@allowing_underflow
class SparseGrid:
    """A function on a box, interpolated on a locally adaptive sparse grid. Make one with `fit`."""

    def __init__(self, mesh: SparseNodes, values: FloatArray, shape: tuple[int, ...]) -> None:
        if not isinstance(mesh, SparseNodes):
            raise InputError("a SparseGrid is made with `SparseGrid.fit(f, domain, tol)`.")
        self._mesh = mesh
        self._values = values
        self._shape = shape
        self._box = mesh.rules.box

    @classmethod
    def fit(
        cls,
        f: Callable[..., Any],
        domain: ArrayLike,
        tol: float,
        order: Order = 1,
        min_level: int | None = None,
        max_level: int | None = None,
        max_points: int | None = None,
        *,
        norm: Norm = "max",
        features: ArrayLike = (),
        max_evaluations: int | None = None,
        boundary: bool = True,
    ) -> "SparseGrid":
        """Return the interpolant of `f`, refined wherever a surplus exceeds `tol`.

        Args:
            f: Takes points of shape (n,) in one dimension and (n, d) in more, and returns shape
                (n,) or (n, q).
            domain: (low, high), or a list of such pairs.
            tol: A node whose surplus exceeds this gets children. It is no bound on the error.
            order: The basis: local polynomials of degree 1, 2 or 3, or "spectral" for global ones
                on Leja nodes, which suit a smooth `f`. A list has one for each axis.
            min_level: The total level of the regular sparse grid that is always kept.
            max_level: The finest level on each local axis.
            max_points: The most nodes. `Adaptive` gives the defaults of these three.
            norm: "max", or "l1" to weigh each surplus by the volume of its support.
            features: Points at which `f` has something too narrow for probing to find.
            max_evaluations: The most points at which `f` is called, for nodes, probes and checks
                together. Probes get up to an eighth, so a small cap finds only broad features.
            boundary: Whether `f` may be called on the faces. If not, the nodes close in on them as
                far as `tol` asks, and the interpolant continues linearly up to them.

        Warns:
            AccuracyWarning: `max_points` or `max_evaluations` ran out, or `tol` is below round-off.
        """
        function = Callback(f, "f")
        grid = Adaptive(tol, order, min_level, max_level, max_points, norm=norm)
        if not isinstance(boundary, bool | np.bool_):
            raise InputError(f"`boundary` must be True or False, not {boundary!r:.60}.")
        region = Region.bare(checks.box(domain, "domain"))
        if checks.floats(features, "features").size:
            points, _ = checks.points(features, region.dim, "features")
            region = replace(region, features=checks.within(points, region.box, "features"))
        if (
            is_mixed(grid, region.dim)
            and not boundary
            and set(axis_orders(grid.order, region.dim)) != {SPECTRAL}
        ):
            raise InputError(
                "`boundary=False` takes one `order` for all the axes. Give one, or leave it out."
            )
        rules, probes, nearby = rules_of(grid, region, boundary=bool(boundary)), None, NEARBY
        limit = f"{rules.max_points:,} points", "max_points"
        if max_evaluations is not None:
            cap = checks.integer(max_evaluations, "max_evaluations", 1)
            nodes, probes, nearby, function.spare = _shares(cap, rules, grid.min_level or 1)
            if nodes < rules.max_points:
                rules = rules_of(replace(grid, max_points=nodes), region, boundary=bool(boundary))
                limit = f"{cap:,} evaluations", "max_evaluations"
        mesh, values = _fitted(function, rules, probes, nearby)
        if isinstance(mesh, MixedMesh) and mesh.stalled:
            warn_inaccurate(
                f"The surpluses along axis {mesh.stalled[0]} have not fallen to tol = {grid.tol:g} "
                f"by degree {rules.max_degree}, so `f` is not smooth there. Give that axis a local "
                "`order`: 1, 2 or 3."
            )
        elif mesh.exhausted:
            warn_inaccurate(
                f"The budget of {limit[0]} ran out before the surpluses fell to "
                f"tol = {grid.tol:g}. Raise `{limit[1]}` or `tol`, or lower `max_level`."
            )
        elif grid.tol < (noise := ROUND_OFF * float(np.abs(values).max())):
            warn_inaccurate(
                f"tol = {grid.tol:g} is below the round-off in the values of `f`, so refinement "
                f"stopped at surpluses of about {noise:.1g}. Raise `tol`."
            )
        return cls(mesh, values, function.shape or ())

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Return the values at points `x` in the domain: shape (n,), or (n, q) for vectors."""
        points, shape = self._checked(x)
        return self._interpolant(points).reshape((*shape, *self._shape))[()]

    @property
    def points(self) -> FloatArray:
        """The nodes, parents before children: shape (n,) in one dimension and (n, d) in more."""
        points = self._mesh.points
        return (points[:, 0] if len(self._box) == 1 else points).copy()

    @property
    def surpluses(self) -> FloatArray:
        """The coefficient of each node's function: shape (n,), or (n, q) for vector values."""
        return self._surpluses.reshape(-1, *self._shape).copy()

    def integrate(self) -> float | FloatArray:
        """Return the integral of the interpolant over the domain: a number, or shape (q,)."""
        total = self._mesh.integral(self._surpluses)
        return total if self._shape else float(total[0])

    def gradient(self, x: ArrayLike) -> FloatArray:
        """Return the gradient at the points `x`: shape (n, d), or (n, q, d) for vector values.

        In one dimension the last axis is left out, as it is for points. At a kink the derivative
        is taken from above, and on an upper face from below.
        """
        points, shape = self._checked(x)
        dim = len(self._box)
        slopes = np.stack([self._expansion.derivative(points, k) for k in range(dim)], axis=-1)
        return slopes.reshape((*shape, *self._shape, *((dim,) if dim > 1 else ())))[()]

    def coarsen(self, tol: float) -> "SparseGrid":
        """Return a new grid without the nodes whose surpluses are at most `tol`.

        The ancestors of a node that stays also stay, as does the regular grid of `min_level`.
        Their surpluses do not change, and the function is not called again.
        """
        tol, rules = checks.positive(tol, "tol"), self._mesh.rules
        large = indicators(self._mesh, self._values) > tol / rules.tol
        kept = self._mesh.tree.with_ancestors(self._mesh.permanent | large)
        mesh = replace(self._mesh.subset(kept), rules=replace(rules, tol=max(tol, rules.tol)))
        return SparseGrid(mesh, self._values[kept], self._shape)

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the function with its nodes on `ax` or on new axes, and return the axes."""
        from adaptgrid.plotting.snapshot import plot_snapshot

        return plot_snapshot(self._mesh.whole_snapshot(self._values), self._box, ax)

    def __repr__(self) -> str:
        rules = self._mesh.rules
        orders = [
            "spectral" if order == SPECTRAL else order for order in rules.orders or [rules.order]
        ]
        return (
            f"<SparseGrid of {len(self._values):,} points, d = {len(self._box)}, "
            f"order {orders if len(set(orders)) > 1 else orders[0]}, tol {rules.tol:g}>"
        )

    def _checked(self, x: ArrayLike) -> tuple[FloatArray, tuple[int, ...]]:
        points, shape = checks.points(x, len(self._box), "x")
        return checks.within(points, self._box, "x"), shape

    @cached_property
    def _surpluses(self) -> FloatArray:
        return self._mesh.coefficients(self._values)

    @cached_property
    def _expansion(self) -> Interpolant:
        return self._mesh.expansion(self._surpluses)

    @cached_property
    def _interpolant(self) -> Interpolant:
        return self._mesh.interpolant(self._values) if len(self._box) == 1 else self._expansion


def _fitted(
    function: Callback, rules: Rules, probes: int | None, nearby: int
) -> tuple[SparseNodes, FloatArray]:
    """Return the nodes and the values, with at most so many even `probes` if that is given."""
    even = Probes.spread(rules, probes)
    if not rules.orders:
        return search(SparseMesh.coarsest(rules), function, even, nearby)
    inset = 0.0 if rules.boundary else _INSET
    laws = tuple(AxisLaw(low, high, inset=inset) for low, high in rules.box.tolist())
    spare = np.inf if probes is None else LOCAL_PROBE_SETS * nearby
    return mixed_search(MixedMesh.coarsest(rules, laws), function, even, spare)


def _shares(cap: int, rules: Rules, min_level: int) -> tuple[int, int, int, int]:
    """Divide evaluations between nodes, even probes, each set of nearby probes, and checks."""
    dim = rules.region.dim
    orders = tuple(map(rules.order_of, range(dim)))
    least = regular_size(orders, min_level, rules.max_level, boundary=rules.boundary)
    if cap < least:
        raise InputError(
            f"`max_evaluations` = {cap:,} is less than the {least:,} points of `min_level` = "
            f"{min_level} in {dim} dimension(s). Raise `max_evaluations`"
            + (" or lower `min_level`." if min_level > 1 else ".")
        )
    share = min(int(_PROBE_SHARE * cap), cap - least)
    nearby = min(share // (2 * LOCAL_PROBE_SETS), NEARBY) if dim > 1 else 0
    probes = share - LOCAL_PROBE_SETS * nearby
    left = cap - len(Probes.spread(rules, probes).points) - LOCAL_PROBE_SETS * nearby
    spare = min(int(_CHECK_SHARE * cap), _CHECK_POINTS, left - least)
    return left - spare, probes, nearby, spare
