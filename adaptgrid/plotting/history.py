"""A solution on a line, as colours over x and t."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting import canvas
from adaptgrid.plotting.snapshot import MAX_PANELS

# The places across the picture, and the most times: about its pixels in print.
_PLACES = 1000
MAX_TIMES = 500


def plot_history(
    function: Callable[[FloatArray, FloatArray], FloatArray],
    ends: FloatArray,
    times: FloatArray,
    ax: Axes | None,
) -> Axes:
    """Draw each component of function(x, t), with time upwards, and return the axes."""
    times = times[np.unique(np.linspace(0, len(times) - 1, MAX_TIMES).round().astype(int))]
    sides = np.linspace(ends[0], ends[1], _PLACES + 1)
    values = function((sides[:-1] + sides[1:]) / 2, times[:, None])
    values = values.reshape(len(times), _PLACES, -1)
    # Each time colours the band of the times that are nearest to it.
    bands = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
    components = values.shape[2]
    ax = canvas.axes(ax, min(components, MAX_PANELS))
    for k, panel in enumerate(canvas.panels(ax, min(components, MAX_PANELS))):
        image = values[:, :, k]
        low, high = canvas.widened(np.nanmin(image), np.nanmax(image))
        picture = panel.pcolormesh(sides, bands, image, vmin=low, vmax=high, rasterized=True)
        panel.set(xlabel="x", ylabel="t")
        canvas.colour_bar(panel, picture, canvas.named("u", k, components))
    if components > MAX_PANELS:
        ax.set_title(f"the first {MAX_PANELS} of {components} components")
    return ax
