"""The space that a mesh has to cover: the domain, and a margin that matters less and less."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.sampling import scattered, tensor_points
from adaptgrid.numerics.types import BoolArray, FloatArray

#: Takes points (n, d) to whether each lies in a set.
Indicator: TypeAlias = Callable[[FloatArray], BoolArray]

# The even points at which a line is searched for walls.
_LINE_PROBES = 2**16

# The bisections that take the space between two of them down to round-off.
_BISECTIONS = 40


@dataclass(frozen=True, eq=False)
class Falloff:
    """How much an error beyond one face of the domain can count inside it.

    Attributes:
        distances: Increasing from 0. The last is as far as a mesh needs to reach, and may be 0.
        weights: At each distance, a number in (0, 1] that does not increase.
    """

    distances: FloatArray
    weights: FloatArray

    @property
    def reach(self) -> float:
        return float(self.distances[-1])

    def __call__(self, distance: FloatArray) -> FloatArray:
        return np.exp(np.interp(distance, self.distances, np.log(self.weights)))

    def distance(self, weights: FloatArray) -> FloatArray:
        """Return where the falloff has come down to these `weights`, or else its reach."""
        return np.interp(-np.log(weights), -np.log(self.weights), self.distances)

    def shifted(self, distance: float) -> "Falloff":
        """Return the same falloff, begun that much farther out."""
        if not distance:
            return self
        return Falloff(np.append(0.0, self.distances + distance), np.append(1.0, self.weights))

    def beyond(self, start: float) -> "Falloff":
        """Return the falloff from a face that has moved out by `start`, with the same reach."""
        distances: FloatArray = np.append(start, self.distances[self.distances > start])
        return Falloff(distances - start, self(distances)) if start else self

    def shortened(self, reach: float) -> "Falloff":
        """Return the same falloff, ended at `reach`."""
        distances: FloatArray = np.append(self.distances[self.distances < reach], reach)
        return Falloff(distances, self(distances))


@dataclass(frozen=True, eq=False)
class Region:
    """A box, and what lies around it.

    Attributes:
        box: Shape (d, 2): the domain. Its faces belong to it.
        margins: For each axis, the falloff below and above the box.
        broken: Whether the values outside are given apart from those inside. The mesh must then
            let functions jump at the faces, and interpolate inside from inside nodes alone.
        features: Points, of shape (k, d), that a mesh must probe besides those of its own choice.
    """

    box: FloatArray
    margins: tuple[tuple[Falloff, Falloff], ...]
    broken: bool = False
    features: FloatArray | None = None

    @classmethod
    def bare(cls, box: FloatArray) -> "Region":
        """Return the box with no margin."""
        none = Falloff(np.zeros(1), np.ones(1))
        return cls(box, ((none, none),) * len(box))

    @property
    def dim(self) -> int:
        return len(self.box)

    def gap(self, axis: int) -> float:
        """Return a distance that stands for "just beside" a face: a few units of round-off."""
        return 4 * float(np.spacing(np.abs(self.box[axis]).max()))

    def contains(self, points: FloatArray) -> BoolArray:
        return np.asarray(((points >= self.box[:, 0]) & (points <= self.box[:, 1])).all(axis=1))

    def weight(self, axis: int, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return the largest weight on each interval [low, high] of an axis; 1 in the box."""
        (start, stop), (below, above) = self.box[axis], self.margins[axis]
        return np.minimum(below(start - high), above(low - stop))


@dataclass(frozen=True, eq=False)
class CellRegion:
    """The part of the domain in which the equation holds, as cells of a tensor grid.

    Attributes:
        edges: Along each axis.
        covered: For each cell, whether it belongs to the region.
    """

    edges: Sequence[FloatArray]
    covered: BoolArray

    @classmethod
    def of_cells(cls, contains: Indicator, edges: Sequence[FloatArray]) -> "CellRegion":
        """Return the region whose walls lie along some of the `edges`."""
        covered = contains(tensor_points([own[:-1] + np.diff(own) / 2 for own in edges]))
        return cls(edges, covered.reshape([len(own) - 1 for own in edges]))

    @classmethod
    def on_line(cls, contains: Indicator, box: FloatArray, nodes: FloatArray) -> "CellRegion":
        """Return the intervals of a line that show at the `nodes`, or at even points."""
        x = np.union1d(scattered(box, _LINE_PROBES), nodes)
        inside = contains(x[:, None])
        before = np.flatnonzero(inside[:-1] != inside[1:])
        low, high = x[before], x[before + 1]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (low + high) / 2
            same = contains(middle[:, None]) == inside[before]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return cls.of_cells(contains, [np.union1d(box, high)])

    def contains(self, points: FloatArray) -> BoolArray:
        pairs = zip(self.edges, points.T, strict=True)
        cells = tuple(np.searchsorted(own[1:-1], x, side="right") for own, x in pairs)
        return np.asarray(self.covered[cells])
