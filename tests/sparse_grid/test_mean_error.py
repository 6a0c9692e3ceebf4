"""`solve(problem, tol=...)` in several dimensions: the mean error is within `tol`."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import known, rotating
from references import ball, bump, jump_counts, nonlinear, step

import adaptgrid as ag
from adaptgrid.numerics.sampling import stratified
from adaptgrid.sparse_grid import levels


def plane(normal):
    """A step across a plane is a step along its normal."""
    line, dim = step(mean=0.0), len(normal)
    normal = np.divide(normal, np.linalg.norm(normal))

    def exact(t, x):
        return line.exact(t, x @ normal)

    kernel = ag.kernels.gaussian(0.1, 2.0, dim=dim)
    return ag.Problem(kernel, lambda x: exact(0.0, x), [(0, 1)] * dim, 0.5, exact=exact)


def shifted_bump(width=0.03, sigma=0.01, mean=(0.2731, 0.13)):
    def exact(t, x):
        total = np.exp(-2 * t - ((x - 0.8123) ** 2).sum(axis=1) / (2 * width**2))
        for m, chance in zip(*jump_counts(2 * t), strict=True) if t else ():
            variance, away = width**2 + m * sigma**2, x + np.multiply(m, mean) - 0.8123
            total += chance * width**2 / variance * np.exp(-(away**2).sum(axis=1) / (2 * variance))
        return total

    kernel = ag.kernels.gaussian(sigma, 2.0, mean, dim=2)
    return ag.Problem(kernel, lambda x: exact(0.0, x), [(0, 1)] * 2, 0.5, exact=exact)


CASES = {
    "disc": (ball, 1e-3),
    "disc, known outside": (lambda: known(ball(0.4, 0.3)), 5e-3),
    "ball": (lambda: ball(dim=3), 1e-2),
    "bump": (lambda: bump(dim=2), 1e-6),
    "bump in four dimensions": (lambda: bump(0.5**0.5, sigma=0.05, dim=4), 1e-3),
    "nonlinear": (lambda: nonlinear(bump(dim=2)), 1e-4),
    "system": (lambda: rotating(bump(dim=2)), 1e-3),
    "slanted step": (lambda: plane([1, 0.7]), 1e-3),
    "straight step": (lambda: plane([1, 0, 0, 0]), 1e-3),
    "shifted copies": (shifted_bump, 1e-4),
}


def mean_error(solution, problem):
    x = np.random.default_rng(0).random((20_000, problem.kernel.dim))
    return np.abs(solution(x) - problem.exact(problem.t_end, x)).reshape(len(x), -1).max(1).mean()


@pytest.mark.parametrize("name", CASES)
def test_the_mean_error_is_within_tol(name):
    make, tol = CASES[name]
    problem = make()
    solution = ag.solve(replace(problem, exact=None), tol=tol)
    assert mean_error(solution, problem) <= tol
    assert solution.error_estimate <= tol


def test_a_spent_budget_gives_a_warning_and_an_estimate(monkeypatch):
    monkeypatch.setattr("adaptgrid.methods.cut_cells.method.MAX_POINTS", 1000)
    monkeypatch.setitem(levels.MAX_POINTS, 2, 4000)
    problem = ball()
    with pytest.warns(ag.AccuracyWarning, match="budget of points"):
        solution = ag.solve(problem, tol=1e-4)
    assert 1e-4 < mean_error(solution, problem) <= solution.error_estimate < 0.05


def test_a_scheme_alone_gets_a_grid_that_does_not_limit_it():
    problem = bump(dim=2)
    assert mean_error(ag.solve(problem, scheme=ag.Theta(2)), problem) <= 1e-3


def test_the_rule_for_means_sees_a_thin_ring_among_its_nodes():
    angles = np.linspace(0, 2 * np.pi, 50_000)
    nodes = [2, 5] + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    x, weights = stratified(np.array([[1.0, 3.0], [4.5, 5.5]]), nodes, 1000)
    ring = np.abs(np.hypot(*(x - [2, 5]).T) - 0.3) < 1e-5
    assert weights.sum() == pytest.approx(1)
    assert weights @ ring == pytest.approx(2 * np.pi * 0.3 * 2e-5 / 2, rel=0.1)


def test_a_coarse_grid_of_the_users_gets_the_blame_for_missing_tol():
    with pytest.warns(ag.AccuracyWarning, match="too coarse"):
        ag.solve(bump(dim=2), tol=1e-4, grid=ag.Uniform(5), scheme=ag.Theta(1))
