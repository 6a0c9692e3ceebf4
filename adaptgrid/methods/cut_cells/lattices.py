"""The cells from which a run starts, and the lattices on which it applies its kernels."""

from collections.abc import Mapping

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.methods.cut_cells.assembly import Summand, summands_of
from adaptgrid.methods.cut_cells.bandwidth import Bandwidth
from adaptgrid.methods.cut_cells.lattice_convolution import LatticeConvolution
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import Periodic
from adaptgrid.stepping.request import Request
from adaptgrid.survey.curves.locator import CellSizes
from adaptgrid.survey.curves.tree import Cells

#: The most points of one FFT, at which a product with the kernel takes about a third of a second.
MAX_LATTICE = 6_000_000

# The cells along each side of the domain, before any is divided.
_CELLS = 4

# Their edges move by up to this share of a cell, off round numbers, where data tend to have edges.
_JITTER = 0.1

# The cells of a margin double in width, from this share of the domain: about an inner cell's.
_FIRST_RING = 0.2

# Beyond this multiple of the domain, where only fat tails lead, they grow by 4.
_FAR_RING = 4.0

# A margin thinner than this share of the domain holds no more than round-off.
_LEAST_MARGIN = 1e-5

# A cut cell spans at most this many spacings of its lattice, since rectangles are far cheaper.
_CUT_CELL_SPACINGS = 48

# Most paths stay within BULK_MULTIPLE * r of the domain, where BULK_TAIL of them get beyond r.
_BULK_MULTIPLE = 2.0
_BULK_TAIL = 0.05

# A lattice is never coarser than for this error at a unit jump.
_LARGEST_ERROR = 0.03

# Curves and lattices give u to about this share of its size, at best.
_FINEST_ERROR = 1e-12

# The errors at which a lattice is tried for its cost. One with a larger error is of no use.
_ERRORS = np.geomspace(_FINEST_ERROR, 0.1, 64)

#: With a rough kernel each run is only this many times more accurate than the last, since the
#: error falls with a small power of the cost.
ROUGH_REDUCTION = 4.0

# `Bandwidth` adds up the sizes of all the lost waves, which for a rough kernel gives about this
# many times their effect on u.
_ROUGH_OVERESTIMATE = 4.0


class Lattices:
    """Turns the accuracy of a run into lattices for the jumps and the inputs of a problem.

    A lattice is chosen for a jump in u of the full size of u. With a rough kernel the jumps are
    often far smaller, so if two such runs are not affordable, three are made on the finest
    lattices that differ by `ROUGH_REDUCTION`. Their differences show the error.

    Args:
        region: With `roots`, the space of a typical run, by which the cost is judged.

    Attributes:
        rough: Whether any of the kernels is.
        finest_accuracy: The best that the smooth kernels allow. Infinite if a kernel is too narrow.
    """

    def __init__(self, request: Request, region: Region, roots: Cells) -> None:
        model, size = self._model, self._size = request.model, request.survey.size
        self._bandwidths = {
            s: Bandwidth(s.measure, np.diff(model.box)[:, 0], request.norm, request.tol / size)
            for s in summands_of(model)
        }
        self._least = {s: self._least_error(b, region, roots) for s, b in self._bandwidths.items()}
        self.rough = any(bandwidth.rough for bandwidth in self._bandwidths.values())
        limits = [
            error * self._effect(summand)
            for summand, error in self._least.items()
            if error == np.inf or not self._bandwidths[summand].rough
        ]
        self.finest_accuracy = max([_FINEST_ERROR * size, *limits])

    def convolutions(
        self, accuracy: float, index: int, region: Region, roots: Cells
    ) -> dict[Summand, LatticeConvolution]:
        """Return the lattices of the run numbered `index`."""
        return {
            summand: self._convolution(b, self._error(summand, accuracy, index), region, roots)
            for summand, b in self._bandwidths.items()
        }

    def headroom(self, accuracy: float, index: int) -> float:
        """Return by how much the errors of a run's lattices for rough kernels could still fall."""
        rough = [summand for summand, bandwidth in self._bandwidths.items() if bandwidth.rough]
        ratios = [self._error(s, accuracy, index) / self._least[s] for s in rough]
        return min(ratios, default=np.inf)

    @staticmethod
    def largest_cut_cell(convolutions: Mapping[Summand, LatticeConvolution]) -> CellSizes:
        def largest(boxes: FloatArray) -> FloatArray:
            spacings = [convolution.spacing_at(boxes) for convolution in convolutions.values()]
            return np.asarray(_CUT_CELL_SPACINGS * np.min(spacings, axis=0, initial=np.inf))

        return largest

    def _effect(self, summand: Summand) -> float:
        """Return the error in u that an error of 1 in a convolution's unit jump leads to."""
        if summand.input is not None:
            return self._size
        return self._size * min(summand.measure.norm * self._model.t_end, 1.0)

    def _error(self, summand: Summand, accuracy: float, index: int) -> float:
        """Return the error that a convolution may have at a unit jump."""
        wanted, least = accuracy / self._effect(summand), self._least[summand]
        if not self._bandwidths[summand].rough:
            return max(min(wanted, _LARGEST_ERROR), least)
        wanted = _ROUGH_OVERESTIMATE * min(wanted, _LARGEST_ERROR)
        if index < 2 and wanted < least * ROUGH_REDUCTION ** (1 - index):
            return least * ROUGH_REDUCTION ** (2 - index)
        return max(wanted, least)

    def _least_error(self, bandwidth: Bandwidth, region: Region, roots: Cells) -> float:
        """Return the error of the finest lattice that is affordable, or infinity."""

        def affordable(error: float) -> bool:
            return bool(bandwidth.spacing(error).all()) and (
                self._convolution(bandwidth, error, region, roots).points <= MAX_LATTICE
            )

        return float(next(filter(affordable, _ERRORS), np.inf))

    def _convolution(
        self, bandwidth: Bandwidth, error: float, region: Region, roots: Cells
    ) -> LatticeConvolution:
        if isinstance(self._model.exterior, Periodic):
            return LatticeConvolution.periodic(bandwidth, error)
        bulk = np.array([max(map(_bulk, sides)) for sides in region.margins]) / bandwidth.widths
        return LatticeConvolution.isolated(bandwidth, error, roots, bulk)


def root_cells(region: Region, index: int) -> Cells:
    """Return the cells that cover a region, in unit coordinates. They differ for each `index`."""
    edges = []
    for axis, width in enumerate(np.diff(region.box)[:, 0]):
        shifts = np.sin(np.arange(1, _CELLS) + 3.0 * axis + 7.0 * index)
        inner = (np.arange(1, _CELLS) + _JITTER * shifts) / _CELLS
        below, above = (_rings(side.reach / width) for side in region.margins[axis])
        edges.append(np.concatenate([-below[::-1], [0.0], inner, [1.0], 1 + above]))
    return Cells.of((edges[0], edges[1]))


def _rings(reach: float) -> FloatArray:
    """Return the distances of a margin's edges from the domain, none of them round."""
    if reach < _LEAST_MARGIN:
        return np.empty(0)
    distances = [(1 + _JITTER / np.pi) * reach]
    while distances[-1] > 2 * _FIRST_RING:
        distances.append(distances[-1] / (2 if distances[-1] < _FAR_RING else 4))
    return np.array(distances[::-1])


def _bulk(side: Falloff) -> float:
    return _BULK_MULTIPLE * float(np.interp(-_BULK_TAIL, -side.weights, side.distances))
