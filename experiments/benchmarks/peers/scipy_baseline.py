"""The SciPy baseline: even cells on a padded interval, `fftconvolve`, and DOP853."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve

from experiments.benchmarks.peers.task import Array, Function, Task

#: The chance of a jump by each of the offsets, which are multiples of the spacing.
Weights = Callable[[Task, Array, float], Array]


def cell_masses(task: Task, offsets: Array, h: float) -> Array:
    """Return the kernel's mass in each cell: of order 2 for any kernel."""
    below: Array = task.jump.cdf(np.append(offsets - h / 2, offsets[-1] + h / 2))
    return np.diff(below)


def samples(task: Task, offsets: Array, h: float) -> Array:
    """Return the trapezoidal rule: spectrally accurate, but only for smooth kernels and data."""
    return np.asarray(h * task.jump.pdf(offsets))


def solve(task: Task, cells: int, padding: float, tol: float) -> Function:
    """Return u, linear between the centres of `cells` cells on [−padding, 1 + padding]."""
    x = _centres(cells, padding)
    u = _evolve(task, x, tol, cell_masses)
    return lambda at: np.interp(at, x, u)


def solve_smooth(
    task: Task, cells: int, padding: float, tol: float, weights: Weights = cell_masses
) -> Function:
    """Return u as a spline, for a user who knows that it is smooth."""
    x = _centres(cells, padding)
    return _spline(x, _evolve(task, x, tol, weights))


def solve_split(task: Task, cells: int, padding: float, tol: float, at: float) -> Function:
    """Return u for a user who knows that it jumps at `at`, and puts a cell's edge there."""
    x = _centres(cells, padding)
    x += at - (x[x < at][-1] + x[x >= at][0]) / 2
    u = _evolve(task, x, tol, cell_masses)
    left, right = (_spline(x[side], u[side]) for side in (x < at, x >= at))
    return lambda y: np.where(y < at, left(y), right(y))


def _centres(cells: int, padding: float) -> Array:
    return (np.arange(cells) + 0.5) * (1 + 2 * padding) / cells - padding


def _spline(x: Array, u: Array) -> Function:
    # Built on evaluation, so that the baseline's time holds nothing but the solve.
    return lambda at: np.asarray(CubicSpline(x, u)(at))


def _evolve(task: Task, x: Array, tol: float, weights: Weights) -> Array:
    """Return u at `t_end`. Past the last cell on either side it keeps that cell's value."""
    h = (x[-1] - x[0]) / (len(x) - 1)
    reach = int(np.ceil(task.reach(tol / (1 + task.rate * task.t_end)) / h))
    chances = weights(task, h * np.arange(-reach, reach + 1), h)
    stencil = task.rate * chances[::-1] / chances.sum()

    def change(t: float, u: Array) -> Array:
        spread: Array = fftconvolve(np.pad(u, reach, "edge"), stencil, "valid") - task.rate * u
        return spread + task.reaction(u) if task.reaction else spread

    # A first step of the right size spares the many short ones that the default begins with.
    first_step = min(task.t_end, 1 / task.rate)
    span = (0.0, task.t_end)
    run = solve_ivp(
        change, span, task.initial(x), "DOP853", rtol=tol, atol=tol, first_step=first_step
    )
    if not run.success:
        raise RuntimeError(f"the baseline failed: {run.message}")
    return np.asarray(run.y[:, -1])
