"""`adaptgrid kernel`."""

from argparse import Namespace

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid import examples
from adaptgrid.cli import outputs
from adaptgrid.cli.problems import find_problem, read_kernel
from adaptgrid.cli.terminal import print_facts
from adaptgrid.kernels.kernel import measure_of


def run(options: Namespace) -> None:
    """Draw the kernel of a table or of a problem, and print its moments."""
    source = options.source
    if source in examples.NAMES or source.lower().endswith(".py"):
        kernel = find_problem(source).kernel
    else:
        kernel = read_kernel(source, options)
    picture = outputs.picture_path(options.out, source, outputs.PICTURES, tag="-kernel")
    outputs.prepare([picture], [source])
    outputs.draw(picture, kernel.plot, panels=1 if kernel.dim <= 2 else 3)
    # The mean of a symmetric kernel is zero, not the round-off of its sum.
    noise = 1e-12 * np.sqrt(np.nan_to_num(kernel.variance, posinf=0.0))
    mean = np.where(np.abs(kernel.mean) < noise, 0.0, kernel.mean)
    print_facts(
        {
            "rate": f"λ = {kernel.rate:.9g}",
            "mean": _numbers(mean),
            "variance": _numbers(kernel.variance),
            "support": " × ".join(
                f"[{low:g}, {high:g}]" for low, high in measure_of(kernel).support
            ),
            "wrote": str(picture),
        }
    )


def _numbers(values: ArrayLike) -> str:
    return ", ".join(f"{value:.9g}" for value in np.ravel(values))
