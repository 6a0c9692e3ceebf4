"""`tol` for the general equation in four to six dimensions, where the sparse grid runs."""

import tracemalloc

import numpy as np
import pytest

import adaptgrid as ag
from experiments.benchmarks.peers import quasi_monte_carlo
from experiments.cases.general_problems import BUMP_JUMP, bump, cole_hopf


def mean_error(solution, problem):
    low, high = np.transpose(problem.domain)
    x = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    return np.abs(solution(x) - problem.exact(problem.t_end, x)).mean()


@pytest.mark.parametrize("problem", [bump(4), cole_hopf(4)], ids=["bump", "Cole-Hopf"])
def test_a_loose_tolerance_is_met_in_four_dimensions(problem):
    solution = ag.solve(problem, tol=1e-2)
    assert mean_error(solution, problem) <= solution.error_estimate <= 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("problem", [bump(6), cole_hopf(4)], ids=["bump", "Cole-Hopf"])
def test_three_digits_take_under_two_gigabytes(problem):
    tracemalloc.start()
    try:
        solution = ag.solve(problem, tol=1e-3)
        assert tracemalloc.get_traced_memory()[1] < 1e9
    finally:
        tracemalloc.stop()
    assert mean_error(solution, problem) <= solution.error_estimate <= 1e-3


def test_quasi_monte_carlo_agrees_with_the_closed_form():
    problem, x = bump(6), np.random.default_rng(0).random((20, 6))
    sampled = quasi_monte_carlo.solve(problem, BUMP_JUMP, x, 2**13)
    assert sampled == pytest.approx(problem.exact(problem.t_end, x), abs=3e-4)


def test_a_shock_ends_the_run():
    problem = ag.Problem(
        None,
        lambda x: np.sin(2 * np.pi * x[:, 0]),
        [(0, 1)] * 4,
        0.5,
        lambda t, x, u, gradient: -u * gradient[:, 0],
        ag.Periodic(),
        inputs=[ag.Gradient()],
    )
    with pytest.raises(ag.ConvergenceError, match="shock"):
        ag.solve(problem, tol=1e-2)
