"""Refinement of a stretched mesh where its Legendre series decay too slowly, or miss the data."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.methods.box_elements.stretched.axis import Axis
from adaptgrid.methods.box_elements.stretched.influence import Influence
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.numerics.types import BoolArray, FloatArray

# The first term that is left out is about this share of the last, and of the one before the last.
_NEXT_SHARES = np.array([0.3, 0.05])

# The first mesh has so many elements across the domain. Outside, each ends so many times farther
# from the centre than the last, and has this share of the degree.
_FIRST_ELEMENTS, _WIDENING, _OUTER_DEGREE_SHARE = 2, 3.0, 0.4

# No element is split below this share of the domain's width.
_NARROWEST = 1e-6

# A probe shows a feature that the nodes miss if its error is this many times that of the series,
# and this many times the error allowed.
_HIDDEN_RATIO = 30


@dataclass(frozen=True, eq=False)
class Resolver:
    """Refines elements up to `degree`, to an `error` in the domain, within `most_nodes`."""

    influence: Influence
    degree: int
    error: float
    most_nodes: int

    def first_mesh(self, box: FloatArray, reach: float, breaks: list[FloatArray]) -> StretchedMesh:
        """Return the coarsest mesh with edges at the `breaks`, out to `reach` from the centre.

        With no reach, it is periodic.
        """
        axes = []
        for ends, own in zip(box, breaks, strict=True):
            half, edges = np.ptp(ends) / 2, np.linspace(ends[0], ends[1], _FIRST_ELEMENTS + 1)
            if reach:
                count = int(np.ceil(np.log(reach / half) / np.log(_WIDENING)))
                radii = np.geomspace(half, reach, count + 1)[1:]
                edges = np.concatenate([ends.mean() - radii, edges, ends.mean() + radii])
            apart = np.abs(own[:, None] - edges).min(axis=1) > _NARROWEST * half
            edges = np.union1d(edges, own[apart & (own > edges.min()) & (own < edges.max())])
            within = Axis(edges, np.ones(len(edges) - 1, np.int64), ends).within
            degrees = np.where(within, self.degree, round(_OUTER_DEGREE_SHARE * self.degree))
            axes.append(Axis(edges, degrees, ends, periodic=not reach))
        return StretchedMesh(tuple(axes))

    def refined(
        self,
        mesh: StretchedMesh,
        values: FloatArray,
        samples: tuple[FloatArray, FloatArray] | None = None,
    ) -> StretchedMesh:
        """Return the mesh refined once for the values, or the same one if it resolves them.

        `samples` are further points and the true values there.
        """
        tails = [_tails(mesh, k, values) for k in range(len(mesh.axes))]
        excess = [self._errors(mesh, k, own) / self.error for k, own in enumerate(tails)]
        if samples is not None:
            x, truth = samples
            hidden = self._hidden(mesh, tails, x, np.abs(truth - mesh.interpolant(values)(x)))
            excess = [np.maximum(*pair) for pair in zip(excess, hidden, strict=True)]
        return self._split(mesh, excess)

    def _hidden(
        self, mesh: StretchedMesh, tails: list[FloatArray], x: FloatArray, misses: FloatArray
    ) -> list[FloatArray]:
        """Return by how much each element's `misses` at x exceed what its series accounts for."""
        distance = np.max([axis.distance(x[:, k]) for k, axis in enumerate(mesh.axes)], axis=0)
        cells, seen = [], self.error / self.influence.chance(distance)
        for k, (axis, own) in enumerate(zip(mesh.axes, tails, strict=True)):
            cells.append(np.searchsorted(axis.edges[1:-1], x[:, k]))
            seen = np.maximum(seen, own.reshape(len(own), -1).max(axis=1)[cells[k]])
        excess = [np.zeros(len(own)) for own in tails]
        for own, rows in zip(excess, cells, strict=True):
            np.maximum.at(own, rows, misses.max(axis=1) / (_HIDDEN_RATIO * seen))
        return excess

    def _errors(self, mesh: StretchedMesh, k: int, tails: FloatArray) -> FloatArray:
        """Return what the terms left out of each element along an axis amount to in the domain."""
        axis = mesh.axes[k]
        distances = [other.distance(other.nodes) for other in mesh.axes if other is not axis]
        lengths = [other.masses for other in mesh.axes if other is not axis]
        ends = axis.distance(axis.edges)
        # Most of an element's error lies well within it, but it shows at its ends too.
        nearest, widths = np.minimum(ends[:-1], ends[1:]), np.diff(axis.edges)
        typical = nearest + np.abs(np.diff(ends)) / 4
        # What the drift brings into the domain counts in full, however wide its element is.
        typical = np.where(nearest < self.influence.carried, nearest, typical)
        summed = self.influence.weights([typical, *distances], [widths, *lengths])[0]
        largest = self.influence.weights([nearest, *distances], [widths, *lengths])[1]
        sums, peaks = ((w * tails).reshape(len(widths), -1) for w in (summed, largest))
        # An even spread of errors would allow each element less, and a single peak more.
        return np.asarray(
            np.maximum(sums.sum(axis=1) * np.sqrt(axis.within.sum()), peaks.max(axis=1))
        )

    def _split(self, mesh: StretchedMesh, excess: list[FloatArray]) -> StretchedMesh:
        """Refine where `excess` is above 1, the worst first if the budget does not allow all."""
        excess = [
            own * (np.diff(axis.edges) > _NARROWEST * np.ptp(axis.ends))
            for own, axis in zip(excess, mesh.axes, strict=True)
        ]
        least, worst = 1.0, max(own.max() for own in excess)
        if worst <= 1 or mesh.exhausted:
            return mesh
        while True:
            marked: list[BoolArray] = [own > least for own in excess]
            axes = (
                a.refined(m, self.degree) if m.any() else a
                for a, m in zip(mesh.axes, marked, strict=True)
            )
            finer = StretchedMesh(tuple(axes), least > 1)
            if finer.size <= self.most_nodes:
                return finer
            if least > worst:
                return replace(mesh, exhausted=True)
            least *= 2


def _tails(mesh: StretchedMesh, k: int, values: FloatArray) -> FloatArray:
    """Return the size of the first term left out along an axis, with its elements as first axis."""
    axis = mesh.axes[k]
    rows = np.arange(len(axis.degrees))
    terms = (
        share * np.abs(mesh.along(k, axis.series[rows, axis.degrees - back], values)).max(axis=-1)
        for back, share in enumerate(_NEXT_SHARES)
    )
    return np.asarray(np.moveaxis(np.maximum(*terms), k, 0))
