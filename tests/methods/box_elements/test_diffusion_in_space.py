"""Drift and diffusion in two and three dimensions, with walls or rough data, under `tol`."""

from dataclasses import replace
from functools import partial

import diffusing_problems as problems
import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.methods.box_elements.finite_rate.jumps import unfactorised_jumps
from adaptgrid.problem.model import Model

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
        slow(problems.manufactured, 1e-5),
        (partial(problems.hot_side, 0.1), 1e-4),
        (partial(problems.ball, rate=2.0), 1e-3),
        slow(problems.heated_patch, 1e-4),
        (problems.stretched_block, 1e-3),
        (problems.walled_jumps, 1e-4),
        slow(partial(problems.walled_jumps, ag.VolumeConstraint(0.0), stretch=0.0), 1e-5),
        slow(problems.two_phases_in_the_plane, 1e-4),
        slow(problems.heston, 1e-4),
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


@pytest.mark.parametrize(
    ("size", "reason"),
    [
        (lambda t, x, e: e * x[:, ::-1], None),
        (lambda t, x, e: e @ [[1, 0.1], [0, 1]], "one of e"),
        (lambda t, x, e: e + (t > 0.4) * e[:, ::-1], "one of e"),
    ],
)
def test_jumps_that_are_no_product_of_axes_are_handed_on(size, reason):
    model = Model(replace(problems.stretched_block(), jump_size=size))
    found = unfactorised_jumps(model, np.random.default_rng(0).random((20, 2)))
    assert reason in found if reason else found is None


def test_the_largest_error_is_within_the_tolerance():
    problem = problems.cooling_box()
    assert errors(problem, ag.solve(problem, tol=1e-5, norm="max")).max() <= 1e-5
