"""Kept times on a box: at the start, within steps, and on a mesh that coarsens after them."""

from dataclasses import replace

import diffusing_problems as problems
import numpy as np
import pytest

import adaptgrid as ag

X = np.random.default_rng(0).random((1000, 2))


def mean_error(problem, solution, t):
    return np.abs(solution(X, t) - problem.exact(t, X)).mean()


def square_wave():
    """Under the half Laplacian, whose periodic Poisson kernel has a closed form."""

    def exact(t, x):
        return 0.5 + np.arctan2(np.sin(2 * np.pi * (x[:, 0] - 0.3)), np.sinh(2 * np.pi * t)) / np.pi

    kernel = ag.kernels.fractional(0.5, 2)
    return ag.Problem(
        kernel, lambda x: exact(0.0, x), problems.SQUARE, 0.2, None, ag.Periodic(), exact
    )


@pytest.mark.parametrize("build", [problems.cooling_box, square_wave])
def test_many_kept_times_meet_the_tolerance_and_the_mesh_coarsens(build):
    problem = build()
    times = np.linspace(0, problem.t_end, 201)[1:]
    solution = ag.solve(problem, tol=1e-4, save_at=times)
    assert max(mean_error(problem, solution, t) for t in times[[0, 1, 2, 9, 47, 199]]) <= 1e-4
    assert solution.stats.steps < 50
    assert solution.stats.points < solution.stats.peak_points / 3


def test_dense_output_is_saved_and_meets_the_tolerance(tmp_path):
    problem = problems.cooling_box()
    ag.solve(problem, tol=1e-3, dense_output=True).save(tmp_path / "run.npz")
    loaded = ag.load(tmp_path / "run.npz")
    times = problem.t_end * np.array([0.0103, 0.041, 0.337, 0.93])
    assert max(mean_error(problem, loaded, t) for t in times) <= 1e-3


@pytest.mark.parametrize("kernel", [None, ag.kernels.fractional(0.5, 2)])
def test_initial_values_with_a_curved_jump_are_stored_to_the_tolerance(kernel):
    problem = replace(problems.ball(), kernel=kernel, drift=None)
    solution = ag.solve(problem, tol=5e-3, save_at=0.0)
    assert solution.settings["method"] == "elements"
    assert np.abs(solution(X, 0.0) - problem.initial(X)).mean() <= 5e-3


@pytest.mark.slow
def test_initial_values_that_cannot_be_stored_get_a_warning():
    with pytest.warns(ag.AccuracyWarning, match="leave 0 out of `save_at`"):
        ag.solve(problems.ball(), tol=1e-2, norm="max", save_at=0.0)
