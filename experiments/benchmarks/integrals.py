"""Integrals in the forcing: breakage against SciPy, and the growth of memory with the points."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import integrate, interpolate

import adaptgrid as ag
from adaptgrid.examples.fragments import breakage
from experiments.benchmarks.peers.task import Array, Function
from experiments.benchmarks.timed_problems import Entry, first_within, milliseconds
from experiments.benchmarks.timing import best_times, print_table

TARGET = 1e-6
LARGEST_SIZES = (25.0, 100.0)
POINTS = (10**3, 10**4, 10**5)
INPUTS: dict[str, Callable[[], ag.Convolution | ag.Integral]] = {
    "`Convolution`, Gaussian": lambda: ag.Convolution(ag.kernels.gaussian(0.1, 1.0)),
    "`Integral`, from x on": lambda: ag.Integral(limits=lambda x: (x, np.inf)),
    "`Integral`, total": ag.Integral,
}

METHOD = """\
## Integrals in the forcing

Breakage, n_t = −x n + 2 ∫ n dy over y > x from exp(−x), to T = 2. Every method has a largest error
of at most 1e-6, between its nodes too. Our time includes building the problem and estimating the
error. The peers are a cumulative rule with `solve_ivp` (DOP853) and a cubic spline, and get the
fewest nodes that do. The graded nodes are even in log(1 + x). A ratio above 1 means that we are
faster.
"""
MEMORY = """\
Memory is the peak of what a solve with `Uniform` and `Theta(2)` allocates, from `tracemalloc`.
Growth is the factor over a tenth of the points, so 10 is linear.
"""

Rule = Callable[..., Array]


def even(largest: float, count: int) -> Array:
    return np.linspace(0, largest, count)


def graded(largest: float, count: int) -> Array:
    return np.asarray(np.expm1(np.linspace(0, np.log1p(largest), count)))


PEERS: dict[str, tuple[Rule, Callable[[float, int], Array]]] = {
    "Trapezoid, even nodes": (integrate.cumulative_trapezoid, even),
    "Trapezoid, graded nodes": (integrate.cumulative_trapezoid, graded),
    "Simpson, graded nodes": (integrate.cumulative_simpson, graded),
}


def method_of_lines(rule: Rule, x: Array) -> Function:
    def rate(t: float, n: Array) -> Array:
        below = rule(n, x=x, initial=0)
        return np.asarray(2 * (below[-1] - below) - x * n)

    run = integrate.solve_ivp(rate, (0, 2), np.exp(-x), "DOP853", [2], rtol=1e-7, atol=1e-7)
    spline: Function = interpolate.CubicSpline(x, run.y[:, 0])
    return spline


def error(largest: float, n: Function) -> float:
    x = graded(largest, 3001)
    return float(np.abs(n(x) - 9 * np.exp(-3 * x)).max())


def fewest_nodes(rule: Rule, nodes: Callable[[float, int], Array], largest: float) -> Array:
    """Return about the fewest nodes that meet the target, by the order seen on two coarse sets."""
    coarse, fine = (error(largest, method_of_lines(rule, nodes(largest, n))) for n in (500, 1000))
    order = round(np.log2(coarse / fine)) if rule is integrate.cumulative_simpson else 2
    count = 1000 * (fine / TARGET) ** (1 / order)
    sets = (nodes(largest, int(count * 1.05**k)) for k in range(20))
    found = first_within(
        TARGET, partial(error, largest), (partial(method_of_lines, rule, x) for x in sets)
    )
    if found is None:
        raise RuntimeError(f"no setting reached an error of {TARGET:g}")
    return np.asarray(found.args[1])


def breakage_rows(largest: float) -> Iterator[list[str]]:
    def ours() -> ag.Solution:
        return ag.solve(breakage(largest), tol=TARGET)

    grids = [fewest_nodes(rule, nodes, largest) for rule, nodes in PEERS.values()]
    pairs = zip(PEERS.values(), grids, strict=True)
    entries: list[Entry] = [ours, *(partial(method_of_lines, rule, x) for (rule, _), x in pairs)]
    times, counts = best_times(*entries, repeats=2), [ours().stats.peak_points, *map(len, grids)]
    for name, entry, count, time in zip(["adaptgrid", *PEERS], entries, counts, times, strict=True):
        cells = [f"{count:,}", f"{error(largest, entry()):.1e}", milliseconds(time)]
        yield [f"(0, {largest:g})", name, *cells, f"{time / times[0]:.2g}×"]


def peak_memory(entry: ag.Convolution | ag.Integral, points: int) -> int:
    problem = ag.Problem(None, np.cos, (0, 1), 1, lambda t, x, u, w: w, ag.NoFlux(), inputs=[entry])
    tracemalloc.start()
    ag.solve(problem, grid=ag.Uniform(points), scheme=ag.Theta(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory_rows() -> Iterator[list[str]]:
    for name, build in INPUTS.items():
        peak_memory(build(), POINTS[0])  # Compiled loops are loaded at their first call.
        peaks = np.array([peak_memory(build(), points) for points in POINTS])
        growth = ["", *(f"{factor:.1f}×" for factor in peaks[1:] / peaks[:-1])]
        for points, peak, factor in zip(POINTS, peaks, growth, strict=True):
            yield [name, f"{points:,}", f"{peak / 1e6:,.1f}", factor]


def main() -> None:
    print(METHOD)
    header = ["Sizes", "Method", "Nodes", "Error", "Time, ms", "Ratio"]
    print_table(header, (row for largest in LARGEST_SIZES for row in breakage_rows(largest)))
    print(MEMORY)
    print_table(["Input", "Points", "Memory, MB", "Growth"], memory_rows())


if __name__ == "__main__":
    main()
