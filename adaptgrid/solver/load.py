"""Reading a saved run back."""

from adaptgrid.numerics.files import PathLike
from adaptgrid.solver.solution import Solution, Stats
from adaptgrid.storage.runs import read_run


def load(path: PathLike) -> Solution:
    """Return the solution that `Solution.save` wrote. It evaluates to the same bits.

    The file holds no code, so `error` needs its `exact` argument.

    Args:
        path: The file.

    Raises:
        InputError: If the file is missing, damaged, of another kind or of a newer format.
    """
    run = read_run(path)
    stats = Stats(**run.counts, seconds=run.seconds)
    return Solution(
        run.snapshots, run.box, run.shape, stats, run.settings, run.error_estimate, dense=run.dense
    )
