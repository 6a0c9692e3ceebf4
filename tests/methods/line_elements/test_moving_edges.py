"""Edges of the forcing that move or that u sets off, against solves on fine even cells."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import adaptgrid as ag
from experiments.cases.even_cells import (
    habitat,
    habitat_by_cells,
    ignition,
    ignition_by_cells,
    problem,
)


def error(solution, x, u):
    return np.abs(solution(x) - u).max()


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_habitat_that_moves(tol):
    assert error(ag.solve(problem(habitat), tol=tol), *habitat_by_cells()) <= tol


def test_ignition():
    assert error(ag.solve(problem(ignition), tol=1e-4), *ignition_by_cells()) <= 1e-4


@pytest.mark.slow
def test_a_source_that_sweeps_back_and_forth_adds_its_mass():
    def source(t, x, u):
        return 1.0 * (np.abs(x - 0.5 - 0.05 * np.sin(5 * t)) < 0.03)

    solution = ag.solve(
        problem(source, lambda x: 0, exterior=ag.Periodic()),
        tol=1e-3,
        save_at=np.linspace(0, 1, 11),
    )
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
