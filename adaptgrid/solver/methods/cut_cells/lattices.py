"""The cells from which a run starts, and the lattices on which it applies its kernels."""

from collections.abc import Mapping

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.cut_cells.locator import CellSizes
from adaptgrid.grids.cut_cells.tree import Cells
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.operators.cut_cells.assembly import Summand, summands_of
from adaptgrid.operators.cut_cells.bandwidth import Bandwidth
from adaptgrid.operators.cut_cells.lattice_convolution import LatticeConvolution
from adaptgrid.problem.exteriors import Periodic
from adaptgrid.problem.model import Model

#: The most points of one FFT, at which a product with the kernel takes about a quarter of a second.
MAX_LATTICE = 5_000_000

# The cells along each side of the domain. Their edges are moved by up to this share of a cell, so
# that none lies on a round number, where data tend to have edges and corners of their own.
_CELLS, _JITTER = 4, 0.1

# The cells of a margin double in width, from at least this share of the domain.
_FIRST_RING = 0.2

# A margin thinner than this share of the domain holds no more than round-off.
_LEAST_MARGIN = 1e-5

# A cut cell spans at most this many spacings of its lattice, since rectangles are far cheaper.
_CUT_CELL_SPACINGS = 48

# Most paths keep within this multiple of the distance that all but this share of them keep to.
_BULK_MULTIPLE, _BULK_TAIL = 2.0, 0.05

# A lattice is never coarser than for this error at a unit jump.
_LARGEST_ERROR = 0.03

# The search for the finest accuracy goes up in steps of this factor.
_SEARCH_FACTOR = 1.5


class Lattices:
    """Turns the accuracy of a run into lattices for the jumps and the inputs of a problem.

    Attributes:
        rough: Whether any of their kernels is.
    """

    def __init__(self, model: Model, size: float, norm: str) -> None:
        self._model, self._size, widths = model, size, np.diff(model.box)[:, 0]
        self._bandwidths = {s: Bandwidth(s.measure, widths, norm) for s in summands_of(model)}
        self.rough = any(bandwidth.rough for bandwidth in self._bandwidths.values())

    def convolutions(
        self, accuracy: float, region: Region, roots: Cells
    ) -> dict[Summand, LatticeConvolution]:
        """Return the lattices for `accuracy`, or for the best that is affordable."""
        accuracy = self.finest_accuracy(accuracy, region, roots, slack=2.0)
        return {s: self._convolution(s, accuracy, region, roots) for s in self._bandwidths}

    def finest_accuracy(
        self, accuracy: float, region: Region, roots: Cells, slack: float = 1.0
    ) -> float:
        """Return the first from `accuracy` upwards whose lattices are affordable, or infinity."""
        for summand, bandwidth in self._bandwidths.items():
            while not (
                bandwidth.spacing(self._error(summand, accuracy)).all()
                and self._convolution(summand, accuracy, region, roots).points
                <= slack * MAX_LATTICE
            ):
                if self._error(summand, accuracy) >= _LARGEST_ERROR:
                    return np.inf
                accuracy *= _SEARCH_FACTOR
        return accuracy

    @staticmethod
    def largest_cut_cell(convolutions: Mapping[Summand, LatticeConvolution]) -> CellSizes:
        def largest(boxes: FloatArray) -> FloatArray:
            spacings = [convolution.spacing_at(boxes) for convolution in convolutions.values()]
            return np.asarray(_CUT_CELL_SPACINGS * np.min(spacings, axis=0, initial=np.inf))

        return largest

    def _error(self, summand: Summand, accuracy: float) -> float:
        """Return the error that a convolution may have at a unit jump."""
        model = self._model
        jumps = min(summand.measure.norm * model.t_end, 1.0) if summand.input is None else 1.0
        return min(accuracy / (self._size * jumps), _LARGEST_ERROR)

    def _convolution(
        self, summand: Summand, accuracy: float, region: Region, roots: Cells
    ) -> LatticeConvolution:
        bandwidth, error = self._bandwidths[summand], self._error(summand, accuracy)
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
    halvings = int(max(np.log2(reach / _FIRST_RING), 0.0))
    return np.asarray((1 + _JITTER / np.pi) * reach / 2.0 ** np.arange(halvings, -1, -1))


def _bulk(side: Falloff) -> float:
    return _BULK_MULTIPLE * float(np.interp(-_BULK_TAIL, -side.weights, side.distances))
