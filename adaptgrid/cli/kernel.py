"""`adaptgrid kernel`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from adaptgrid import examples
from adaptgrid.cli import outputs
from adaptgrid.cli.problems import find_problem, read_kernel
from adaptgrid.cli.terminal import print_facts, tell
from adaptgrid.kernels import view
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics.errors import InputError
from adaptgrid.problem.terms import entries_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def run(options: Namespace) -> None:
    """Draw the kernel of a table or of a problem, and print its moments."""
    source = options.source
    if source in examples.NAMES or source.lower().endswith(".py"):
        kernels = dict(entries_of(find_problem(source).kernel))
    else:
        kernels = {None: read_kernel(source, options)}
    if not kernels:
        raise InputError(f"{source} has no kernel to draw: its problem has no jumps.")
    picture = outputs.picture_path(options.out, source, outputs.PICTURES, tag="-kernel")
    outputs.prepare([picture], [source])
    _draw(picture, list(kernels.values()))
    facts = {
        name if component is None else f"{name} of component {component}": text
        for component, kernel in kernels.items()
        for name, text in view.facts(measure_of(kernel)).items()
    }
    print_facts(facts | {"wrote": str(picture)})


def _draw(picture: Path, kernels: list[Kernel]) -> None:
    """Draw all the kernels of a system on a line, and the first in more dimensions."""
    dim = kernels[0].dim
    if dim > 1 and len(kernels) > 1:
        tell("note", "the picture shows the first kernel only.")
        kernels = kernels[:1]

    def plot(ax: "Axes") -> None:
        for kernel in kernels:
            kernel.plot(ax)
        if len(kernels) > 1:
            ax.set_title("λ = " + ", ".join(f"{kernel.rate:.6g}" for kernel in kernels))

    outputs.draw(picture, plot, panels=1 if dim <= 2 else 3)
