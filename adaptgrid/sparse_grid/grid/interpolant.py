"""The interpolant of a hierarchical grid in any dimension."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.sampling import PointSet
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import Arrays, FloatArray, IntArray

#: The most points that one thread sorts and evaluates at a time.
_BLOCK = 65536

# The fewest points that are worth handing to a thread on a line; in d dimensions, over d².
_GRAIN = 4096

# The fewest points for which sorting saves more cache misses than it costs.
_LEAST_SORTED = 1024


@dataclass(frozen=True, eq=False)
class HierarchicalInterpolant:
    """The sum over nodes of a surplus times a product of one function per axis.

    The attributes are also the arrays of the file format.

    Along an axis the nodes form a binary search tree, and a node's support ends at its nearest
    ancestor on either side. With no such ancestor its function is 1. With one, it is a ramp from 0
    at that ancestor to 1 at the node, beyond which it is constant, or linear if the node is off the
    faces and in the box. With two, it is a hat (order 1), the parabola that vanishes at both (order
    2), or the cubic that also vanishes at the far end of the parent's support, if that is finite
    (order 3). Outside the box the order is always 3.

    Attributes:
        points: Shape (n, d): the nodes. Row 0 is the centre.
        parents: Shape (n,): the row of each node's parent along the last axis on which it is off
            the centre. Parents come before their children, and the centre has −1.
        surpluses: Shape (n, m).
        box: Shape (d, 2): the domain.
        order: 1, 2 or 3.
        broken: Whether the first node beyond each face has a step in place of a ramp. The lower
            step is 1 below the face, the upper one from its node on.
    """

    points: FloatArray
    parents: IntArray
    surpluses: FloatArray
    box: FloatArray
    order: int
    broken: bool

    follows_curves: ClassVar[bool] = False

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the values, of shape (n, m), at points of shape (n, d)."""
        return self.derivative(x, -1)

    def derivative(self, x: FloatArray, axis: int) -> FloatArray:
        """Return the derivative along an axis, from above at a kink; axis −1 gives the values."""
        x = np.ascontiguousarray(x, dtype=float)
        if x.ndim != 2 or x.shape[1] != len(self.box):
            raise ValueError(f"points of shape {x.shape} do not have {len(self.box)} coordinates")
        out = np.empty((len(x), self.surpluses.shape[1]))
        grid = self.points, self._children, self._columns, self.box, self.order, self.broken
        grain = _GRAIN // len(self.box) ** 2

        def block(start: int, stop: int) -> None:
            for first in range(start, stop, _BLOCK):
                rows = slice(first, min(first + _BLOCK, stop))
                # Moving the points in one sweep is faster than fetching each when its turn comes.
                sequence, values = self._by_locality(x[rows]), np.empty_like(out[rows])
                _evaluate(*grid, axis, x[rows].take(sequence, axis=0), values)
                for column, computed in zip(out[rows].T, values.T, strict=True):
                    column[sequence] = computed

        in_blocks(block, len(x), grain)
        if axis < 0:
            out += self.surpluses[0]
        return out

    def combine(self, surpluses: FloatArray) -> "HierarchicalInterpolant":
        """Return the sum of the same functions with other surpluses."""
        return replace(self, surpluses=surpluses)

    def check_points(self, nodes: FloatArray) -> PointSet:
        return PointSet([np.concatenate([self.rule(nodes).points, nodes])])

    def rule(self, nodes: FloatArray) -> PointSet:
        return PointSet.stratified(self.box, nodes)

    def integral(self) -> FloatArray:
        """Return the exact integral over the box, of shape (m,)."""
        weights = np.ones(len(self.points))
        for axis, x in enumerate(self.points.T):
            nodes, integrals = np.array(sorted(self._axis_integrals(axis))).T
            weights *= integrals[np.searchsorted(nodes, x)]
        return weights @ self.surpluses

    def _axis_integrals(self, axis: int) -> list[tuple[float, float]]:
        """Return each coordinate along an axis, with the integral of its function over the box."""
        (low, high), x, children = self.box[axis], self.points[:, axis], self._children[axis]
        found, pending = [(x[0], high - low)], [(0, -np.inf, np.inf)]
        while pending:
            row, below, above = pending.pop()
            for child, left, right, third in (
                (children[0, row], below, x[row], above),
                (children[1, row], x[row], above, below),
            ):
                if not child:
                    continue
                pending.append((child, left, right))
                node, start, stop = x[child], max(left, low), min(right, high)
                zeros = [end for end in (left, right) if math.isfinite(end)]
                if start >= stop or (len(zeros) == 2 and self.order == 1):
                    found.append((node, max(stop - start, 0.0) / 2))
                    continue
                if len(zeros) == 2 and self.order == 3 and math.isfinite(third):
                    zeros.append(third)
                # Simpson's rule is exact for a cubic.
                first, middle, last = (
                    math.prod((z - zero) / (node - zero) for zero in zeros)
                    for z in (start, (start + stop) / 2, stop)
                )
                found.append((node, (stop - start) * (first + 4 * middle + last) / 6))
        return found

    def mixed(self, matrix: FloatArray) -> "HierarchicalInterpolant":
        return replace(self, surpluses=self.surpluses @ matrix)

    def arrays(self) -> Arrays:
        return {
            "points": self.points,
            "parents": self.parents,
            "surpluses": self.surpluses,
            "box": self.box,
            "order": np.array(self.order),
            "broken": np.array(self.broken),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "HierarchicalInterpolant":
        kinds = {"points": "f", "parents": "i", "surpluses": "f", "box": "f", "order": "i"}
        if any(arrays[name].dtype.kind != kind for name, kind in (kinds | {"broken": "b"}).items()):
            raise ValueError("an array has the wrong type")
        points, surpluses, box = (
            np.array(arrays[name], dtype=float, order="C")
            for name in ("points", "surpluses", "box")
        )
        parents, order, broken = (
            arrays["parents"].astype(np.int64),
            arrays["order"],
            arrays["broken"],
        )
        if points.ndim != 2 or not points.size or surpluses.ndim != 2 or order.ndim or broken.ndim:
            raise ValueError("an array has the wrong shape")
        count, dim = points.shape
        if parents.shape != (count,) or len(surpluses) != count or box.shape != (dim, 2):
            raise ValueError("the arrays do not have matching shapes")
        if order not in (1, 2, 3) or not (np.isfinite(points).all() and np.isfinite(box).all()):
            raise ValueError("the order, the nodes or the box are out of range")
        if parents[0] != -1 or (parents[1:] < 0).any() or (parents >= np.arange(count)).any():
            raise ValueError("a node comes before its parent")
        if ((points[1:] != points[parents[1:]]).sum(axis=1) != 1).any():
            raise ValueError("a node is not in line with its parent")
        interpolant = cls(points, parents, surpluses, box, int(order), bool(broken))
        if np.count_nonzero(interpolant._children) != count - 1:
            raise ValueError("two nodes take the same place")
        return interpolant

    def _by_locality(self, x: FloatArray) -> IntArray:
        """Return an order in which successive points share most of their nodes and branches."""
        bits = min(len(x).bit_length(), 16) // len(self.box)
        if len(x) < _LEAST_SORTED or not bits:
            return np.arange(len(x))
        keys = np.zeros(len(x), np.uint16)
        for column, (low, high) in zip(x.T, self.box, strict=True):
            cells = (column.clip(low, high) - low) * ((2**bits - 1e-6) / (high - low))
            keys = (keys << bits) | cells.astype(np.uint16)
        return np.argsort(keys, kind="stable")

    @cached_property
    def _children(self) -> NDArray[np.uint32]:
        """Shape (d, 2, n): the lower and upper child along each axis, or 0."""
        count, dim = self.points.shape
        nodes, parents = np.arange(1, count), self.parents[1:]
        axes = (self.points[1:] != self.points[parents]).argmax(axis=1)
        upper = self.points[nodes, axes] > self.points[parents, axes]
        children = np.zeros((dim, 2, count), np.uint32)
        children[axes, upper.astype(int), parents] = nodes
        return children

    @cached_property
    def _columns(self) -> FloatArray:
        """Shape (m, n): the surpluses, with 0 for the centre, whose number also marks no child."""
        columns = np.array(self.surpluses.T, order="C")
        columns[:, 0] = 0.0
        return columns


@compiled
def _evaluate(
    points: FloatArray,
    children: NDArray[np.uint32],
    surpluses: FloatArray,
    box: FloatArray,
    order: int,
    broken: bool,
    derivative: int,
    x: FloatArray,
    out: FloatArray,
) -> None:
    """Collect the nodes whose supports hold each point, axis by axis and level by level.

    All the nodes of one level on one axis share their factor and the side on which the point lies.
    The inner loop therefore has no branch, and its loads do not wait for one another. Most nodes
    turn up on the last axis; those of a single column are summed there at once, and not collected.
    """
    size = len(points) + 1
    nodes, weights, stems = np.empty(size, np.uint32), np.empty(size), np.empty(size)
    one = np.uint64(1)  # Unsigned indices spare the test for negative ones.
    for i in range(len(x)):
        nodes[0], weights[0], count, summed = 0, 1.0, one, 0.0
        for axis in range(x.shape[1]):
            at, low, high = x[i, axis], box[axis, 0], box[axis, 1]
            degree = order if low <= at <= high else 3
            first, last = np.uint64(0), count
            # A stem is the product of a node's factors on the earlier axes.
            for j in range(first, last):
                stems[j] = weights[j]
                if axis == derivative:
                    weights[j] = 0.0
            at_once = axis == x.shape[1] - 1 and len(surpluses) == 1
            if at_once:
                for j in range(count):
                    summed += weights[j] * surpluses[0, nodes[j]]
                count = np.uint64(0)
            pole, node, left, right = np.uint32(0), points[0, axis], -np.inf, np.inf
            while first < last:
                upper = (at > node) | ((at == node) & (node != high))
                side = np.uint64(upper)
                pole = children[axis, side, pole]
                if pole == 0:
                    break
                parent, node = node, points[pole, axis]
                bound, third = (right, left) if upper else (left, right)
                left, right = (parent, right) if upper else (left, parent)
                if np.isinf(bound):
                    slope = 1 / (node - parent)
                    factor = (at - parent) / (node - parent)
                    if broken and parent == (high if upper else low):
                        factor, slope = 1.0 if at >= node or not upper else 0.0, 0.0
                    elif factor > 1 and not low < node < high:
                        factor, slope = 1.0, 0.0
                elif degree == 1:
                    zero = left if at < node else right
                    slope = 1 / (node - zero)
                    factor = (at - zero) * slope
                else:
                    a, b = 1 / (node - left), 1 / (node - right)
                    rise, fall = (at - left) * a, (at - right) * b
                    factor, slope = rise * fall, a * fall + b * rise
                    if degree == 3 and not np.isinf(third):
                        c = 1 / (node - third)
                        bend = (at - third) * c
                        factor, slope = factor * bend, slope * bend + factor * c
                if axis == derivative:
                    factor = slope
                if at_once:
                    kept, total = np.uint64(0), 0.0
                    for j in range(last):
                        child, stem = children[axis, side, nodes[j]], stems[j]
                        nodes[kept], stems[kept] = child, stem
                        total += stem * surpluses[0, child]
                        kept += np.uint64(child != 0)
                    summed, last = summed + factor * total, kept
                    continue
                for j in range(first, last):
                    child, stem = children[axis, side, nodes[j]], stems[j]
                    nodes[count], stems[count], weights[count] = child, stem, stem * factor
                    count += np.uint64(child != 0)
                first, last = last, count
        for column in range(len(surpluses)):
            total = summed
            for j in range(count):
                total += weights[j] * surpluses[column, nodes[j]]
            out[i, column] = total
