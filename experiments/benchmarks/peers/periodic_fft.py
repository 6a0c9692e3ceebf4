"""The FFT method of lines in the plane, for Gaussian jumps: even cells on a padded period."""

import numpy as np
from scipy import fft
from scipy.interpolate import RegularGridInterpolator

from experiments.benchmarks.peers.task import Array, Function, Task


def solve(task: Task, cells: int, padding: float, steps: int) -> Function:
    """Return u on the unit square, bilinear between the centres of about `cells`² cells.

    With no reaction the solve is one exact step. Otherwise it takes `steps` of the classical
    Runge–Kutta method.
    """
    count = fft.next_fast_len(round(cells * (1 + 2 * padding)), real=True)
    h = (1 + 2 * padding) / count
    axis = h * (np.arange(count) + 0.5) - padding
    points = np.stack(np.meshgrid(axis, axis, indexing="ij", copy=False), axis=-1)
    u = task.initial(points.reshape(-1, 2)).reshape(count, count)
    along = np.exp(-2 * (np.pi * task.jump.std() * fft.fftfreq(count, h)) ** 2)
    symbol = task.rate * (np.outer(along, along[: count // 2 + 1]) - 1)

    def multiplied(factors: Array, v: Array) -> Array:
        return np.asarray(fft.irfft2(factors * fft.rfft2(v), v.shape, overwrite_x=True))

    if (reaction := task.reaction) is None:
        u = multiplied(np.exp(task.t_end * symbol), u)
    else:
        dt = task.t_end / steps
        for _ in range(steps):
            stage, u, start = u, u.copy(), u
            for ahead, weight in ((1 / 2, 1 / 6), (1 / 2, 1 / 3), (1, 1 / 3), (0, 1 / 6)):
                slope = multiplied(symbol, stage) + reaction(stage)
                u += weight * dt * slope
                stage = start + ahead * dt * slope
    return lambda x: np.asarray(RegularGridInterpolator((axis, axis), u)(x))
