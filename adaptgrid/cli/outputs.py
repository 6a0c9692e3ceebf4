"""Where the commands write, and their pictures."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.files import as_path, atomic, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from adaptgrid.solver.bsde_result import BSDEResult
    from adaptgrid.solver.solution import Solution

PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def in_folder(out: str, source: str, suffix: str) -> Path:
    """Return the file in the folder `out` that is named after a problem, a table or a run."""
    return as_path(out or ".") / (Path(source).stem + suffix)


def picture_path(out: str, source: str, suffixes: tuple[str, ...], tag: str = "") -> Path:
    """Return `out` if it names a picture, or else a file of the first suffix in that folder."""
    path = as_path(out or ".")
    if path.is_dir() or out.endswith(("/", os.sep)) or not path.suffix[1:2].isalpha():
        return in_folder(out, source, tag + suffixes[0])
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"--out {out} must end in {' or '.join(suffixes)}, or in a slash if it is a folder."
        )
    return path


def prepare(outputs: Iterable[Path], inputs: Iterable[str | None]) -> None:
    """Make the folders, and check now that every output can be written and harms no input."""
    taken = {os.path.realpath(as_path(name)) for name in inputs if name}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise InputError(f"the result would overwrite the input {path}. Choose another --out.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"cannot make the folder {path.parent}: {cause}. Choose another --out."
            ) from None
        check_writable(path)


def draw(path: Path, plot: Callable[["Axes"], object], panels: int = 1) -> None:
    """Write what `plot` draws. Without pyplot, no window system is loaded or needed."""
    from matplotlib.figure import Figure

    from adaptgrid.plotting.canvas import figure_size

    figure = Figure(figure_size(panels), layout="constrained")
    plot(figure.add_subplot())
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def draw_solution(path: Path, solution: "Solution", *, mesh: bool = True) -> None:
    """Write a picture of the last time, large enough for all its slices and components."""
    from adaptgrid.plotting.snapshot import panel_count

    box = np.reshape(solution.domain, (-1, 2))
    draw(path, lambda ax: solution.plot(ax, mesh=mesh), panel_count(box, solution.values[0].size))


def draw_result(path: Path, result: "BSDEResult") -> None:
    """Write a picture of the result of a BSDE, with room for X, Y and Z."""
    draw(path, result.plot, 3)
