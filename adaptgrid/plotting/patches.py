"""The patches and the discontinuities of a function in the plane."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from adaptgrid.grids.mesh import PatchedFunction
from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting.canvas import inches
from adaptgrid.plotting.field import Plane

# A curve's line, in points per inch of the axes. It covers the steps of the pixels beneath it.
_CURVE_WIDTH = 0.4

# The same for the sides of a patch, which must not hide the field.
_PATCH_WIDTH = 0.13

# Beyond this many patches their lines get thinner, so that the field shows through.
_FEW_PATCHES = 400


def blank_outside(plane: Plane, function: PatchedFunction, images: FloatArray) -> FloatArray:
    """Return the images with NaN where no patch lies, which is outside a region of `NoFlux`."""
    return np.where(plane.sample(lambda x: function.covers(x).astype(float)), images, np.nan)


def draw_patches(ax: Axes, function: PatchedFunction) -> None:
    """Draw the outline of each patch, and the curves on top."""
    outlines = function.outlines()
    side = min(inches(ax))
    width = _PATCH_WIDTH * side * min((_FEW_PATCHES / len(outlines)) ** 0.5, 1.0)
    cells = LineCollection(list(outlines), colors="white", linewidths=width, alpha=0.5, gid="cells")
    curves = LineCollection(
        function.discontinuities(), colors="black", linewidths=_CURVE_WIDTH * side, gid="curves"
    )
    for lines in (cells, curves):
        ax.add_collection(lines, autolim=False)
