"""The SciPy baseline in d dimensions: a padded full grid, `fftconvolve`, and DOP853."""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.signal import fftconvolve

from experiments.benchmarks.peers.scipy_baseline import Weights
from experiments.benchmarks.peers.task import Array, Function, Task


def solve(
    task: Task, dim: int, cells: int, padding: int, tol: float, weights: Weights, degree: int
) -> Function:
    """Return u on the unit cube, for jumps whose coordinates each follow `task.jump`.

    The grid has `cells` cells across the cube and `padding` more beyond each face, past which u
    keeps its last value. Between the nodes u is a spline of `degree`.
    """
    h = 1 / cells
    axis = h * np.arange(-padding, cells + padding + 1)
    shape = (len(axis),) * dim
    points = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    reach = int(np.ceil(task.reach(tol) / h))
    chances = weights(task, h * np.arange(-reach, reach + 1, dtype=float), h)
    stencil = task.rate * reduce(np.multiply.outer, [chances[::-1] / chances.sum()] * dim)

    def change(t: float, u: Array) -> Array:
        padded = np.pad(u.reshape(shape), reach, "edge")
        return np.asarray(fftconvolve(padded, stencil, "valid").ravel() - task.rate * u)

    span, first_step = (0.0, task.t_end), min(task.t_end, 1 / task.rate)
    run = solve_ivp(
        change, span, task.initial(points), "DOP853", rtol=tol, atol=tol, first_step=first_step
    )
    if not run.success:
        raise RuntimeError(f"the baseline failed: {run.message}")

    # Built on evaluation, so that the baseline's time holds nothing but the solve.
    def spline(x: Array) -> Array:
        table = run.y[:, -1].reshape(shape)
        for _ in range(dim):
            fit = make_interp_spline(axis, table, degree)
            table = np.moveaxis(fit.c, 0, -1)
        return np.asarray(NdBSpline((fit.t,) * dim, table, degree)(x))

    return spline
