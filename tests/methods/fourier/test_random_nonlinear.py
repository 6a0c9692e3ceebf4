"""Seeded nonlinear problems, smooth and only seemingly so, against Nyström's method."""

from dataclasses import replace

import pytest

import adaptgrid as ag
from experiments.campaign.families.reactions import KINDS, RandomProblem


def cases(dim, quick, seeds):
    return [
        pytest.param(dim, seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(seeds)
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "seed"), cases(1, 3, 18) + cases(2, 0, 3))
def test_no_error_is_above_the_tolerance(dim, seed, kind):
    case = RandomProblem.draw(seed, dim, kind).case()
    assert case.error(case.solve()) <= case.tol


@pytest.mark.parametrize("dim", [1, 2])
def test_the_reference_tells_if_the_forcing_is_dropped(dim):
    case = RandomProblem.draw(1, dim, "smooth").case()
    error, problem = case.error, case.problem
    assert error(ag.solve(problem, tol=1e-6)) <= 1e-6
    assert error(ag.solve(replace(problem, forcing=None), tol=1e-6)) > 1e-3


def test_a_patch_is_found_in_steps_that_refine_the_mesh_for_other_reasons():
    case = RandomProblem.draw(4, 1, "late patch").case()
    assert case.error(case.solve()) <= case.tol
