"""What the comparison of runs says about the error of one of them."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.core.types import EPS
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.problem.model import Model
from adaptgrid.solver.norms import disagreement
from adaptgrid.solver.runner import Run


@dataclass(frozen=True, eq=False)
class Verdict:
    """A run, its estimated error, the tolerance it was held to, and why it may have missed it."""

    run: Run
    estimate: float
    tol: float
    obstacle: str = ""


def separation(model: Model, one: Run, other: Run) -> float:
    """Return the largest distance between two runs at any kept time."""
    return max(disagreement(one.kept[t], other.kept[t], model.box) for t in one.kept)


def shared_error(model: Model, run: Run) -> tuple[float, str]:
    """Return the error that all runs share, and its main cause."""
    jumps = model.kernels[0].rate * model.t_end
    rounding = EPS * run.size * (20 + np.sqrt(jumps))
    misfit = max(law.error for _, law in measure_of(model.kernels[0]).parts)
    kernel = misfit * run.size * min(jumps, np.sqrt(jumps))
    rough = kernel > rounding and misfit > 1e4 * EPS
    cause = "the kernel is not known closely enough" if rough else "round-off sets a floor"
    return float(rounding + kernel), cause
