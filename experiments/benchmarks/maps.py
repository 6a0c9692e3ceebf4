"""An invasion on a habitat map, beside the method of lines with an FFT on the same pixels."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

import adaptgrid as ag
from experiments.benchmarks.timing import print_table

Array = NDArray[Any]

TOL = 1e-3
T_END = 5.0
SIGMA = 0.03
SQUARE = [(0.0, 1.0)] * 2

#: The points at which errors are averaged.
POINTS = np.random.default_rng(1).random((100_000, 2))

#: The cells across a pixel and the steps that the peer tries, the cheapest first.
LADDER = sorted(
    ((s, n) for s in (1, 2, 3) for n in (30, 45, 65, 90)), key=lambda p: p[0] ** 2 * p[1]
)


def habitat(pixels: int) -> Array:
    """Return a made-up growth rate from 0 to 2, in patches of a few pixels."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(pixels, pixels)), 2)
    return np.asarray(np.clip(1 + field / field.std(), 0, 2))


def initial(x: Array, y: Array) -> Any:
    return np.exp(-100 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def growth(t: float, rate: Array, u: Array) -> Any:
    return u * (rate * (1 + 0.8 * np.sin(2 * np.pi * t)) - u)


def ours(rates: Array, tol: float = TOL, t_end: float = T_END) -> Any:
    raster = ag.Raster(rates, SQUARE)
    problem = ag.Problem(
        ag.kernels.gaussian(SIGMA, rate=1, dim=2),
        lambda x: initial(*x.T),
        SQUARE,
        t_end,
        lambda t, x, u: growth(t, raster(x), u),
        ag.NoFlux(),
        features=[raster],
    )
    return ag.solve(problem, tol=tol)


def method_of_lines(rates: Array, parts: int, steps: int) -> Any:
    """Return u at the centres of `parts`² cells in each pixel, by Runge–Kutta steps of order 4."""
    n = parts * len(rates)
    period = fft.next_fast_len(int(n * (1 + 5 * SIGMA)), real=True)
    waves = fft.fftfreq(period, 1 / n)[:, None], fft.rfftfreq(period, 1 / n)
    symbol = np.exp(-2 * (np.pi * SIGMA) ** 2 * (waves[0] ** 2 + waves[1] ** 2))

    def arrivals(u: Array) -> Any:
        return fft.irfft2(fft.rfft2(u, (period, period)) * symbol, (period, period))[:n, :n]

    x = (np.arange(n) + 0.5) / n
    u, h = initial(x[:, None], x), T_END / steps
    leaving, rates = arrivals(np.ones((n, n))), np.kron(rates, np.ones((parts, parts)))

    def slope(t: float, u: Array) -> Any:
        return arrivals(u) - leaving * u + growth(t, rates, u)

    for t in h * np.arange(steps):
        a = slope(t, u)
        b = slope(t + h / 2, u + h / 2 * a)
        c = slope(t + h / 2, u + h / 2 * b)
        u = u + h / 6 * (a + 2 * b + 2 * c + slope(t + h, u + h * c))
    return u


def at_points(u: Array, parts: int) -> Any:
    """Return the polynomial through the values in each pixel, at `POINTS`."""
    pixels = len(u) // parts
    cells, shares = np.divmod(POINTS.T * pixels, 1)
    to_series = np.linalg.inv(np.vander((np.arange(parts) + 0.5) / parts))
    along, up = (np.vander(z, parts) @ to_series for z in shares)
    blocks = u.reshape(pixels, parts, pixels, parts)[cells[0].astype(int), :, cells[1].astype(int)]
    return np.einsum("na,nab,nb->n", along, blocks, up)


def timed(task: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return task(), time.process_time() - start


def comparison(pixels: int) -> Iterator[list[str]]:
    rates = habitat(pixels)
    truth = ours(rates, TOL / 10)(POINTS)
    solution, seconds = timed(partial(ours, rates))
    error = np.abs(solution(POINTS) - truth).mean()
    yield ["adaptgrid", f"{error:.1e}", f"{seconds:.2f}", ""]
    goals = [TOL, error]
    for parts, steps in LADDER:
        u, peer = timed(partial(method_of_lines, rates, parts, steps))
        missed = np.abs(at_points(u, parts) - truth).mean()
        if goals and missed <= goals[0]:
            name = f"FFT, {parts}² cells per pixel, {steps} steps"
            yield [name, f"{missed:.1e}", f"{peer:.2f}", f"{seconds / peer:.1f}"]
        if not (goals := [goal for goal in goals if missed > goal]):
            return


def large() -> None:
    """The memory does not depend on the length of the run, so this one is short."""
    solution, seconds = timed(partial(ours, habitat(1024), t_end=T_END / 10))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(
        f"A map of 1,024² pixels takes {seconds:.0f} s and {peak:.1f} GB to "
        f"t = {T_END / 10:g}, for an estimated error of {solution.error_estimate:.1e}."
    )


def main() -> None:
    print("## An invasion on a map\n")
    print(
        "Seasonal logistic growth on 256² pixels within walls, with Gaussian jumps of 8 pixels, to "
        f"t = {T_END:g} and tol = {TOL:g}, in CPU seconds. Errors are means, against a solve at a "
        "tenth of that. The method of lines is shown at its cheapest settings that meet `tol`, and "
        "that match our error; the search for them is not counted.\n"
    )
    print_table(["Solver", "Error", "Seconds", "Ours / it"], comparison(256))
    sys.stdout.flush()
    subprocess.run(
        [sys.executable, "-c", "from experiments.benchmarks import maps; maps.large()"], check=True
    )


if __name__ == "__main__":
    main()
