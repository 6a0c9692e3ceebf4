"""A function of two or more variables, as colours on planes."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting.canvas import colour_bar, distinct, inches, named, widened

#: The pixels across a field. A slice is smaller, and has 0.4 of them.
PIXELS = 400


@dataclass(frozen=True, eq=False)
class Plane:
    """The part of a box in which two coordinates vary, and the others are those of `anchor`."""

    box: FloatArray
    anchor: FloatArray
    free: tuple[int, int]
    pixels: int = PIXELS

    @property
    def fixed(self) -> list[int]:
        return [axis for axis in range(len(self.box)) if axis not in self.free]

    def sample(self, function: Callable[[FloatArray], NDArray[Any]]) -> NDArray[Any]:
        """Return the values at the centres of pixels, in shape (rows, columns, m)."""
        pixels = round(0.4 * PIXELS) if self.fixed else self.pixels
        low, high = self.box[list(self.free)].T
        across, up = (low + (high - low) * (np.arange(pixels)[:, None] + 0.5) / pixels).T
        points = np.tile(self.anchor, (pixels, pixels, 1))
        points[:, :, self.free[0]], points[:, :, self.free[1]] = across, up[:, None]
        return function(points.reshape(pixels**2, -1)).reshape(pixels, pixels, -1)

    def draw(
        self, ax: Axes, image: FloatArray, span: FloatArray, letter: str, quantity: str
    ) -> None:
        """Draw one sampled component in the colours of `span`, with its labels and colour bar."""
        (left, right), (bottom, top) = self.box[list(self.free)]
        low, high = widened(*span)
        picture = ax.imshow(
            image,
            cmap="viridis",
            vmin=low,
            vmax=high,
            origin="lower",
            extent=(left, right, bottom, top),
            aspect="equal" if 1 / 3 <= (top - bottom) / (right - left) <= 3 else "auto",
        )
        dim = len(self.box)
        ax.set(xlabel=named(letter, self.free[0], dim), ylabel=named(letter, self.free[1], dim))
        beyond = image.max() > high + 0.5 * (high - low)
        colour_bar(ax, picture, quantity, "max" if beyond else "neither")
        if self.fixed:
            ax.set_title(self._caption(letter), size="small")

    def mark(self, ax: Axes, points: FloatArray) -> None:
        """Draw those of the `points` that lie in the plane."""
        for axis in self.fixed:
            points = points[points[:, axis] == self.anchor[axis]]
        x, y = points[:, list(self.free)].T
        side = min(inches(ax))
        if len(x) > (20 * side) ** 2 and len(x) == len(np.unique(x)) * len(np.unique(y)):
            return  # A fine full grid would only veil the field.
        shown = distinct(x, y, 500)
        # The dots shrink as they multiply, so that the field shows through.
        size = float(np.clip(20 * side / np.sqrt(len(shown) + 1), 0.25, 3.0))
        # A dark dot on a light one can be seen on every colour.
        for colour, diameter in (("white", 1.6 * size), ("black", 0.9 * size)):
            ax.plot(
                x[shown],
                y[shown],
                "o",
                color=colour,
                ms=diameter,
                mew=0,
                scalex=False,
                scaley=False,
                rasterized=len(shown) > 2000,
                gid="nodes",
            )

    def _caption(self, letter: str) -> str:
        places = [f"{self.anchor[axis]:.4g}" for axis in self.fixed]
        if len(places) > 2 and len(set(places)) == 1:
            return f"every other {letter}ₖ = {places[0]}"
        names = [named(letter, axis, len(self.box)) for axis in self.fixed]
        # Lines break between the coordinates only.
        text = ", ".join(f"{n}\xa0=\xa0{p}" for n, p in zip(names, places, strict=True))
        return textwrap.fill(text, 36).replace("\xa0", " ")


def planes(box: FloatArray, anchor: FloatArray) -> list[Plane]:
    """Return planes through `anchor` that show every axis: all three in three dimensions."""
    dim = len(box)
    pairs = [(0, 1), (0, 2), (1, 2)] if dim == 3 else [(k, k + 1) for k in range(0, dim - 1, 2)]
    if dim > 3 and dim % 2:
        pairs.append((0, dim - 1))
    return [Plane(box, anchor, pair) for pair in pairs]
