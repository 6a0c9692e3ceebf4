"""The Merton put, beside QuantLib's finite differences and Crank–Nicolson with an FFT."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers.option_pricers import SPOTS, Put, crank_nicolson, quantlib
from experiments.benchmarks.peers.task import Array
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.gallery_drifting import put_and_delta

METHOD = """\
## An option

A put in Merton's model: K = 100, T = 0.25, r = 0.05, σ = 0.15, and normal jumps of log S with
λ = 0.1, mean −0.9 and deviation 0.45. The error is against Merton's series, at the strike alone or
at S = 90, 100 and 110. We get the target as `tol`, which holds for all S from 82 to 122, and our
time includes the run that checks it. A tuned peer gets the smallest grid of a list that meets the
target, which takes knowing the answer, and profits where its errors cancel.

QuantLib has finite differences for jumps only in its Bates model, so it carries five needless nodes
in the variance. We build its `FdmBatesOp` on log(S / K) in [−4, 1.5], with nodes that crowd at the
strike and a quadrature of order 32. Crank–Nicolson is our own NumPy code for this payoff.
"""
TARGET = 3e-5
PUT = Put()
PRICES = put_and_delta(PUT.expiry, SPOTS)[0]

STRIKE = [1]
ALL = [0, 1, 2]

Pricer = Callable[[], Array]


def ours(tol: float) -> Array:
    problem = ag.Problem(
        kernel=ag.kernels.gaussian(PUT.sigma, PUT.rate, PUT.mean),
        drift=PUT.drift,
        diffusion=PUT.volatility**2 / 2,
        initial=PUT.payoff,
        forcing=lambda t, x, u: -PUT.interest * u,
        domain=(-0.2, 0.2),
        t_end=PUT.expiry,
    )
    return ag.solve(problem, tol=tol)(np.log(SPOTS / PUT.strike))


def error(pricer: Pricer, spots: list[int]) -> float:
    return float(np.abs(pricer() - PRICES)[spots].max())


def tuned(
    peer: Callable[..., Array], grids: Iterable[tuple[int, int]], spots: list[int], target: float
) -> tuple[int, int]:
    """Return the nodes and steps of the smallest product that meet the target."""
    ordered = sorted(grids, key=np.prod)
    return next(grid for grid in ordered if error(partial(peer, PUT, *grid), spots) <= target)


def pairings() -> Iterator[tuple[str, Callable[..., Array], tuple[int, int], list[int], float]]:
    if find_spec("QuantLib"):
        yield "QuantLib", quantlib, (400, 200), STRIKE, TARGET
        grids = [(nodes, steps) for nodes in (200, 300, 400, 600) for steps in (25, 50, 100)]
        yield "QuantLib, tuned", quantlib, tuned(quantlib, grids, STRIKE, TARGET), STRIKE, TARGET
    for target in (TARGET, 1e-6):
        sizes = (TARGET / target) ** 0.5 * 1.25 ** np.arange(6)
        grids = [(2 * round(750 * k), round(80 * j)) for k in sizes for j in sizes]
        grid = tuned(crank_nicolson, grids, ALL, target)
        yield "Crank–Nicolson, tuned", crank_nicolson, grid, ALL, target


def rows() -> Iterator[list[str]]:
    for name, peer, (nodes, steps), spots, target in pairings():
        pricers = partial(ours, target), partial(peer, PUT, nodes, steps)
        times = best_times(*pricers, seconds=1)
        yield [
            f"{name}: {nodes:,} nodes, {steps} steps",
            f"{target:.0e} at {'the strike' if spots == STRIKE else 'three prices'}",
            " / ".join(f"{error(pricer, spots):.1e}" for pricer in pricers),
            f"{error(pricers[1], ALL):.1e}",
            " / ".join(map(milliseconds, times)),
            f"{times[1] / times[0]:.1f}×",
        ]


def main() -> None:
    print(METHOD)
    header = ["Peer", "Target", "Error: ours / theirs", "Theirs at three prices"]
    print_table([*header, "Time, ms: ours / theirs", "Our speed"], rows())
    if not find_spec("QuantLib"):
        print("QuantLib was left out: it comes with the `bench` extra.")


if __name__ == "__main__":
    main()
