"""Paths of X, Y and Z over time."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from adaptgrid.numerics.types import FloatArray
from adaptgrid.plotting.canvas import COLOURS, axes, named, panels

# More paths than these would only hide each other.
_MOST_PATHS = 50


def plot_paths(s: FloatArray, processes: Mapping[str, FloatArray], ax: Axes | None) -> list[Axes]:
    """Draw a panel for each process, of its first component. A path has one colour in all."""
    drawn = panels(axes(ax, len(processes)), len(processes))
    for panel, (letter, values) in zip(drawn, processes.items(), strict=True):
        shown = values.reshape(len(values), len(s), -1)[:_MOST_PATHS]
        panel.set_prop_cycle(color=COLOURS)
        panel.plot(s, shown[:, :, 0].T, linewidth=0.8)
        panel.set(xlabel="s", ylabel=named(letter, 0, shown.shape[2]), xlim=(s[0], s[-1]))
    return drawn


def plot_estimates(values: FloatArray, errors: FloatArray, title: str, ax: Axes | None) -> Axes:
    """Draw the components of Z₀ with their errors."""
    ax = axes(ax)
    ax.errorbar(range(1, len(values) + 1), values, errors, fmt="o", color=COLOURS[0], markersize=3)
    ax.set(xlabel="component", ylabel="Z₀", title=title)
    ax.locator_params(axis="x", integer=True)
    return ax
