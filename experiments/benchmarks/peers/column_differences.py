"""The mobile–immobile column as one writes it by hand: finite volumes and Crank–Nicolson."""

import numpy as np
from scipy.linalg import lapack

from experiments.benchmarks.peers.task import Array
from experiments.cases.mobile_immobile import PULSE, TIMES


def breakthrough(parameters: Array, cells: int, substeps: int) -> Array:
    """Return c at the outflow at `TIMES`, with so many steps from each to the next.

    The immobile water is eliminated, which leaves one tridiagonal matrix to factorise once.
    """
    dispersion, exchange, capacity = parameters
    width, dt = 1 / cells, TIMES[0] / substeps
    below, above = dispersion / width**2 + np.array([0.5, -0.5]) / width
    diagonal = np.full(cells, -below - above)
    diagonal[[0, -1]] = -below
    lag = 1 / (1 + dt * exchange / (2 * capacity))
    factors = lapack.dgttrf(
        np.full(cells - 1, -dt / 2 * below),
        1 + dt / 2 * (lag * exchange - diagonal),
        np.full(cells - 1, -dt / 2 * above),
    )[:5]
    mobile, immobile, curve = np.zeros(cells), np.zeros(cells), []
    for step in range(substeps * len(TIMES)):
        side = mobile + dt / 2 * lag * exchange * immobile
        side[0] += dt / (2 * width) * ((step + 0.5) * dt < PULSE)
        middle = lapack.dgttrs(*factors, side)[0]
        immobile += 2 * (1 - lag) * (middle - immobile)
        mobile = 2 * middle - mobile
        if (step + 1) % substeps == 0:
            curve.append((9 * mobile[-1] - mobile[-2]) / 8)
    return np.array(curve)
