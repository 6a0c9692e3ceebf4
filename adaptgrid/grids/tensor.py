"""Fixed tensor-product grids with the paper's piecewise Lagrange interpolation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.lagrange import (
    TensorInterpolant,
    axis_basis,
    lagrange_errors,
    margin_nodes,
    piecewise_lagrange,
)
from adaptgrid.grids.mesh import Interpolant, Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.numerics import checks
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import tensor_points
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray, Sampler

#: Past this degree, the one-sided stencils at the ends magnify errors more than tenfold.
MAX_ORDER = 7

#: The most nodes in all: about 2 GB.
MAX_NODES = 20_000_000

#: The most on one axis, whose tables of cells then take as much.
MAX_AXIS_NODES = 2_000_000

# A given coordinate within this share of the domain from a face is that face, but for round-off.
_SAME_PLACE = 1e-12


@dataclass(frozen=True)
class Uniform:
    """Evenly spaced nodes. The error is of order `order` + 1 in the spacing where u is smooth.

    Args:
        points: The nodes per axis across the domain, ends included: one count, or one per axis.
        order: The degree of the interpolating polynomials, from 1 to 7. Where the mesh ends at a
            face, stencils are one-sided. If the problem's steps would make those
            unstable, the solver lowers their degree, to 3 at the least.
    """

    points: int | Sequence[int]
    order: int = 3

    def __post_init__(self) -> None:
        order = checks.integer(self.order, "order", 1, MAX_ORDER)
        given = np.array(self.points, dtype=object)
        if given.ndim > 1 or not given.size:
            raise InputError(
                f"`points` must be one count, or a list of one per axis, not {self.points!r:.60}."
            )
        counts = tuple(
            checks.integer(count, "points", order + 1, MAX_AXIS_NODES) for count in given.flat
        )
        object.__setattr__(self, "order", order)
        object.__setattr__(self, "points", counts if given.ndim else counts[0])

    @property
    def threshold(self) -> None:
        return None

    def inner_nodes(self, region: Region) -> list[FloatArray]:
        counts = [self.points] * region.dim if isinstance(self.points, int) else self.points
        _check_axis_count(len(counts), region, "points")
        _check_size(counts)
        return [np.linspace(a, b, n) for (a, b), n in zip(region.box, counts, strict=True)]

    def mesh(self, region: Region) -> "TensorMesh":
        return TensorMesh(region, self.inner_nodes(region), self.order, self.order)

    def restore(self, region: Region, arrays: Arrays) -> "TensorMesh":
        return self.mesh(region)


@dataclass(frozen=True, eq=False, repr=False)
class Tensor:
    """Nodes of your choice along each axis.

    Args:
        axes: Increasing coordinates that span the domain: one array, or one per axis.
        order: The degree of the interpolating polynomials, from 1 to 7.
    """

    axes: Any
    order: int = 3

    def __post_init__(self) -> None:
        order = checks.integer(self.order, "order", 1, MAX_ORDER)
        given = list(self.axes) if np.iterable(self.axes) else []
        nested = given and np.iterable(given[0])
        axes = tuple(checks.increasing(axis, "axes") for axis in (given if nested else [given]))
        for axis in axes:
            if not order < len(axis) <= MAX_AXIS_NODES:
                raise InputError(
                    f"`axes` has an axis of {len(axis):,} nodes. With `order` = {order}, each "
                    f"needs from {order + 1} to {MAX_AXIS_NODES:,}."
                )
        object.__setattr__(self, "order", order)
        object.__setattr__(self, "axes", axes)

    def __repr__(self) -> str:
        return f"Tensor({' × '.join(str(len(a)) for a in self.axes)} nodes, order={self.order})"

    @property
    def threshold(self) -> None:
        return None

    def inner_nodes(self, region: Region) -> list[FloatArray]:
        _check_axis_count(len(self.axes), region, "axes")
        axes = []
        for axis, (low, high) in zip(self.axes, region.box, strict=True):
            slack = _SAME_PLACE * (high - low)
            inner = axis[(axis > low + slack) & (axis < high - slack)]
            if axis[0] > low + slack or axis[-1] < high - slack or len(inner) < self.order - 1:
                raise InputError(
                    f"`axes` runs from {axis[0]:g} to {axis[-1]:g}, but it must span the domain "
                    f"[{low:g}, {high:g}] with at least {self.order + 1} nodes."
                )
            axes.append(np.concatenate([[low], inner, [high]]))
        return axes

    def mesh(self, region: Region) -> "TensorMesh":
        return TensorMesh(region, self.inner_nodes(region), self.order, self.order)

    def restore(self, region: Region, arrays: Arrays) -> "TensorMesh":
        return self.mesh(region)


@dataclass(frozen=True, eq=False)
class LoweredEnds:
    """A `grid` whose one-sided stencils have the lower degree `end_order`."""

    grid: Uniform | Tensor
    end_order: int

    def mesh(self, region: Region) -> "TensorMesh":
        return TensorMesh(region, self.grid.inner_nodes(region), self.grid.order, self.end_order)

    def restore(self, region: Region, arrays: Arrays) -> "TensorMesh":
        return self.mesh(region)


class TensorMesh:
    """Every combination of the nodes of each axis, in C order. It never adapts.

    Attributes:
        axes: The nodes of each axis within the domain.
        shape: The number of nodes on each axis, the margins included.
    """

    exhausted = False

    def __init__(
        self, region: Region, axes: Sequence[FloatArray], order: int, end_order: int
    ) -> None:
        self.region, self.axes, self.order = region, axes, order
        margins = [margin_nodes(region, k, axis, order) for k, axis in enumerate(axes)]
        self.shape = tuple(len(a) + sum(map(len, m)) for a, m in zip(axes, margins, strict=True))
        _check_size(self.shape)
        self.bases: tuple[Basis, ...] = tuple(
            axis_basis(below, axis, above, order, end_order, broken=region.broken)
            for axis, (below, above) in zip(axes, margins, strict=True)
        )
        self.points: FloatArray = tensor_points([basis.nodes for basis in self.bases])
        self.inside: BoolArray = region.contains(self.points)

    @cached_property
    def indices(self) -> IntArray:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def coefficients(self, values: FloatArray) -> FloatArray:
        return values

    def interpolant(self, values: FloatArray) -> Interpolant:
        if len(self.bases) == 1:
            return self.bases[0].combine(values)
        return TensorInterpolant.on(self.bases, values)

    def interpolation_errors(self, values: FloatArray) -> FloatArray:
        """Return the nodal values of an estimate of the interpolant's error, within the domain."""
        table = values[self.inside].reshape(*map(len, self.axes), -1)
        errors = np.zeros(values.shape)
        for axis, nodes in enumerate(self.axes):
            along = lagrange_errors(nodes, self.order, np.moveaxis(table, axis, -1))
            errors[self.inside] += np.moveaxis(along, -1, axis).reshape(-1, values.shape[1])
        return errors

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "TensorMesh":
        return self

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "TensorMesh":
        return self

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "TensorMesh":
        return self

    def snapshot(self, values: FloatArray) -> Snapshot:
        values = values[self.inside]
        bases = [Basis.lagrange(axis, *piecewise_lagrange(axis, self.order)) for axis in self.axes]
        function = (
            bases[0].combine(values) if len(bases) == 1 else TensorInterpolant.on(bases, values)
        )
        levels = np.zeros((), dtype=np.int64)
        for axis in self.axes:
            level = np.log2((axis[-1] - axis[0]) / np.gradient(axis)).round().astype(np.int64)
            levels = np.maximum.outer(levels, level)
        return Snapshot(function, self.points[self.inside], values, levels.ravel())

    def arrays(self) -> Arrays:
        return {}


def _check_axis_count(count: int, region: Region, name: str) -> None:
    if count != region.dim:
        raise InputError(
            f"`{name}` describes {count} axes, but the domain has {region.dim}. Give one per axis."
        )


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_NODES:
        raise InputError(
            f"the grid would have {' × '.join(map(str, shape))} = {math.prod(shape):,} nodes, and "
            f"the limit is {MAX_NODES:,}, those outside the domain included. Use fewer `points`, "
            "or an Adaptive grid."
        )
