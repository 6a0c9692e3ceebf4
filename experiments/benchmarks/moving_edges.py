"""The cost of a forcing whose edge moves or switches, beside that of a smooth forcing."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import even_cells

METHOD = """\
## Edges that move or switch

The bump exp(−(x − 0.45)² / 0.02) on the whole line, under Gaussian jumps with σ = 0.05 and λ = 2,
to T = 1. The habitat has g = u(r − u), with r = 1.5 within 0.15 of 0.4 + 0.3t and −1 elsewhere.
Ignition has g = [u > 0.4] − u/2. Errors are the largest on [0, 1], against solves on fine even
cells that time each crossing. The cost is against our own solve with g = u(1 − u) at that `tol`.
"""


def solve(forcing: Callable[[float, Array, Array], Array], tol: float) -> ag.Solution:
    return ag.solve(even_cells.problem(forcing), tol=tol)


def rows() -> Iterator[list[str]]:
    for name, forcing, (x, u), tol in (
        ("Moving habitat", even_cells.habitat, even_cells.habitat_by_cells(1600), 1e-6),
        ("Ignition", even_cells.ignition, even_cells.ignition_by_cells(2400, 2000), 1e-4),
    ):
        ours, smooth = (
            partial(solve, forcing, tol),
            partial(solve, lambda t, x, u: u * (1 - u), tol),
        )
        error = np.abs(ours()(x) - u).max()
        edged, plain = best_times(ours, smooth)
        times = f"{milliseconds(edged)} / {milliseconds(plain)}"
        yield [name, f"{tol:.0e}", f"{error:.1e}", times, f"{edged / plain:.0f}×"]


def main() -> None:
    print(METHOD)
    print_table(["Forcing", "`tol`", "Error", "Time, ms: with the edge / smooth", "Cost"], rows())


if __name__ == "__main__":
    main()
