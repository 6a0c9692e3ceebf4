"""Patches: the images of rectangles of the trapezoids' reference squares."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.survey.curves.partition import Partition
from adaptgrid.survey.curves.tree import Forest

# The shares of a patch's base at which its gently curved sides are sampled for their extremes.
_OUTLINE = np.linspace(0.0, 1.0, 5)


@dataclass(frozen=True, eq=False)
class Patches:
    """Some `leaves`, in order, of a forest whose roots are the trapezoids.

    All positions and lengths are in the partition's unit coordinates.
    """

    partition: Partition
    forest: Forest
    leaves: IntArray

    def __len__(self) -> int:
        return len(self.leaves)

    def __getitem__(self, rows: BoolArray | IntArray) -> "Patches":
        return replace(self, leaves=self.leaves[rows])

    @cached_property
    def trapezoid(self) -> IntArray:
        return self.forest.root[self.leaves]

    @cached_property
    def cells(self) -> FloatArray:
        """Shape (k, 2, 2): the cell that each is part of."""
        return self.partition.cells.boxes(self.partition.trapezoids.cell[self.trapezoid])

    @cached_property
    def boxes(self) -> FloatArray:
        """Shape (k, 2, 2): about the smallest rectangle around each."""
        outline = self.place(_OUTLINE, np.array([0.0, 1.0]))
        return np.stack([outline.min(axis=(1, 2)), outline.max(axis=(1, 2))], axis=2)

    @cached_property
    def sizes(self) -> FloatArray:
        """Shape (k, 2): the length of the base, and about the largest height."""
        spans = np.diff(self.partition.trapezoids.span[self.trapezoid])
        widths = spans * np.diff(self.forest.bounds[self.leaves, 0])
        return np.column_stack([widths, self._heights(_OUTLINE).max(axis=1)])

    def place(self, along: FloatArray, up: FloatArray) -> FloatArray:
        """Return the images, (k, n, m, 2), of the grid of shares `along` (n,) × `up` (m,)."""
        return self.partition.place(self.trapezoid, self._stretch(along, 0), self._stretch(up, 1))

    def reference(self, shares: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the trapezoids and the reference coordinates of the grids `shares` × `shares`."""
        along, up = self._stretch(shares, 0)[:, :, None], self._stretch(shares, 1)[:, None]
        grids = np.stack(np.broadcast_arrays(along, up), axis=3)
        return np.repeat(self.trapezoid, len(shares) ** 2), grids.reshape(-1, 2)

    def gauss(self, order: int) -> tuple[FloatArray, FloatArray]:
        """Return the nodes and the weights of Gauss's rule, by patch, along its base and up."""
        shares, weights = gauss_shares(order), legendre.gauss(order)[1] / 2
        lines = self.sizes[:, :1] * self._heights(shares) * weights
        return self.place(shares, shares).reshape(-1, 2), (lines[:, :, None] * weights).ravel()

    def locate(self, trapezoids: IntArray, reference: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the patch of each point, or −1 if it has none, and its shares of the sides."""
        leaves, shares = self.forest.locate(trapezoids, reference)
        rows = np.searchsorted(self.leaves[:-1], leaves)
        return np.where(self.leaves[rows] == leaves, rows, -1), shares

    def _stretch(self, shares: FloatArray, axis: int) -> FloatArray:
        bounds = self.forest.bounds[self.leaves, axis]
        return np.asarray(bounds[:, :1] + np.diff(bounds) * shares)

    def _heights(self, along: FloatArray) -> FloatArray:
        lower, upper = self.partition.trapezoids.sides(self.trapezoid, self._stretch(along, 0))
        return np.asarray((upper - lower) * np.diff(self.forest.bounds[self.leaves, 1]))


def gauss_shares(order: int) -> FloatArray:
    """Return the Gauss nodes of [0, 1]."""
    return (1 + legendre.gauss(order)[0]) / 2
