"""∫ f(x, u) dx over the domain or a region, for any snapshot."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.norms import line_rule
from adaptgrid.grids.region import CellRegion
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.types import FloatArray

#: Takes points (n, d) and u there, (n, q), to values (n, m).
Integrand: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]

# The points of a tensor rule that are held at a time.
_SLAB_POINTS = 2**19

# The most points of a tensor rule, which take some seconds.
_MAX_TENSOR_POINTS = 2**27

# The even points of a quasi-random rule. One with a quarter of them shows its error.
_QUASI_RANDOM_POINTS = 2**18


@runtime_checkable
class Integrable(Protocol):
    """An interpolant that knows its own integral."""

    def integral(self) -> FloatArray:
        """Return it over the domain, in shape (m,)."""


@runtime_checkable
class TwoSided(Protocol):
    """An interpolant whose cells may also hold given values, beyond the walls of a region."""

    def region_rule(self) -> PointSet:
        """Return the part of its rule in which the equation holds."""


def integrate(
    snapshot: Snapshot, f: Integrand | None, box: FloatArray, region: CellRegion | None
) -> tuple[FloatArray, float]:
    """Return the integral of f, by default of u, and its relative error if the rule is random."""
    u = snapshot.function
    if f is None and region is None and isinstance(u, Integrable):
        return u.integral(), 0.0

    def total(rules: Iterable[PointSet]) -> FloatArray:
        """Return the integrals of f and of |f|."""
        sums = []
        for rule in rules:
            x, values, weights = rule.points, rule.values(u), rule.weights
            if region:
                inside = region.contains(x)
                x, values, weights = x[inside], values[inside], weights[inside]
            if len(x):
                values = f(x, values) if f else values
                sums.append([weights @ values, weights @ np.abs(values)])
        return np.asarray(np.sum(sums, axis=0))

    if isinstance(u, Piecewise) and (f or region):
        edges = np.union1d(u.edges, region.edges[0]) if region else u.edges
        x, weights = line_rule(edges, _along_line(u, f or (lambda x, u: u), region), box)
        return total([PointSet([x], weights)])[0], 0.0
    if isinstance(u, TwoSided):
        return total([u.region_rule()])[0], 0.0
    if isinstance(u, TensorInterpolant):
        axes = u.axis_rules()
        if math.prod(len(x) for x, _ in axes) <= _MAX_TENSOR_POINTS:
            return total(_slabs(axes))[0], 0.0
    elif not (rule := snapshot.rule()).quasi_random:
        return total([rule])[0], 0.0
    (fine, size), (coarse, _) = (
        total([PointSet.stratified(box, snapshot.points, _QUASI_RANDOM_POINTS // part)])
        for part in (1, 4)
    )
    return fine, float((np.abs(fine - coarse) / (size + 1e-300)).max())


def _along_line(
    u: Piecewise, f: Integrand, region: CellRegion | None
) -> Callable[[FloatArray], FloatArray]:
    """Return x ↦ f(x, u(x)), which is 0 beyond the region, where f may be undefined."""
    if region is None:
        return lambda x: f(x, u(x))
    middle = (region.edges[0][:-1] + np.diff(region.edges[0]) / 2)[region.covered][0]

    def integrand(x: FloatArray) -> FloatArray:
        inside = region.contains(x)[:, None]
        x = np.where(inside, x, middle)
        return np.asarray(inside * f(x, u(x)))

    return integrand


def _slabs(axes: list[tuple[FloatArray, FloatArray]]) -> Iterator[PointSet]:
    (x, weights), *others = axes
    rows = max(_SLAB_POINTS // math.prod(len(own) for own, _ in others), 1)
    for start in range(0, len(x), rows):
        yield PointSet.product([(x[start : start + rows], weights[start : start + rows]), *others])
