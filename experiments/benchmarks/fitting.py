"""A least-squares fit with `like=`, beside one with a hand-written solver."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers import column_differences
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import mobile_immobile as column

TOL = 1e-3

# With this ratio the peer's errors in space and in time are about equal.
_CELLS_PER_SUBSTEP = 16

METHOD = f"""\
## Fitting

`least_squares`, at its defaults, fits D, the exchange rate and the capacity of a
[mobile–immobile column](how-to/fit-a-column.md) to 40 observations. Ours is one solve at
`tol` = {TOL:g} and then `like=`. The peer has central finite volumes and Crank–Nicolson steps, with
one tridiagonal factorisation, and the fewest cells and steps that reach our error, or else `tol`.
Its time is that of one solve, times the evaluations of a fit to the transform.
The error is that of the curve at the fitted parameters, against its Laplace transform.
"""

REPEATS = """\
A solve with `like=`, at a parameter that is 2 % larger, beside the solve that it repeats:
"""


def peer_for(error: float, parameters: Array) -> tuple[Callable[[Array], Array], float]:
    """Return the cheapest peer with that error at the parameters, and the error that it has."""
    truth, substeps = column.breakthrough(parameters), 1
    while True:
        cells = _CELLS_PER_SUBSTEP * substeps
        peer = partial(column_differences.breakthrough, cells=cells, substeps=substeps)
        if (own := float(np.abs(peer(parameters) - truth).max())) <= error:
            return peer, own
        substeps = math.ceil(substeps * min(math.sqrt(own / error), 4))


def fits() -> Iterator[list[str]]:
    calls, found = list[Array](), list[Array]()

    def counted(parameters: Array) -> Array:
        calls.append(parameters)
        return column.breakthrough(parameters)

    best = column.fit(counted)
    first = ag.solve(column.problem(column.GUESS), tol=TOL, save_at=column.TIMES)
    curve = ag.solve(column.problem(best), like=first)(1.0, column.TIMES)[:, 0]
    error = np.abs(curve - column.breakthrough(best)).max()
    (ours,) = best_times(lambda: found.append(column.fit_with_like(TOL)), seconds=0, repeats=1)
    off = np.abs(found[0] / best - 1).max()
    yield ["Ours", f"{error:.1e}", f"{off:.1e}", milliseconds(ours), ""]
    for name, target in (("Peer, at our error", error), ("Peer, at `tol`", TOL)):
        peer, own = peer_for(target, best)
        theirs = len(calls) * best_times(partial(peer, best), seconds=0, repeats=1)[0]
        off = f"{np.abs(column.fit(peer) / best - 1).max():.1e}" if target == TOL else ""
        yield [name, f"{own:.1e}", off, milliseconds(theirs), f"{ours / theirs:.2g}×"]


def repeats() -> Iterator[list[str]]:
    def invasion(dim: int, rough: bool, scale: float) -> ag.Problem:
        def initial(x: Array) -> Array:
            squares = ((x.reshape(len(x), -1) - 0.45) ** 2).sum(axis=1)
            return np.asarray(squares < 0.04 if rough else np.exp(-squares / 0.08), dtype=float)

        kernel = ag.kernels.gaussian(0.1, 2 * scale, dim=dim)
        return ag.Problem(kernel, initial, [(0, 1)] * dim, 1, lambda t, x, u: u * (1 - u))

    def diffusing(scale: float) -> ag.Problem:
        return replace(invasion(2, False, scale), diffusion=0.01, exterior=ag.VolumeConstraint(0))

    for name, family, tol, times in (
        ("The column", lambda s: column.problem(s * column.GUESS), TOL, column.TIMES),
        ("Logistic growth of a bump on a line", partial(invasion, 1, False), 1e-8, ()),
        ("… of an interval", partial(invasion, 1, True), 1e-6, ()),
        ("… of a disc", partial(invasion, 2, True), 1e-3, ()),
        ("… of a bump in a square, with diffusion", diffusing, 1e-3, ()),
    ):
        solve = partial(ag.solve, family(1.0), tol=tol, save_at=times)
        first = solve()
        again = partial(ag.solve, family(1.02), like=first)
        whole, repeated = best_times(solve, again, seconds=0, repeats=2)
        both = f"{milliseconds(repeated)} / {milliseconds(whole)}"
        yield [name, first.settings["method"], both, f"{repeated / whole:.2f}"]


def main() -> None:
    print(METHOD)
    print_table(["Solver", "Error", "Parameters off by", "Time, ms", "Ours / peer"], fits())
    print(REPEATS)
    print_table(["Problem", "Method", "Time, ms: with `like=` / first", "Ratio"], repeats())


if __name__ == "__main__":
    main()
