"""A solution over time, as a GIF."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import CellRegion
from adaptgrid.numerics import checks, files
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting import canvas, curve
from adaptgrid.plotting.snapshot import View

#: A GIF counts in hundredths of a second, and viewers slow down anything faster than this.
MAX_FPS = 50


def animate(
    snapshots: Mapping[float, Snapshot],
    box: FloatArray,
    path: files.PathLike,
    fps: float,
    region: CellRegion | None,
    *,
    mesh: bool,
) -> Path:
    """Write a GIF with one frame for each time, and return its path.

    The limits and the colours are the same in every frame. A file that is already at `path` is
    replaced only once the new one is whole.
    """
    target = files.as_path(path)
    if not 0.01 <= checks.positive(fps, "fps") <= MAX_FPS:
        raise InputError(f"`fps` must be from 0.01 to {MAX_FPS}, not {fps:g}.")
    if target.suffix.lower() != ".gif":
        raise InputError(f"`path` must end in .gif, not {target.name!r}.")
    if len(snapshots) < 2:
        raise InputError(
            "the solution holds only one time, so there is nothing to animate. Solve with "
            "`save_at` set to the times of the frames."
        )
    with files.atomic(target) as file:  # First, so that a bad path does not wait for the drawing.
        frames = _frames(snapshots, View.of(list(snapshots.values()), box, region, mesh=mesh))
        first = next(frames)
        first.save(file, "GIF", save_all=True, append_images=frames, duration=1000 / fps, loop=0)
    return target


def _frames(snapshots: Mapping[float, Snapshot], view: View) -> Iterator[Image.Image]:
    figure = Figure(figsize=canvas.figure_size(view.panels), dpi=100)
    screen = FigureCanvasAgg(figure)
    span = np.array([view.spans.min(), view.spans.max()])
    limits = None
    for time, snapshot in snapshots.items():
        figure.clear()
        # Fixed margins, as an automatic layout would shift from frame to frame.
        ax = figure.add_axes((0.13, 0.11, 0.76, 0.8) if view.panels == 1 else (0, 0, 0.98, 0.92))
        view.draw(ax, snapshot, time)
        if not view.planes:
            curve.make_room(ax, span, view.box, mesh=view.mesh)
            limits = ax.set_ylim(limits or ax.get_ylim())
            if view.mesh:
                curve.show_levels(curve.level_strip(ax), *view.levels)
            if legend := ax.get_legend():
                legend.set_loc("upper right")
        screen.draw()  # type: ignore[no-untyped-call]
        pixels = np.asarray(screen.buffer_rgba())  # type: ignore[no-untyped-call]
        yield Image.fromarray(pixels[:, :, :3]).quantize(method=Image.Quantize.MAXCOVERAGE)
