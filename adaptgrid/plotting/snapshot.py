"""A solution or an interpolant in any dimension."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from adaptgrid.grids.mesh import PatchedFunction, Snapshot
from adaptgrid.grids.region import CellRegion
from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting import canvas, curve
from adaptgrid.plotting.field import PIXELS, Plane, planes

#: Fields of further components would be too small to read.
MAX_PANELS = 12

# A field has three pixels for each node across it, up to so many: more than print can show.
_MAX_PIXELS = 1024

# A curve's line, in points per inch of the axes. It covers the steps of the pixels beneath it.
_CURVE_WIDTH = 0.4

# The same for the sides of a patch, which must not hide the field.
_PATCH_WIDTH = 0.13

# Beyond this many patches their lines get thinner, so that the field shows through.
_FEW_PATCHES = 400


def plot_snapshot(
    snapshot: Snapshot,
    box: FloatArray,
    ax: Axes | None = None,
    time: float | None = None,
    region: CellRegion | None = None,
    *,
    mesh: bool = True,
) -> Axes:
    """Draw a curve, a field or slices, and return the axes."""
    view = View.of([snapshot], box, region, mesh=mesh)
    ax = canvas.axes(ax, view.panels)
    view.draw(ax, snapshot, time)
    return ax


def panel_count(box: FloatArray, components: int) -> int:
    """Return how many panels the picture of a function on `box` has."""
    cuts = len(planes(box, box[:, 0]))
    return cuts * min(components, max(MAX_PANELS // cuts, 1)) if cuts else 1


@dataclass(frozen=True, eq=False)
class View:
    """The planes and the ranges that suit every one of some snapshots.

    Attributes:
        spans: Shape (q, 2): the least and the greatest value of each component.
        levels: The coarsest and the finest level.
        region: A field is blank beyond it.
        mesh: Whether the nodes or the cells are shown.
    """

    box: FloatArray
    planes: list[Plane]
    spans: FloatArray
    levels: tuple[int, int]
    region: CellRegion | None
    mesh: bool

    @classmethod
    def of(
        cls,
        snapshots: Sequence[Snapshot],
        box: FloatArray,
        region: CellRegion | None,
        *,
        mesh: bool,
    ) -> "View":
        lows = np.min([snapshot.values.min(axis=0) for snapshot in snapshots], axis=0)
        highs = np.max([snapshot.values.max(axis=0) for snapshot in snapshots], axis=0)
        levels = min(s.levels.min() for s in snapshots), max(s.levels.max() for s in snapshots)
        cuts = _planes_to_show(snapshots[-1], box) if len(box) > 1 else []
        pixels = int(np.clip(3 * len(snapshots[-1].points) ** 0.5, PIXELS, _MAX_PIXELS))
        cuts = [replace(plane, pixels=pixels) for plane in cuts]
        return cls(box, cuts, np.column_stack([lows, highs]), levels, region, mesh)

    @property
    def components(self) -> int:
        """How many components are drawn as fields."""
        return self.panels // max(len(self.planes), 1)

    @property
    def panels(self) -> int:
        return panel_count(self.box, len(self.spans))

    def draw(self, ax: Axes, snapshot: Snapshot, time: float | None = None) -> None:
        """Draw one of the snapshots, under a title that gives the time and counts the nodes."""
        parts = [] if time is None else ["steady state" if time == np.inf else f"t = {time:.6g}"]
        title = " on ".join(parts + [f"{len(snapshot.points):,} nodes"] * self.mesh)
        if self.planes:
            self._draw_fields(ax, snapshot)
            if self.components < len(self.spans):
                title += f", the first {self.components} of {len(self.spans)} components"
        else:
            curve.draw_curve(ax, snapshot, self.box, mesh=self.mesh)
        ax.set_title(title)

    def _draw_fields(self, ax: Axes, snapshot: Snapshot) -> None:
        panels = canvas.panels(ax, self.panels)
        for column, plane in enumerate(self.planes):
            images = plane.sample(snapshot.function)
            if isinstance(function := snapshot.function, PatchedFunction):
                covered = plane.sample(function.covers)  # False outside a region of `NoFlux`.
                images = np.where(covered, images, np.nan)
            elif self.region:
                images = np.where(plane.sample(self.region.contains), images, np.nan)
            for k, panel in enumerate(panels[column :: len(self.planes)]):
                name = canvas.named("u", k, len(self.spans))
                plane.draw(panel, images[:, :, k], self.spans[k], "x", name)
                if isinstance(function, PatchedFunction):
                    if self.mesh:
                        _draw_patches(panel, function)
                    _draw_curves(panel, function)
                elif self.mesh:
                    plane.mark(panel, snapshot.points)


def _planes_to_show(snapshot: Snapshot, box: FloatArray) -> list[Plane]:
    """Return planes through the centre or, if u hardly varies on them, through the peak."""
    points, values = snapshot.points, snapshot.values
    offsets = np.zeros(len(points))
    for x, (low, high) in zip(points.T, box, strict=True):
        offsets += ((x - low) / (high - low) - 0.5) ** 2
    centre = offsets.argmin()
    central = planes(box, points[centre])
    aligned = points == points[centre]
    seen = np.any([aligned[:, plane.fixed].all(axis=1) for plane in central], axis=0)
    ranges = np.ptp(values, axis=0)
    missed = np.flatnonzero(np.ptp(values[seen], axis=0) < ranges / 4)
    if not len(missed):
        return central
    return planes(box, points[np.abs(values[:, missed[0]] - values[centre, missed[0]]).argmax()])


def _draw_patches(ax: Axes, function: PatchedFunction) -> None:
    """Draw the outline of each patch."""
    outlines = function.outlines()
    side = min(canvas.inches(ax))
    width = _PATCH_WIDTH * side * min((_FEW_PATCHES / len(outlines)) ** 0.5, 1.0)
    cells = LineCollection(list(outlines), colors="white", linewidths=width, alpha=0.5, gid="cells")
    ax.add_collection(cells, autolim=False)


def _draw_curves(ax: Axes, function: PatchedFunction) -> None:
    width = _CURVE_WIDTH * min(canvas.inches(ax))
    lines = LineCollection(function.discontinuities(), colors="k", linewidths=width, gid="curves")
    ax.add_collection(lines, autolim=False)
