"""The paper's method with drift, diffusion, `jump_size`, Z and Γ, on given grids and steps."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import combinations
import diffusing_problems
import drifting_problems
import numpy as np
import pytest
from convergence import order
from own_schemes import Heun

import adaptgrid as ag
from experiments.cases.general_problems import Wave

LINE, PLANE = Wave(1), Wave(2)
EXTERIORS = [ag.WholeSpace(), ag.Periodic(), ag.KnownSolution(LINE.u), ag.VolumeConstraint(LINE.u)]


def orders(wave, exterior, grid, scheme, counts):
    """Return the orders of u and of Z."""
    problem = wave.problem(exterior)
    errors = [wave.errors(ag.solve(problem, grid=grid, scheme=scheme(n))) for n in counts]
    return order(counts, np.array(errors))


def name(thing):
    return type(thing).__name__


def test_u_and_z_have_order_two_on_the_adaptive_grid():
    found = orders(LINE, ag.Periodic(), ag.Adaptive(1e-5), ag.Theta, [4, 8, 16])
    assert found == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("exterior", EXTERIORS, ids=name)
def test_u_and_z_have_order_two_under_each_exterior(exterior):
    assert min(orders(LINE, exterior, ag.Uniform(33, 5), ag.Theta, [4, 8])) > 1.8


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [(partial(ag.Theta, theta=1), 1), (partial(ag.Multistep, order=2), 2), (Heun, 2)],
    ids=["implicit Euler", "multistep", "a user's"],
)
def test_other_schemes_keep_their_orders(scheme, expected):
    found = orders(LINE, ag.Periodic(), ag.Uniform(33, 5), scheme, [12, 24])
    assert found == pytest.approx([expected] * 2, abs=0.2)


def test_a_users_scheme_takes_boundary_values():
    found = orders(LINE, ag.VolumeConstraint(LINE.u), ag.Uniform(33, 5), Heun, [8, 16])
    assert found[0] == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_u_and_z_have_order_two_in_the_plane():
    found = orders(PLANE, ag.Periodic(), ag.Adaptive(1e-4), ag.Theta, [3, 6])
    assert found == pytest.approx([2, 2], abs=0.25)


@pytest.mark.parametrize("part", ["drift", "diffusion", "jump_size", "Z", "Γ"])
def test_the_manufactured_problem_needs_each_term(part):
    def without(t, x, u, gradient, gamma):
        return LINE.forcing(t, x, u, gradient * (part != "Z"), gamma * (part != "Γ"))

    change = {"forcing": without} if part in "ZΓ" else {part: None}
    problem = replace(LINE.problem(ag.Periodic()), **change)
    assert LINE.errors(ag.solve(problem, grid=ag.Uniform(17, 5), scheme=ag.Theta(6)))[0] > 0.02


@pytest.mark.parametrize("problem", ["merton", "cooling", "square_wave", "known_outside"])
def test_constant_coefficients_take_kinks_and_jumps_in_long_steps(problem):
    problem = getattr(drifting_problems, problem)()
    solution = ag.solve(problem, grid=ag.Adaptive(1e-4), scheme=ag.Theta(4))
    assert solution.error(norm="max") < 2e-4


@pytest.mark.parametrize(
    ("problem", "bound"),
    [(diffusing_problems.reflected, 3e-3), (diffusing_problems.manufactured, 3e-3)],
)
def test_walls_in_the_plane(problem, bound):
    solution = ag.solve(problem(), grid=ag.Uniform(17, 3), scheme=ag.Theta(16))
    assert solution.error(norm="l1") < bound


def test_many_short_steps_are_stable():
    problem = replace(drifting_problems.linear_drift(), t_end=2.0)
    assert ag.solve(problem, grid=ag.Uniform(33, 5), scheme=ag.Theta(300)).error() < 1e-4


def test_an_executor_changes_nothing():
    solve = partial(ag.solve, PLANE.problem(ag.Periodic()), grid=ag.Uniform(9), scheme=ag.Theta(2))
    with ThreadPoolExecutor(2) as executor:
        assert solve(executor=executor).values == pytest.approx(solve().values, abs=1e-12)


def test_jumps_cannot_be_counted_beside_a_diffusion():
    with pytest.raises(ag.InputError, match="Leave them out"):
        ag.solve(drifting_problems.merton(), grid=ag.Uniform(9), scheme=ag.Theta(2, jumps=2))


@pytest.mark.parametrize(("dim", "grid"), [(2, ag.Adaptive(1e-2)), (3, ag.Uniform(5)), (4, None)])
def test_an_infinite_rate_is_refused_with_a_remedy(dim, grid):
    problem = combinations.problem("Jumps of infinite rate", "whole", dim)
    with pytest.raises(ag.InputError, match=r"infinite rate.*(`tol` alone|shortest jumps)"):
        ag.solve(problem, grid=grid)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("exterior", ["no flux", "constraint"])
@pytest.mark.parametrize("term", ["`jump_size`", "`JumpIntegral`"])
def test_sampled_jumps_are_cut_at_the_walls(term, exterior, dim):
    """Both terms amount to Gaussian jumps, which the plain operator integrates exactly."""
    problem = combinations.problem(term, exterior, dim)
    if term == "`jump_size`":
        plain = replace(problem, jump_size=None, kernel=ag.kernels.gaussian(0.15, 2.0, dim=dim))
    else:
        narrowing = 1.02**-0.5
        further = ag.kernels.gaussian(0.1 * narrowing, 2 * narrowing**dim, dim=dim)
        plain = replace(problem, forcing=None, inputs=(), kernel=problem.kernel + further)
    solve = partial(ag.solve, grid=ag.Uniform(13, 6), scheme=ag.Theta(6))
    assert solve(problem).values == pytest.approx(solve(plain).values, abs=3e-5)
