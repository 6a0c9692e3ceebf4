"""Edges of the forcing that move or that u sets off, against solves on fine even cells."""

from functools import cache

import numpy as np
import pytest
from scipy import fft
from scipy.integrate import solve_ivp

import adaptgrid as ag

SIGMA, RATE = 0.05, 2.0


def bump(x):
    return np.exp(-((x - 0.45) ** 2) / 0.02)


def problem(forcing, initial=bump, **others):
    return ag.Problem(ag.kernels.gaussian(SIGMA, RATE), initial, (0, 1), 1.0, forcing, **others)


def even_cells(edge, width):
    """Return the centres of cells that have an edge at `edge`, and the jump term on them."""
    count = fft.next_fast_len(int(2 / width), real=True)
    x = edge + width * (np.arange(count) - int((edge + 0.5) / width) + 0.5)
    symbol = RATE * np.expm1(-((2 * np.pi * fft.rfftfreq(count, width) * SIGMA) ** 2) / 2)
    return x, lambda u: fft.irfft(symbol * fft.rfft(u), count)


def habitat(t, x, u):
    return u * (np.where(np.abs(x - 0.4 - 0.3 * t) < 0.15, 1.5, -1) - u)


@cache
def habitat_by_cells(cells=800):
    """Runge–Kutta steps that end whenever the two edges reach the centre of a cell."""
    x, jumps = even_cells(0.25, 0.3 / cells)
    times, u = np.r_[0, (np.arange(cells) + 0.5) / cells, 1], bump(x)
    for t, h in zip(times, np.diff(times), strict=False):

        def slope(v, middle=t + h / 2):
            return jumps(v) + habitat(middle, x, v)

        k2 = slope(u + h / 2 * (k1 := slope(u)))
        k4 = slope(u + h * (k3 := slope(u + h / 2 * k2)))
        u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x, u


def ignition(t, x, u):
    return (u > 0.4) - u / 2


@cache
def ignition_by_cells(cells=600, steps=500):
    """Heun's method, with the share of each step that u spends above the threshold."""
    half = np.sqrt(0.02 * np.log(2.5))
    x, jumps = even_cells(0.45 - half, half / cells)
    u, h = bump(x), 1 / steps
    for _ in range(steps):
        first = jumps(u) - u / 2
        guess = u + h * (first + (u > 0.4))
        crossed = (u > 0.4) != (guess > 0.4)
        late = np.where(crossed, (guess - 0.4) / np.where(crossed, guess - u, 1), 0)
        share = np.where(u > 0.4, 1 - late, late)
        guess = u + h * (first + share)
        u = u + h * ((first + jumps(guess) - guess / 2) / 2 + share)
    return x, u


def error(solution, x, u):
    inside = (x > 0) & (x < 1)
    return np.abs(solution(x[inside]) - u[inside]).max()


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_habitat_that_moves(tol):
    assert error(ag.solve(problem(habitat), tol=tol), *habitat_by_cells()) <= tol


def test_ignition():
    assert error(ag.solve(problem(ignition), tol=1e-4), *ignition_by_cells()) <= 1e-4


@pytest.mark.slow
def test_a_source_that_sweeps_back_and_forth_adds_its_mass():
    def source(t, x, u):
        return 1.0 * (np.abs(x - 0.5 - 0.05 * np.sin(5 * t)) < 0.03)

    solution = ag.solve(problem(source, lambda x: 0, exterior=ag.Periodic()), tol=1e-3, save_at=0.5)
    x = np.linspace(0, 1, 20_001)
    for t in solution.times:
        assert np.trapezoid(solution(x, t), x) == pytest.approx(0.06 * t, abs=1e-4)


@pytest.mark.parametrize("rate", [2.0, 1e4])
def test_all_nodes_switch_at_once(rate):
    def forcing(t, x, u):
        return np.where(u < 0.5, 1.0, -u + 2)

    kernel = ag.kernels.gaussian(0.1 / np.sqrt(rate), rate)
    solution = ag.solve(ag.Problem(kernel, lambda x: 0, (0, 1), 1.0, forcing), tol=1e-6)
    assert solution(0.3) == pytest.approx(2 - 1.5 * np.exp(-0.5), abs=1e-6)


@pytest.mark.parametrize(
    "band",
    [lambda u: np.exp(-(((u - 0.53) / 0.005) ** 2)), lambda u: np.abs(u - 0.53) < 0.01],
    ids=["smooth", "sharp"],
)
def test_a_forcing_in_a_small_patch_and_a_narrow_band_of_u(band):
    def forcing(t, x, u):
        return 1 - 0.9 * band(u) * (np.abs(x - 0.7123) < 0.005)

    # The jumps are so rare that the patch keeps to its own ordinary differential equation.
    kernel = ag.kernels.gaussian(0.1, 1e-9)
    solution = ag.solve(ag.Problem(kernel, lambda x: 0, (0, 1), 1.0, forcing), tol=1e-6)
    run = solve_ivp(
        lambda t, u: forcing(t, 0.7123, u), (0, 1), [0], max_step=2e-3, rtol=1e-11, atol=1e-12
    )
    assert solution([0.3, 0.7123]) == pytest.approx([1, run.y[0, -1]], abs=1e-6)
