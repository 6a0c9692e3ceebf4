"""Prediction of the breakpoints that a jump of u gives rise to, at which to cut panels.

Bisection would find the same places, at the cost of one repeated step per level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import FloatArray, IntArray

# Geometric grading towards a cusp, as shares of a panel: five levels for one repeated step.
_GRADING = 4.0 ** -np.arange(1, 6)

# A panel at a jump or at an end of the mesh holds a cusp, if this share of a layer is too wide.
_CUSP_SHARE = 1 / 256

# Cuts beside a jump, in widths of its layer. They suit the error function of a Gaussian kernel.
_LAYER_CUTS = np.array([0.55, 1.15, 1.9, 3.0])

# Cuts beside a narrow panel, in its widths: each new panel about doubles the one before.
_SPREADING_CUTS = np.array([1.0, 2.7, 6.0])

# More predicted cuts than these are unlikely all to be needed, so they are left to refinement,
# unless they are those of one jump.
_MOST_PREDICTED = 64

# One round of refinement cuts a panel at about this many places at most.
_MOST_CUTS = 10

# Two places within this share of a width are the same place.
_SAME_PLACE = 1e-5

# An edge within this share of a layer's width serves as well as the predicted one.
_LAYER_SLACK = 0.15

# A split that leaves more than this share of a panel in one piece also halves that piece.
_LEAST_PROGRESS = 0.8

# Grading from a neighbour starts no finer than this share of the panel.
_FINEST_SHARE = 1e-3

# Kinks are predicted for up to so many jumps of a path: each smooths them by a derivative or more.
_KINK_GENERATIONS = 6

# The prediction ends at about so many, which is the most panels of a mesh.
_MOST_KINKS = 4000


@dataclass(frozen=True, eq=False)
class BreakpointPredictor:
    """The kinks and layers that form around a jump of u.

    Attributes:
        kinks: Offsets from a jump at which kinks are likely, in groups from sharpest to mildest.
        layer: The width of the layer beside a jump; 0 for a cusp.
        spreading: Whether a front may outgrow its outermost panel within a step.
        walls: Places that act as jumps whatever u does there: the ends of a mesh with no margin.
    """

    kinks: Sequence[FloatArray]
    layer: float
    spreading: bool
    walls: tuple[float, ...] = ()

    def predict(self, fitter: Fitter, edges: FloatArray, jumps: FloatArray) -> FloatArray:
        """Return `edges` with the cuts that new `jumps` are about to need."""
        offsets = self.kinks[0] if self.kinks else self.layer * np.append(-_LAYER_CUTS, _LAYER_CUTS)
        cuts = np.unique(jumps[:, None] + offsets)
        cuts = cuts[(cuts > edges[0]) & (cuts < edges[-1])]
        if len(cuts) > min(max(_MOST_PREDICTED, len(offsets)), fitter.limit - len(edges)):
            return edges
        after = np.searchsorted(edges, cuts)
        low, high = np.maximum(edges[after - 1], np.append(-np.inf, cuts)[:-1]), edges[after]
        # A kink needs its very place, but for a layer any edge nearby will do.
        apart = (
            np.minimum(cuts - low, high - cuts)
            > (_SAME_PLACE if self.kinks else _LAYER_SLACK) * self.layer
        )
        return np.union1d(edges, cuts[apart & fitter.clear(cuts, low, high)])

    def make_room(self, fitter: Fitter, edges: FloatArray) -> FloatArray:
        """Return `edges` with cuts in each wide panel that lies beside a far narrower one."""
        if not (self.spreading and self.layer):
            return edges
        widths = np.diff(edges)
        steps = np.maximum(widths, self.layer / 2)[:, None] * _SPREADING_CUTS
        upward = (edges[1:-1, None] + steps[:-1])[steps[:-1] < widths[1:, None] / 3]
        downward = (edges[1:-1, None] - steps[1:])[steps[1:] < widths[:-1, None] / 3]
        cuts = np.append(upward, downward)
        after = np.searchsorted(edges, cuts)
        cuts = cuts[fitter.clear(cuts, edges[after - 1], edges[after])]
        return np.union1d(edges, cuts) if len(cuts) <= _MOST_PREDICTED else edges

    def cuts(
        self, fitter: Fitter, edges: FloatArray, panels: IntArray, jumps: FloatArray
    ) -> FloatArray:
        """Return where to split `panels`, in their order, given the places of the `jumps`."""
        jumps = np.append(jumps, self.walls)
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
            cuts = group[(group > low + _SAME_PLACE * width) & (group < high - _SAME_PLACE * width)]
            cuts = cuts[fitter.clear(cuts, np.append(low, cuts)[:-1], high)]
            if len(cuts):
                break
        else:
            sides = []
            for end, neighbour in zip(ends, neighbours, strict=True):
                focus = np.abs(foci - end).min(initial=np.inf) < _SAME_PLACE * width
                if (focus or neighbour == np.inf) and width < _CUSP_SHARE * self.layer:
                    sides.append(width * _GRADING[::-1])
                elif focus:
                    sides.append(width * _GRADING[width * _GRADING > self.layer / 2][::-1])
                else:
                    steps = max(neighbour, self.layer / 2, _FINEST_SHARE * width) * _SPREADING_CUTS
                    sides.append(steps[steps < width / 3])
            cuts = np.concatenate([low + sides[0], high - sides[1][::-1]])
            cuts = cuts[fitter.clear(cuts, low, high)]
        cuts = cuts[len(cuts) // (2 * _MOST_CUTS) :: 1 + len(cuts) // _MOST_CUTS]
        marks = np.concatenate([low, cuts, high])
        widest = np.diff(marks).argmax()
        if marks[widest + 1] - marks[widest] > _LEAST_PROGRESS * width:
            cuts = np.append(cuts, (marks[widest] + marks[widest + 1]) / 2)
        return np.asarray(cuts)


def kink_offsets(breaks: Sequence[FloatArray], scale: float) -> list[FloatArray]:
    """Return the offsets from a jump of u at which one, two, ... jumps of the path leave kinks.

    `breaks` lists where each kernel is rough, and `scale` is a typical jump.
    """
    groups: list[FloatArray] = []
    rough, seen, noise = np.concatenate([np.empty(0), *breaks]), np.zeros(1), 1e-12 * scale
    while len(groups) < _KINK_GENERATIONS and 0 < len(seen) * len(rough) < _MOST_KINKS:
        reached = np.unique(((groups[-1] if groups else seen)[:, None] - rough).ravel())
        reached = reached[np.diff(reached, prepend=-np.inf) > noise]
        new = reached[np.abs(reached[:, None] - seen).min(axis=1) > noise]
        if not len(new):
            break
        groups.append(new)
        seen = np.append(seen, new)
    return groups
