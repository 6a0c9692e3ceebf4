"""Non-integrable kernels under VolumeConstraint() in the plane, against closed forms."""

import numpy as np
import pytest
from radial_waves import errors

import adaptgrid as ag
from adaptgrid.kernels import fractional
from experiments import fractional_disc
from experiments.fractional_disc import PYNUCLEUS_ERRORS, PYNUCLEUS_UNKNOWNS

BOX, SLOW = [(-1, 1)] * 2, pytest.mark.slow


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_the_disc_has_a_tenth_of_the_error_of_linear_elements(s):
    solution = ag.solve(fractional_disc.problem(s), tol=3e-4)
    mean, l2 = fractional_disc.errors(s, solution)
    assert mean <= 3e-4
    assert l2 <= PYNUCLEUS_ERRORS[s] / 10
    assert len(solution.points) <= PYNUCLEUS_UNKNOWNS


@SLOW
@pytest.mark.parametrize(("s", "rate"), [(0.25, 1.3437291115), (0.75, 3.2759375359)])
def test_the_slowest_decay_on_the_disc(s, rate):
    """The rates are those of the Rayleigh–Ritz method with weighted Jacobi polynomials."""
    exterior, t = ag.VolumeConstraint(0.0, region=fractional_disc.disc), 16 / rate**1.5
    problem = ag.Problem(
        fractional(s, 2), lambda x: 1.0, BOX, t + 1, lambda t, x, u: rate * u, exterior=exterior
    )
    solution, x = ag.solve(problem, tol=1e-4, save_at=[t]), np.array([[0.3, 0.2]])
    assert solution(x) == pytest.approx(solution(x, t), rel=5e-4)


def cauchy(t, x):
    return (0.5 + t) / ((0.5 + t) ** 2 + (x**2).sum(axis=1)) ** 1.5 / 4


@pytest.mark.parametrize("kind", [ag.VolumeConstraint, pytest.param(ag.KnownSolution, marks=SLOW)])
def test_exterior_values_that_change_in_time(kind):
    exterior = kind(cauchy)
    problem = ag.Problem(fractional(0.5, 2), lambda x: cauchy(0, x), BOX, 0.5, exterior=exterior)
    assert errors(ag.solve(problem, tol=1e-3), lambda x: cauchy(0.5, x)).mean() <= 1e-3


def test_a_saved_run_evaluates_alike(tmp_path):
    solution = ag.solve(fractional_disc.problem(0.5), tol=1e-2)
    solution.save(tmp_path / "run.npz")
    assert not errors(ag.load(tmp_path / "run.npz"), solution).any()
