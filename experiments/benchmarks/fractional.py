"""The fractional Poisson problem on an interval: error against unknowns, and growth of the cost."""

import resource
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from matplotlib.figure import Figure
from scipy.special import gamma

import adaptgrid as ag
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.timing import print_table
from experiments.support import style
from experiments.support.flags import ROOT, Flags, run
from experiments.support.output import save_csv, save_figure

#: By s, the L² error of PyNucleus with linear elements on a uniform mesh.
PYNUCLEUS = {0.25: 3.3e-3, 0.75: 8.3e-5}

#: The unknowns of that mesh.
PYNUCLEUS_UNKNOWNS = 2047

TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8)
EVEN_POINTS = (33, 129, 513, 2047)
SCALING_POINTS = (10**4, 10**5)

METHOD = """\
## A fractional Laplacian on an interval

(−Δ)^s u = 1 on (−1, 1) with u = 0 outside, as a steady state. Errors are in L², against the closed
form. PyNucleus was not run here: its figures are from an earlier run with linear elements on a
uniform mesh of 2,047 unknowns, so no times are compared. Its graded meshes should do better.

![Error against unknowns](figures/fractional_error.png)
"""
SCALING = """\
The fractional heat equation for s = ½ on the whole line, from 1 / (1 + x²) to T = 1, on
`Uniform(n, order=1)` with `Theta(1)`. Each row is one run in a fresh process, and memory is what it
adds to that process's peak. Growth is the factor over the row above, so 10 is linear.
"""

Curves = dict[tuple[float, str], list[tuple[int, float]]]


def poisson(s: float) -> ag.Problem:
    kernel, outside = ag.kernels.fractional(s), ag.VolumeConstraint(0.0)
    return ag.Problem(kernel, lambda x: 0, (-1, 1), np.inf, lambda t, x, u: 1, outside)


def measured(s: float, solution: ag.Solution) -> tuple[int, float]:
    """Return the unknowns and the L² error, by a Gauss rule that is graded towards the walls."""
    edges = np.union1d(np.geomspace(1e-16, 1e-3, 200), np.linspace(0, 1, 2049))
    z, w = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    x = 1 - (edges[:-1, None] + halves * (1 + z)).ravel()
    exact = ((1 - x) * (1 + x)) ** s / gamma(1 + 2 * s)
    squares: Array = (solution(x) - exact) ** 2 + (solution(-x) - exact) ** 2
    return solution.stats.points, float(np.sqrt(squares @ (halves * w).ravel()))


def measure() -> Curves:
    curves = Curves()
    for s in PYNUCLEUS:
        problem = poisson(s)
        curves[s, "tol"] = [measured(s, ag.solve(problem, tol=tol)) for tol in TOLERANCES]
        grids = [ag.Uniform(points, order=1) for points in EVEN_POINTS]
        curves[s, "Uniform"] = [measured(s, ag.solve(problem, grid=grid)) for grid in grids]
    return curves


def rows(curves: Curves) -> Iterator[list[str]]:
    for (s, name), points in curves.items():
        count, error = points[-1]
        setting = f"`tol={TOLERANCES[-1]:g}`" if name == "tol" else f"`Uniform({count}, order=1)`"
        yield [str(s), setting, f"{count:,}", f"{error:.1e}", f"{PYNUCLEUS[s]:.1e}"]


def draw(curves: Curves) -> Figure:
    figure, axes = style.panels(1, 2, 2.9)
    style.letter(axes, [f"$s = {s}$" for s in PYNUCLEUS])
    for ax, (s, error) in zip(axes, PYNUCLEUS.items(), strict=True):
        ax.loglog(*np.transpose(curves[s, "tol"]), **style.series(0), label="Graded, by tol")
        ax.loglog(*np.transpose(curves[s, "Uniform"]), **style.series(1), label="Uniform, linear")
        ax.plot(PYNUCLEUS_UNKNOWNS, error, "kx", ms=8, label="PyNucleus, uniform")
        ax.set(xlabel="Unknowns", ylabel="$L^2$ error")
    axes[0].legend(loc="lower left")
    return figure


def peak_memory() -> float:
    """Return the most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def cost(points: int) -> tuple[float, float, float]:
    """Return the seconds, the added bytes and the error of one run."""
    problem = ag.Problem(ag.kernels.fractional(0.5), lambda x: 1 / (1 + x**2), (-10, 10), 1.0)
    ag.solve(problem, grid=ag.Uniform(400, order=1), scheme=ag.Theta(1))  # Loads compiled code.
    before, start = peak_memory(), time.perf_counter()
    solution = ag.solve(problem, grid=ag.Uniform(points, order=1), scheme=ag.Theta(1))
    seconds, x = time.perf_counter() - start, np.linspace(-10, 10, 1234)
    return seconds, peak_memory() - before, np.abs(solution(x) - 2 / (4 + x**2)).max()


def scaling_rows() -> Iterator[list[str]]:
    before = None
    for points in SCALING_POINTS:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, memory, error = fresh.submit(cost, points).result()
        costs = np.array([seconds, memory])
        slower, larger = ("", "") if before is None else (f"{f:.1f}×" for f in costs / before)
        yield [
            f"{points:,}",
            f"{error:.1e}",
            f"{seconds:.1f}",
            slower,
            f"{memory / 1e6:,.0f}",
            larger,
        ]
        before = costs


def main(argv: Sequence[str] | None = None) -> None:
    flags = Flags(__doc__, out=ROOT / "docs" / "figures").read(argv)
    scaling = list(scaling_rows())  # First, since a child inherits the peak of its parent.
    print(METHOD)
    curves = measure()
    print_table(["s", "Settings", "Unknowns", "Error", "PyNucleus"], rows(curves))
    save_figure(flags.out / "fractional_error", draw(curves))
    data = [(*key, *point) for key, points in curves.items() for point in points]
    save_csv(flags.out / "fractional_error.csv", ["s", "settings", "unknowns", "error"], data)
    print(SCALING)
    header = ["Points", "Error", "Time, s", "Growth", "Memory, MB", "Growth"]
    print_table(header, scaling)


if __name__ == "__main__":
    run(main)
