"""How much the values at a distance from the domain count within it, by Pruitt's bound.

The chance that a Lévy process gets as far as R in the time t is at most about t |ψ(1/R)|, where ψ
is its symbol. That is sharp for an algebraic tail.
"""

from functools import reduce

import numpy as np

from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.survey.transport import ForcingTransport

#: The farthest that a mesh reaches, in widths of the domain. Round-off grows with the root of it.
FARTHEST = 1e11

# The chance is tabulated at so many distances, from this share of the domain's width on.
_DISTANCES, _NEAREST = 60, 1e-3

# Coefficients are sampled at so many points, and a drift is followed in so many steps.
_POINTS, _STEPS = 128, 16

# Beyond where the drift brings it from, only the local mean of an error counts: this share of it.
_MEAN_SHARE = 0.1


class Influence:
    """The weights of errors at the nodes, in the sense of `norm`."""

    def __init__(self, model: Model, norm: ErrorNorm) -> None:
        self._model, self._norm = model, norm
        self.widths: FloatArray = np.diff(model.box)[:, 0]

    @cached_property
    def carried(self) -> float:
        """How far from the domain the drift takes a path, with that of a forcing by ∇u."""
        model, distance, times = self._model, 0.0, np.array([0.0, self._model.t_end])
        transport, centre = ForcingTransport(model, times), model.box.mean(axis=1)[None]
        forced = max(transport.triplet(k, 1, times, centre).drift for k in range(model.dim))
        drifts = [term for term in model.terms if isinstance(term, Drift)]
        for t in model.t_end * (np.arange(_STEPS, 0, -1) - 0.5) / _STEPS:
            x = scattered(model.box + distance * np.array([-1, 1]), _POINTS)
            outwards = x - model.box.mean(axis=1)
            outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
            speeds = [(drift(t, x) * outwards).sum(axis=1).max() for drift in drifts]
            distance += (forced + max([0.0, *speeds])) * model.t_end / _STEPS
        return min(distance, FARTHEST * self.widths.max())

    def chance(self, distance: FloatArray) -> FloatArray:
        """Return about how likely a path is to get so far from the domain."""
        distances, chances = self._table
        beyond = np.maximum(distance - self.carried, distances[0])
        return np.asarray(np.exp(np.interp(np.log(beyond), np.log(distances), np.log(chances))))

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

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        model = self._model
        distances = self.widths.max() * np.geomspace(_NEAREST, 4 * FARTHEST, _DISTANCES)
        rates, x = np.full(_DISTANCES, 1e-300), scattered(model.box, _POINTS)
        for term in model.terms:
            if isinstance(term, Jumps):
                rates += np.abs(term.symbol(np.outer(1 / distances, np.ones(model.dim))))
            elif isinstance(term, Diffusion):
                rates += (
                    2 * max(np.abs(term(t, x)).max() for t in (0.0, model.t_end)) / distances**2
                )
        chances = np.minimum(model.t_end * rates, 1.0)
        chances[0] = 1.0
        return distances, np.maximum.accumulate(chances[::-1])[::-1]
