"""`SparseGrid` beside Tasmanian's local polynomial grid: construction and evaluation.

Both use the piecewise linear basis, the same level limit and the same number of threads
(NUMBA_NUM_THREADS, by default every core). Our tolerance is lowered in small steps until our RMS
error is no larger than Tasmanian's. Times are the best of several, without compilation.

    python -m experiments.benchmarks.tasmanian
"""

import importlib
import importlib.util
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

import adaptgrid as ag

Array = NDArray[np.float64]

SAMPLES = 100_000
DEPTH = 3
#: Each pair of timings is repeated for this long, and at least `REPEATS` times.
SECONDS, REPEATS = 2.0, 3


class Case(NamedTuple):
    name: str
    dim: int
    function: Callable[[Array], Array]
    tol: float
    max_level: int


CASES = (
    Case("x, then x²", 1, lambda x: np.where(x < 0.5, x, x**2), 1e-7, 24),
    Case("1 / (abs(0.3 − ‖x‖²) + 0.1)", 2, lambda x: 1 / (abs(0.3 - square(x)) + 0.1), 1e-3, 14),
    Case("exp(−25‖x − 0.4‖²)", 3, lambda x: np.exp(-25 * square(x - 0.4)), 1e-4, 12),
    Case("exp(−‖x − 0.4‖²)", 6, lambda x: np.exp(-square(x - 0.4)), 1e-4, 12),
)


def square(x: Array) -> Array:
    return np.asarray((x**2).sum(axis=1))


def import_tasmanian(threads: int) -> Any:
    """Return the module, after making the library links that version 8.3 can fail to install."""
    # OpenMP reads this once, when the library is loaded.
    os.environ["OMP_NUM_THREADS"] = str(threads)
    for library in Path(sys.prefix, "lib").glob("libtasmanian*.so.*.*.*"):
        stem, _, version = library.name.partition(".so.")
        for name in (f"{stem}.so", f"{stem}.so.{version.partition('.')[0]}"):
            if not library.with_name(name).exists():
                library.with_name(name).symlink_to(library.name)
    return importlib.import_module("Tasmanian")


def fit_theirs(tasmanian: Any, case: Case) -> Any:
    grid = tasmanian.makeLocalPolynomialGrid(case.dim, 1, DEPTH, 1, "localp")
    grid.setDomainTransform(np.array([[0.0, 1.0]] * case.dim))
    while grid.getNumNeeded():
        grid.loadNeededValues(case.function(grid.getNeededPoints()).reshape(-1, 1))
        grid.setSurplusRefinement(case.tol, 0, "classic", [case.max_level] * case.dim)
    return grid


def fit_ours(case: Case, tol: float) -> ag.SparseGrid:
    domain = [(0.0, 1.0)] * case.dim
    grid = ag.SparseGrid.fit(case.function, domain, tol, 1, DEPTH, case.max_level)
    grid(np.full(case.dim, 0.5))  # What the first evaluation sets up counts as construction.
    return grid


def best_times(*tasks: Callable[[], object]) -> Array:
    """Return the least time of each task. They take turns, so a busy machine slows all alike."""
    best, rounds, deadline = np.full(len(tasks), np.inf), 0, time.perf_counter() + SECONDS
    while rounds < REPEATS or time.perf_counter() < deadline:
        for index, task in enumerate(tasks):
            time.sleep(0.02)  # OpenMP's idle threads spin for a while, and would hold a core.
            start = time.perf_counter()
            task()
            best[index] = min(best[index], time.perf_counter() - start)
        rounds += 1
    return best


def compare(tasmanian: Any, case: Case) -> list[str]:
    """Return the cells of one row of the table."""
    x = np.random.default_rng(case.dim).random((SAMPLES, case.dim))
    exact = case.function(x).ravel()

    def error(values: Array) -> float:
        return float(np.sqrt(np.mean((values.ravel() - exact) ** 2)))

    theirs = fit_theirs(tasmanian, case)
    target = error(theirs.evaluateBatch(x))
    tol = 2 * case.tol * float(exact.max())  # Tasmanian's tolerance is relative to the maximum.
    # The margin is for round-off, where the two grids are the same.
    while error((ours := fit_ours(case, tol))(x)) > target * (1 + 1e-6):
        tol *= 2**-0.25
    build = best_times(lambda: fit_ours(case, tol), lambda: fit_theirs(tasmanian, case))
    evaluate = best_times(lambda: ours(x), lambda: theirs.evaluateBatch(x))
    return [
        str(case.dim),
        case.name,
        f"{len(ours.points):,} / {theirs.getNumPoints():,}",
        f"{error(ours(x)):.2e} / {target:.2e}",
        f"{1e3 * build[0]:,.1f} / {1e3 * build[1]:,.1f}",
        f"{build[1] / build[0]:.1f}×",
        f"{1e3 * evaluate[0]:,.1f} / {1e3 * evaluate[1]:,.1f}",
        f"{evaluate[1] / evaluate[0]:.1f}×",
    ]


def main() -> None:
    if importlib.util.find_spec("Tasmanian") is None:
        print("Skipped: Tasmanian is not installed. `pip install Tasmanian` builds it from source.")
        return
    threads = int(numba.config.NUMBA_NUM_THREADS)
    try:
        tasmanian = import_tasmanian(threads)
    except (ImportError, OSError) as error:
        print(f"Skipped: Tasmanian is installed but cannot be loaded: {error}")
        return
    print(
        f"adaptgrid / Tasmanian {tasmanian.__version__}, {threads} thread(s), "
        f"evaluation at {SAMPLES:,} random points.\n"
    )
    print("| d | Function | Points | RMS error | Build, ms | Speed-up | Evaluate, ms | Speed-up |")
    print("|---" * 8 + "|")
    for case in CASES:
        print("|", " | ".join(compare(tasmanian, case)), "|", flush=True)


if __name__ == "__main__":
    main()
