"""Long runs and negligible terms, each beside a solve that should cost about as much."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers.extrapolated_convolution import Invasion
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.smooth import peak_memory
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table

REACH = 3.5

#: The baseline's widths of a cell, paddings and tolerances, each from the cheapest on. The last
#: give the reference.
WIDTHS = 0.5 / np.array([1, 2, 3, 4, 6, 8, 10])
PADDINGS = (8.0, 16.0, 32.0)
TOLERANCES = 10.0 ** -np.arange(3, 10)

#: The baseline is not asked for less than this, which is ten times the error of the reference.
LEAST_ERROR = 1e-6

SEASONS = """\
## Long runs and negligible terms

A seasonal invasion of (0, 100): u0 = [|x| < 2], g = u (1 + 0.8 sin 2πt − u), and a tent kernel of
reach 3.5 and rate 1, to `tol=1e-3`. The baseline is `np.convolve` and DOP853 on two grids, with
Richardson extrapolation. It is told where the jumps and kinks are. Its cells, padding and steps are
the least that are as accurate as our result turned out to be, or reach 1e-6. The largest errors are
against a finer run of it.
"""

NEIGHBOURS = """\
Each of these differs from its neighbour in one number.
[neighbours.py](../experiments/benchmarks/neighbours.py) states the problems.
"""


def tent(e: Array) -> Array:
    return (REACH - np.abs(e)) / REACH**2


def seasonal(t: float, u: Array) -> Array:
    return np.asarray(u * (1 + 0.8 * np.sin(2 * np.pi * t) - u))


def patch(x: Array) -> Array:
    return np.where(np.abs(x) < 2, 1.0, 0.0)


def invasion_row(t_end: float) -> list[str]:
    def forcing(t: float, x: Array, u: Array) -> Array:
        return seasonal(t, u)

    def ours() -> ag.Solution:
        offsets = np.array([-REACH, 0, REACH])
        kernel = ag.Kernel.from_table(offsets, tent(offsets))
        problem = ag.Problem(kernel, patch, (0, 100), t_end, forcing)
        solution: ag.Solution = ag.solve(problem, tol=1e-3)
        return solution

    theirs, x = Invasion(tent, REACH, patch, seasonal, (0, 100), t_end), np.linspace(0, 100, 2001)
    truth = theirs(WIDTHS[-1], PADDINGS[-1], TOLERANCES[-1])(x)

    def error(*settings: float) -> float:
        return float(np.abs(theirs(*settings)(x) - truth).max())

    own_error = float(np.abs(ours()(x) - truth).max())
    target = max(own_error, LEAST_ERROR)
    width = next(h for h in WIDTHS if error(h, PADDINGS[-1], TOLERANCES[-1]) <= target)
    cheapest = ((width, padding, tol) for tol, padding in product(TOLERANCES, PADDINGS))
    settings = next(own for own in cheapest if error(*own) <= target)
    times = best_times(ours, partial(theirs, *settings), seconds=0.0, repeats=1)
    return [
        f"{t_end:g}",
        f"{own_error:.1e} / {error(*settings):.1e}",
        f"{width:.3g}",
        f"{milliseconds(times[0])} / {milliseconds(times[1])}",
        f"{times[0] / times[1]:.2g}×",
    ]


def layers(diffusion: float | None) -> ag.Problem:
    """A drift that presses u into layers, whose width falls by a factor of about 80."""
    return ag.Problem(
        None,
        lambda x: np.cos(3 * x[:, 0]) * np.cos(2 * x[:, 1]),
        [(0, 1)] * 2,
        1,
        drift=lambda t, x: 0.7 * (0.3 + np.sin(2 * np.pi * x + t)),
        diffusion=diffusion,
    )


def moving_edge(diffusion: float | None) -> ag.Problem:
    def forcing(t: float, x: Array, u: Array) -> Array:
        return np.asarray((x < 0.3 + 0.4 * t) - u * u)

    kernel = ag.kernels.gaussian(0.1, 2)
    return ag.Problem(kernel, np.zeros_like, (0, 1), 1, forcing, diffusion=diffusion)


def disc(t_end: float, **terms: Any) -> ag.Problem:
    """Logistic growth from a disc."""
    return ag.Problem(
        ag.kernels.gaussian(0.1, 2, dim=2),
        lambda x: 1.0 * (np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 0.25),
        [(0, 1)] * 2,
        t_end,
        lambda t, x, u: u * (1 - u),
        **terms,
    )


def neighbour_rows() -> Iterator[list[str]]:
    walled = partial(disc, exterior=ag.VolumeConstraint(0))
    edges = moving_edge(1e-12), moving_edge(None)
    pairs: list[tuple[str, str, float, ag.Problem, ag.Problem]] = [
        ("A drift forms layers in the plane", "D = 0.01", 1e-2, layers(None), layers(0.01)),
        ("A moving edge on a line, D = 1e-12", "D = 0", 1e-4, *edges),
        ("Growth from a disc, D = 1e-12", "D = 0", 1e-3, disc(1, diffusion=1e-12), disc(1)),
        (
            "The same within walls, T = 50",
            "T = 5",
            1e-3,
            walled(50),
            walled(5),
        ),
    ]
    for name, neighbour, tol, slow, quick in pairs:
        tasks: list[Callable[[], object]] = [partial(ag.solve, p, tol=tol) for p in (slow, quick)]
        tasks[1]()
        # Tracing makes a solve several times slower, so only the long run is traced.
        memory = f"{peak_memory(tasks[0]):.0f}" if slow.t_end > quick.t_end else ""
        times = best_times(*tasks, seconds=0.0, repeats=1)
        yield [
            name,
            neighbour,
            f"{tol:.0e}",
            f"{milliseconds(times[0])} / {milliseconds(times[1])}",
            f"{times[0] / times[1]:.2g}×",
            memory,
        ]


def main() -> None:
    print(SEASONS)
    header = ["T", "Error", "Baseline's cells", "Time, ms", "Our cost"]
    print_table(header, map(invasion_row, (20, 50)))
    print(NEIGHBOURS)
    header = ["Problem", "Neighbour", "tol", "Time, ms", "Cost", "Memory, MB"]
    print_table(header, neighbour_rows())


if __name__ == "__main__":
    main()
