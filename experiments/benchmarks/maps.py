"""An invasion on a habitat map, beside the method of lines with an FFT on the same pixels."""

import resource
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import fft, ndimage

import adaptgrid as ag
from experiments.benchmarks.timing import print_table

TOL, T_END, SIGMA = 1e-3, 5.0, 0.03
SQUARE = [(0.0, 1.0)] * 2

#: The points at which errors are averaged.
POINTS = np.random.default_rng(1).random((100_000, 2))

#: The cells across a pixel and the steps that the peer tries, the cheapest first.
LADDER = sorted(
    ((s, n) for s in (1, 2, 3) for n in (20, 30, 45, 65, 90)), key=lambda p: p[0] ** 2 * p[1]
)


def habitat(pixels):
    """Return a made-up growth rate from 0 to 2, in patches of a few pixels."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(pixels, pixels)), 2)
    return np.clip(1 + field / field.std(), 0, 2)


def initial(x, y):
    return np.exp(-100 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def growth(t, rate, u):
    return u * (rate * (1 + 0.8 * np.sin(2 * np.pi * t)) - u)


def ours(rates, tol=TOL):
    raster = ag.Raster(rates, SQUARE)
    problem = ag.Problem(
        ag.kernels.gaussian(SIGMA, rate=1, dim=2),
        lambda x: initial(*x.T),
        SQUARE,
        T_END,
        lambda t, x, u: growth(t, raster(x), u),
        ag.NoFlux(),
        features=[raster],
    )
    return ag.solve(problem, tol=tol)


def method_of_lines(rates, parts, steps):
    """Return u at the centres of `parts`² cells in each pixel, by Runge–Kutta steps of order 4."""
    n = parts * len(rates)
    period = fft.next_fast_len(int(n * (1 + 5 * SIGMA)), real=True)
    waves = fft.fftfreq(period, 1 / n)[:, None], fft.rfftfreq(period, 1 / n)
    symbol = np.exp(-2 * (np.pi * SIGMA) ** 2 * (waves[0] ** 2 + waves[1] ** 2))

    def arrivals(u):
        return fft.irfft2(fft.rfft2(u, (period, period)) * symbol, (period, period))[:n, :n]

    x = (np.arange(n) + 0.5) / n
    u, h = initial(x[:, None], x), T_END / steps
    leaving, rates = arrivals(np.ones((n, n))), np.kron(rates, np.ones((parts, parts)))

    def slope(t, u):
        return arrivals(u) - leaving * u + growth(t, rates, u)

    for t in h * np.arange(steps):
        a = slope(t, u)
        b = slope(t + h / 2, u + h / 2 * a)
        c = slope(t + h / 2, u + h / 2 * b)
        u = u + h / 6 * (a + 2 * b + 2 * c + slope(t + h, u + h * c))
    return u


def at_points(u, parts):
    """Return the polynomial through the values in each pixel, at `POINTS`."""
    pixels = len(u) // parts
    cells, shares = np.divmod(POINTS.T * pixels, 1)
    to_series = np.linalg.inv(np.vander((np.arange(parts) + 0.5) / parts))
    along, up = (np.vander(z, parts) @ to_series for z in shares)
    blocks = u.reshape(pixels, parts, pixels, parts)[cells[0].astype(int), :, cells[1].astype(int)]
    return np.einsum("na,nab,nb->n", along, blocks, up)


def timed(task):
    start = time.process_time()
    return task(), time.process_time() - start


def comparison(pixels):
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


def large():
    solution, seconds = timed(partial(ours, habitat(1024)))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(
        f"A map of 1,024² pixels takes {seconds:.0f} s and {peak:.1f} GB, for an estimated error "
        f"of {solution.error_estimate:.1e}."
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
    subprocess.run([sys.executable, "-c", f"import {__spec__.name} as m; m.large()"], check=True)


if __name__ == "__main__":
    main()
