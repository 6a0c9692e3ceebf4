"""How much errors at a distance from the domain count within it."""

from functools import reduce

import numpy as np

from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.survey.heavy_tails import TailBound
from adaptgrid.survey.reach import Reach

#: The farthest that a mesh reaches, in widths of the domain. Round-off grows with the root of it.
FARTHEST = 1e11

# Beyond where the drift brings it from, only the local mean of an error counts: this share of it.
_MEAN_SHARE = 0.1


class Influence:
    """The weights of errors at the nodes, in the sense of `norm`.

    Attributes:
        chance: How likely a path is to get a given distance from the domain.
        carried: How far the drift takes it.
    """

    def __init__(self, reach: Reach, norm: ErrorNorm) -> None:
        self._norm = norm
        self.widths: FloatArray = np.diff(reach.model.box)[:, 0]
        self.chance = TailBound(reach, 4 * FARTHEST * self.widths.max())
        self.carried = min(self.chance.carried, FARTHEST * self.widths.max())

    def weights(
        self, distances: list[FloatArray], lengths: list[FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the weights of cells in a sum and in a maximum, from their places on each axis."""
        volumes, distance = reduce(np.multiply.outer, lengths), reduce(np.maximum.outer, distances)
        densities = []
        for own in distances:
            shares = np.where(own > self.carried, _MEAN_SHARE, 1.0) * self.chance(own)
            spread = self.widths + 2 * (own - self.carried).clip(min=0.0)[:, None]
            densities.append(shares / spread.prod(axis=1))
        near = (distance <= self.carried) & (self._norm == "max")
        return volumes * reduce(np.minimum.outer, densities), near.astype(float)

    def size(self, mesh: StretchedMesh, errors: FloatArray) -> float:
        """Return what errors at the nodes amount to in the domain."""
        axes = mesh.axes
        summed, largest = self.weights(
            [a.distance(a.nodes) for a in axes], [a.masses for a in axes]
        )
        sizes = np.abs(errors).max(axis=1)
        return float(np.maximum(summed.ravel() @ sizes, (largest.ravel() * sizes).max()))
