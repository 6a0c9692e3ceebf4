"""`SparseGrid` beside Tasmanian's local polynomial and Leja grids, and how its cost grows."""

import importlib
import importlib.util
import os
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

import adaptgrid as ag
from experiments.benchmarks.timing import best_times, print_table

Array = NDArray[np.float64]

SAMPLES = 100_000
DEPTH = 3
#: The dimensions and point budgets at which the growth of the cost is measured.
SIZES = [(3, 4000), (3, 40_000), (3, 400_000), (2, 40_000), (4, 40_000), (6, 40_000), (10, 40_000)]


class FitCase(NamedTuple):
    name: str
    dim: int
    function: Callable[[Array], Array]
    tol: float
    max_level: int


CASES = (
    FitCase("x, then x²", 1, lambda x: np.where(x < 0.5, x, x**2), 1e-7, 24),
    FitCase("1 / (abs(0.3 − ‖x‖²) + 0.1)", 2, lambda x: 1 / (abs(0.3 - square(x)) + 0.1), 1e-3, 14),
    FitCase("exp(−25‖x − 0.4‖²)", 3, lambda x: np.exp(-25 * square(x - 0.4)), 1e-4, 12),
    FitCase("exp(−‖x − 0.4‖²)", 6, lambda x: np.exp(-square(x - 0.4)), 1e-4, 12),
)

SMOOTH_CASES = (
    FitCase("cos(1 + Σ c_i x_i)", 5, lambda x: np.cos(1 + x @ [1.5, 1.2, 0.9, 0.6, 0.3]), 1e-8, 0),
    FitCase("1 / (1 + Σ x_i / i²)", 20, lambda x: 1 / (1 + x @ np.arange(1, 21.0) ** -2), 1e-5, 0),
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


def fit_theirs(tasmanian: Any, case: FitCase) -> Any:
    """Return its local polynomial grid, or for a case with no levels its Leja grid."""
    if not case.max_level:
        return fit_their_leja_grid(tasmanian, case)
    grid = tasmanian.makeLocalPolynomialGrid(case.dim, 1, DEPTH, 1, "localp")
    grid.setDomainTransform(np.array([[0.0, 1.0]] * case.dim))
    while grid.getNumNeeded():
        grid.loadNeededValues(case.function(grid.getNeededPoints()).reshape(-1, 1))
        grid.setSurplusRefinement(case.tol, 0, "classic", [case.max_level] * case.dim)
    return grid


def fit_their_leja_grid(tasmanian: Any, case: FitCase) -> Any:
    grid = tasmanian.makeSequenceGrid(case.dim, 1, 2, "level", "leja")
    grid.setDomainTransform(np.array([[0.0, 1.0]] * case.dim))
    while grid.getNumNeeded():
        grid.loadNeededValues(case.function(grid.getNeededPoints()).reshape(-1, 1))
        grid.setSurplusRefinement(case.tol, 0)
    return grid


def fit_ours(case: FitCase, tol: float) -> ag.SparseGrid:
    domain = [(0.0, 1.0)] * case.dim
    settings: Any = (1, DEPTH, case.max_level) if case.max_level else ("spectral",)
    grid = ag.SparseGrid.fit(case.function, domain, tol, *settings)
    grid(np.full(case.dim, 0.5))  # What the first evaluation sets up counts as construction.
    return grid


def compare(tasmanian: Any, case: FitCase) -> list[str]:
    """Return the cells of one row of the table."""
    x = np.random.default_rng(case.dim).random((SAMPLES // (1 if case.max_level else 10), case.dim))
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
    evaluate = best_times(lambda: ours(x), lambda: theirs.evaluateBatch(x), repeats=2)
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


def growth(dim: int, budget: int) -> list[str]:
    """Return the cells of one row of the table of sizes."""
    x = np.random.default_rng(dim).random((SAMPLES // 5, dim))

    def fit() -> ag.SparseGrid:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ag.AccuracyWarning)  # The budget is meant to run out.
            grid = ag.SparseGrid.fit(
                lambda x: np.exp(-square(x - 0.4)), [(0, 1)] * dim, 1e-12, max_points=budget
            )
        grid(x[0])
        return grid

    grid = fit()
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    build, evaluate = best_times(fit, lambda: grid(x), seconds=0.5)
    cells = f"{1e3 * build:,.0f}", f"{peak / 1e6:,.1f}", f"{1e6 * evaluate / len(x):.2f}"
    return [str(dim), f"{len(grid.points):,}", *cells]


def beside_tasmanian(threads: int) -> None:
    if importlib.util.find_spec("Tasmanian") is None:
        print("Tasmanian is not installed, so the comparison is skipped.\n")
        return
    try:
        tasmanian = import_tasmanian(threads)
    except (ImportError, OSError) as error:
        print(f"Tasmanian cannot be loaded, so the comparison is skipped: {error}\n")
        return
    print(
        f"Each pair is adaptgrid / Tasmanian {tasmanian.__version__} (`localp`, `classic` "
        f"refinement). Both use the linear basis, start from level {DEPTH}, and have the same "
        f"level limit and {threads} thread(s). Our tolerance is lowered until our RMS error is no "
        f"larger. Evaluation is at {SAMPLES:,} random points. Times are the best of several, "
        "without compilation, and a speed-up below 1 is a loss. Our grid holds every parent of "
        "its nodes, which takes more points along a curved kink.\n"
    )
    header = ["d", "Function", "Points", "RMS error", "Build, ms", "Speed-up", "Evaluate, ms"]
    print_table([*header, "Speed-up"], (compare(tasmanian, case) for case in CASES))
    print(
        'The same for smooth functions, with `order="spectral"` and its sequence grid on Leja '
        f"nodes, at {SAMPLES // 10:,} points. Here c = (1.5, 1.2, 0.9, 0.6, 0.3).\n"
    )
    print_table([*header, "Speed-up"], (compare(tasmanian, case) for case in SMOOTH_CASES))


def main() -> None:
    print("## The sparse grid on its own\n")
    beside_tasmanian(int(numba.config.NUMBA_NUM_THREADS))
    print(
        "The cost of `SparseGrid` against points and dimension, for exp(−‖x − 0.4‖²) at order 1, "
        "refined until a point budget is spent. Memory is the peak during construction.\n"
    )
    header = ["d", "Points", "Build, ms", "Memory, MB", "Evaluate, µs per point"]
    print_table(header, (growth(*size) for size in SIZES))


if __name__ == "__main__":
    main()
