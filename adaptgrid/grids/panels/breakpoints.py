"""Where to cut panels. Bisection would find the same places, at one repeated step per level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray
from adaptgrid.grids.fitting import Fitter

_GRADING = 4.0 ** -np.arange(1, 6)
_LAYERS = np.array([0.55, 1.15, 1.9, 3.0])  # distances from a jump, in widths of its layer
SPREADING = np.array([1.0, 2.7, 6.0])  # distances from a narrow panel, in its widths
_MOST_FORESEEN = 64


@dataclass(frozen=True, eq=False)
class BreakpointPredictor:
    """What a jump of u leaves around it as time goes on.

    Attributes:
        kinks: Offsets from a jump at which kinks are likely, in groups from sharpest to mildest.
        layer: The width of the layer beside a jump; 0 for a cusp.
        ahead: How far a front may spread in the next step, in widths of its outermost panel.
    """

    kinks: Sequence[FloatArray]
    layer: float
    ahead: FloatArray

    def foresee(self, fitter: Fitter, edges: FloatArray, jumps: FloatArray) -> FloatArray:
        """Return `edges` with the cuts that new `jumps` are about to need."""
        offsets = self.kinks[0] if self.kinks else self.layer * np.append(-_LAYERS, _LAYERS)
        cuts = np.unique(jumps[:, None] + offsets)
        cuts = cuts[(cuts > edges[0]) & (cuts < edges[-1])]
        if len(cuts) > min(_MOST_FORESEEN, fitter.limit - len(edges)):
            return edges
        after = np.searchsorted(edges, cuts)
        low, high = np.maximum(edges[after - 1], np.append(-np.inf, cuts)[:-1]), edges[after]
        # A kink needs its very place, but for a layer any edge nearby will do.
        apart = np.minimum(cuts - low, high - cuts) > (1e-5 if self.kinks else 0.15) * self.layer
        return np.union1d(edges, cuts[apart & fitter.clear(cuts, low, high)])

    def make_room(self, fitter: Fitter, edges: FloatArray) -> FloatArray:
        """Return `edges` with cuts in each wide panel that lies beside a far narrower one."""
        widths = np.diff(edges)
        steps = np.maximum(widths, self.layer / 2)[:, None] * self.ahead
        upward = (edges[1:-1, None] + steps[:-1])[steps[:-1] < widths[1:, None] / 3]
        downward = (edges[1:-1, None] - steps[1:])[steps[1:] < widths[:-1, None] / 3]
        cuts = np.append(upward, downward)
        after = np.searchsorted(edges, cuts)
        cuts = cuts[fitter.clear(cuts, edges[after - 1], edges[after])]
        return np.union1d(edges, cuts) if len(cuts) <= _MOST_FORESEEN and self.layer else edges

    def cuts(
        self, fitter: Fitter, edges: FloatArray, panels: IntArray, jumps: FloatArray
    ) -> FloatArray:
        """Return where to split `panels`, in their order, given the places of the `jumps`."""
        kinks = [np.sort((jumps[:, None] + group).ravel()) for group in self.kinks]
        foci = np.concatenate([jumps, *(kinks[:2] if self.layer == 0 else [])])
        widths = np.concatenate([[np.inf], np.diff(edges), [np.inf]])
        return np.concatenate(
            [self._split(fitter, edges[k : k + 2], widths[[k, k + 2]], kinks, foci) for k in panels]
        )

    def _split(
        self,
        fitter: Fitter,
        ends: FloatArray,
        neighbours: FloatArray,
        kinks: list[FloatArray],
        foci: FloatArray,
    ) -> FloatArray:
        """Cut one panel at expected kinks, towards a jump or a narrow neighbour, or in half."""
        low, high = ends[:1], ends[1:]
        width = ends[1] - ends[0]
        for group in kinks:
            cuts = group[(group > low + 1e-5 * width) & (group < high - 1e-5 * width)]
            cuts = cuts[fitter.clear(cuts, np.append(low, cuts)[:-1], high)]
            if len(cuts):
                break
        else:
            sides = []
            for end, neighbour in zip(ends, neighbours, strict=True):
                if np.abs(foci - end).min(initial=np.inf) < 1e-5 * width:
                    sides.append(width * _GRADING[width * _GRADING > self.layer / 2][::-1])
                else:
                    steps = max(neighbour, self.layer / 2, 1e-3 * width) * SPREADING
                    sides.append(steps[steps < width / 3])
            cuts = np.concatenate([low + sides[0], high - sides[1][::-1]])
            cuts = cuts[fitter.clear(cuts, low, high)]
        cuts = cuts[(len(cuts) // 20) :: 1 + len(cuts) // 10]
        marks = np.concatenate([low, cuts, high])
        widest = np.diff(marks).argmax()
        if marks[widest + 1] - marks[widest] > 0.8 * width:
            cuts = np.append(cuts, (marks[widest] + marks[widest + 1]) / 2)
        return np.asarray(cuts)
