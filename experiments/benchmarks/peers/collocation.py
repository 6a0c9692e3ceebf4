"""Implicit collocation: hat functions on even nodes, Crank–Nicolson, and a dense solve."""

import numpy as np
from scipy import linalg

from experiments.benchmarks.peers.task import Array, Function, Task


def solve(task: Task, nodes: int, steps: int, padding: float) -> Function:
    """Return u, of order 2 in space and time, from nodes on [−padding, 1 + padding].

    Past the last node on either side u keeps that node's value. The matrix is factorised once.
    """
    x, h = np.linspace(-padding, 1 + padding, nodes, retstep=True)
    # ramp[k] is the mean of the function that rises from 0 to 1 across the k-th cell of offsets,
    # and a hat is the difference of two such ramps.
    points, weights = np.polynomial.legendre.leggauss(4)
    cells = np.arange(-nodes, nodes)[:, None]
    ramp = task.jump.sf((cells + (points + 1) / 2) * h) @ weights / 2
    hat = -np.diff(ramp)
    matrix = linalg.toeplitz(hat[nodes - 1 :: -1], hat[nodes - 1 :])
    matrix[:, 0] = 1 - ramp[nodes:0:-1]
    matrix[:, -1] = ramp[-2 : nodes - 2 : -1]

    half = task.rate * task.t_end / steps / 2
    matrix *= -half
    matrix[np.diag_indices(nodes)] += 1 + half
    # The transpose is in Fortran order, so LAPACK needs no copy.
    factors = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    u: Array = task.initial(x)
    for _ in range(steps):
        # The midpoint form of Crank–Nicolson needs no product with the matrix.
        u = 2 * linalg.lu_solve(factors, u, trans=1, check_finite=False) - u
    return lambda at: np.interp(at, x, u)
