"""Drift and diffusion in two and three dimensions, with walls or rough data, under `tol`."""

from functools import partial

import diffusing_problems as problems
import numpy as np
import pytest

import adaptgrid as ag

slow = partial(pytest.param, marks=pytest.mark.slow)


def errors(problem, solution):
    box = np.array(problem.domain)
    x = np.random.default_rng(0).uniform(*box.T, (2000, len(box)))
    return np.abs(solution(x) - problem.exact(problem.t_end, x))


@pytest.mark.parametrize(
    ("build", "tol"),
    [
        (problems.cooling_box, 1e-4),
        (problems.reflected, 1e-6),
        (problems.digital, 1e-4),
        (problems.manufactured, 1e-3),
        (partial(problems.hot_side, 0.1), 1e-4),
        (partial(problems.ball, rate=2.0), 1e-3),
        (problems.heated_patch, 1e-3),
        slow(problems.digital, 1e-6),
        slow(problems.rotating_block, 1e-6),
        slow(problems.exchange_option, 1e-6),
        slow(problems.exchange_in_the_prices, 1e-4),
        slow(problems.growing_disc, 1e-4),
        slow(problems.hot_side, 1e-4),
        slow(partial(problems.cooling_box, 3), 1e-3),
        slow(partial(problems.reflected, 3), 1e-5),
    ],
)
def test_the_mean_error_is_within_the_tolerance(build, tol):
    problem = build()
    assert errors(problem, ag.solve(problem, tol=tol)).mean() <= tol


def test_the_largest_error_is_within_the_tolerance():
    problem = problems.cooling_box()
    assert errors(problem, ag.solve(problem, tol=1e-5, norm="max")).max() <= 1e-5
