"""The fractional Laplacian on a disc, beside the recorded errors of PyNucleus."""

import time
from collections.abc import Iterator

import adaptgrid as ag
from experiments.benchmarks.timing import print_table
from experiments.cases import fractional_disc
from experiments.cases.fractional_disc import PYNUCLEUS_ERRORS, PYNUCLEUS_UNKNOWNS

METHOD = f"""\
## The fractional Laplacian on a disc

(−Δ)^s u = 1 on the unit disc, given as a `region`, with u = 0 outside. Errors are in the L² norm,
against the closed form. PyNucleus needs MPI and a long build, so it is not run here and no times
are compared. Its errors are recorded ones, of linear elements on a uniform mesh with
{PYNUCLEUS_UNKNOWNS:,} unknowns. Its graded meshes should do better, and were not tried. Our time is
that of one whole solve, with the search for the circle and the error estimate.
"""
HEADER = ["s", "`tol`", "Unknowns", "Time, s", "L² error", "PyNucleus's error"]


def rows() -> Iterator[list[object]]:
    ag.solve(fractional_disc.problem(0.5), tol=1e-2)  # This loads the compiled loops.
    for s, peer in PYNUCLEUS_ERRORS.items():
        for tol in (1e-3, 1e-4, 1e-5):
            start = time.perf_counter()
            solution = ag.solve(fractional_disc.problem(s), tol=tol)
            seconds, error = time.perf_counter() - start, fractional_disc.errors(s, solution)[1]
            count = f"{len(solution.points):,}"
            yield [s, f"{tol:.0e}", count, f"{seconds:.1f}", f"{error:.1e}", f"{peer:.1e}"]


def main() -> None:
    print(METHOD)
    print_table(HEADER, rows())


if __name__ == "__main__":
    main()
