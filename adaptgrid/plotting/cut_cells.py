"""The patches and the discontinuities of a function on cut cells."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from adaptgrid.methods.cut_cells.curves import discontinuity_curves
from adaptgrid.methods.cut_cells.interpolant import CutCellInterpolant
from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting.canvas import inches
from adaptgrid.plotting.field import Plane

# The shares of a patch's base through which its curved sides are drawn.
_SIDE = np.linspace(0.0, 1.0, 9)

# A curve's line, in points per inch of the axes. It covers the steps of the pixels beneath it.
_CURVE_WIDTH = 0.4

# The same for the sides of a patch, which must not hide the field.
_PATCH_WIDTH = 0.13

# Beyond this many patches their lines get thinner, so that the field shows through.
_FEW_PATCHES = 400


def blank_outside(plane: Plane, function: CutCellInterpolant, images: FloatArray) -> FloatArray:
    """Return the images with NaN where no patch lies, which is outside a region of `NoFlux`."""
    return np.where(plane.sample(lambda x: function.covers(x).astype(float)), images, np.nan)


def draw_cut_cells(ax: Axes, function: CutCellInterpolant) -> None:
    """Draw the outline of each patch, and the curves on top."""
    patches = function.patches
    sides = patches.partition.from_unit(patches.place(_SIDE, np.array([0.0, 1.0])))
    outlines = np.concatenate([sides[:, :, 0], sides[:, ::-1, 1], sides[:, :1, 0]], axis=1)
    side = min(inches(ax))
    width = _PATCH_WIDTH * side * min((_FEW_PATCHES / len(patches)) ** 0.5, 1.0)
    cells = LineCollection(list(outlines), colors="white", linewidths=width, alpha=0.5, gid="cells")
    curves = LineCollection(
        discontinuity_curves(function), colors="black", linewidths=_CURVE_WIDTH * side, gid="curves"
    )
    for lines in (cells, curves):
        ax.add_collection(lines, autolim=False)
