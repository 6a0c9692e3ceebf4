"""Sampling for BSDEs, beside plain NumPy, beside the sparse grid, and on two workers."""

import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers import plain_picard
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import bsdes

METHOD = """\
## Sampling

The BSDEs are those of `experiments/cases/bsdes.py`. An error is the root mean square over {seeds}
seeds. Our times include Z₀ and the estimate. The peer is the usual multilevel Picard iteration in
NumPy, for Y₀ alone. It gets the level and the base of a list that reach our error soonest: its
time is that of the repeats that its measured bias and variance then call for.
"""
SEEDS = 8
#: The peer's levels and bases.
SIZES = (3, 4), (4, 3), (4, 4), (5, 3)
#: The numbers that the peer's repeats take, when its bias and variance are measured.
PEER_WORK = 2e7


def sampled(bsde: ag.BSDE, tol: float, seed: int = 0) -> float:
    return float(ag.solve(bsde, tol=tol, method="sampling", seed=seed).y0)


def peer_time(case: bsdes.Standard, error: float, level: int, base: int) -> float:
    """Return the seconds in which the peer reaches that root mean square error."""
    repeats = max(int(PEER_WORK / (np.size(case.bsde.x0) * (2 * base) ** level)), SEEDS)
    start = time.perf_counter()
    samples = plain_picard.solve(case.bsde, level, base, repeats, 0)
    each, variance = (time.perf_counter() - start) / repeats, samples.var(ddof=1)
    # Only a bias that stands out from the noise is held against it.
    bias = max(abs(samples.mean() - case.y0) - 2 * np.sqrt(variance / repeats), 0.0)
    return each * max(variance / (error**2 - bias**2), 1.0) if bias < error else np.inf


def against_numpy() -> Iterator[list[str]]:
    for name, case, tol in (
        ("Allen–Cahn, d = 10", bsdes.allen_cahn(10), 1e-3),
        ("Allen–Cahn, d = 100", bsdes.allen_cahn(100), 1e-4),
        ("Fisher–KPP, d = 10", bsdes.fisher_kpp(10), 1e-4),
    ):
        errors = [sampled(case.bsde, tol, seed) - case.y0 for seed in range(SEEDS)]
        error = float(np.sqrt(np.mean(np.square(errors))))
        (ours,) = best_times(partial(sampled, case.bsde, tol), seconds=0.5)
        theirs = min(peer_time(case, error, *size) for size in SIZES)
        cells = ["bias too large", ""]
        if theirs < np.inf:
            cells = [milliseconds(theirs), f"{theirs / ours:.1f}×"]
        yield [name, f"{tol:g}", f"{error:.1e}", milliseconds(ours), *cells]


def against_the_grid() -> None:
    case, tol = bsdes.fisher_kpp(10), 1e-4
    tasks = (partial(ag.solve, case.bsde, tol=tol, method=m) for m in ("sparse grid", "sampling"))
    grid, sampling = best_times(*tasks, seconds=1)
    print(
        f"Fisher–KPP in d = 10 at {tol:g} takes {milliseconds(grid)} ms on the sparse grid and "
        f"{milliseconds(sampling)} ms by sampling: the grid has {sampling / grid:.1f} times the "
        "speed.\n"
    )


def on_workers() -> None:
    from experiments.benchmarks.cluster import workers

    bsde, seconds, values = bsdes.allen_cahn(10).bsde, [], set()
    for count in (1, 2):
        with workers(count) as executor:
            for tol in (3e-4, 2e-5):  # In the first solve each worker imports the library.
                result = ag.solve(bsde, tol=tol, method="sampling", executor=executor)
        seconds.append(result.stats.seconds)
        values.add(result.y0)
    print(
        f"Allen–Cahn in d = 10 at 2e-5 takes {seconds[0]:.1f} s on one Dask worker and "
        f"{seconds[1]:.1f} s on two: {seconds[0] / seconds[1]:.2f} times faster, with "
        f"{'the same' if len(values) == 1 else 'different'} bits."
    )


def main() -> None:
    print(METHOD.format(seeds=SEEDS))
    header = ["Problem", "`tol`", "Error", "Ours, ms", "NumPy, ms", "Our speed"]
    print_table(header, against_numpy())
    against_the_grid()
    if find_spec("distributed"):
        on_workers()


if __name__ == "__main__":
    main()
