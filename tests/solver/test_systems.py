from dataclasses import replace

import numpy as np
import pytest
from convergence import nodal_error, order
from hard_problems import known, rotating
from references import bump, step
from scipy import integrate, linalg

import adaptgrid as ag

SCHEMES = {
    1: lambda n: ag.Theta(n, theta=1),
    2: ag.Theta,
    3: lambda n: ag.Multistep(n, 3),
}


@pytest.mark.parametrize("p", SCHEMES)
@pytest.mark.parametrize("dim", [1, 2])
def test_the_order_in_time(dim, p):
    problem, counts = rotating(bump(width=0.3, dim=dim)), [12, 24]
    solutions = (ag.solve(problem, grid=ag.Uniform(13, 5), scheme=SCHEMES[p](n)) for n in counts)
    errors = [nodal_error(solution, problem) for solution in solutions]
    assert order(counts, errors) == pytest.approx(p, abs=0.3)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_order_in_space(dim, p):
    problem, cells = known(rotating(bump(width=0.2, dim=dim, t_end=0.1), speed=1.0)), [12, 24]
    x = np.random.default_rng(0).random((2000, dim)).squeeze()
    solutions = (ag.solve(problem, grid=ag.Uniform(n + 1, p), scheme=ag.Theta(16)) for n in cells)
    errors = [np.abs(solution(x) - problem.exact(0.1, x)).mean() for solution in solutions]
    assert order(cells, errors) == pytest.approx(p + 1, abs=0.3)


@pytest.mark.parametrize("dim", [1, 2])
def test_an_adaptive_grid_solves_a_system(dim):
    problem = rotating(step() if dim == 1 else bump(width=0.3, dim=2), speed=1.0)
    solution = ag.solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(8))
    assert solution.values.shape == (len(solution.points), 2)
    assert solution.error(norm="l1") < 1e-3


def test_the_grid_follows_a_jump_in_any_component():
    unit = step()
    problem = replace(
        unit,
        initial=lambda x: np.column_stack([np.ones_like(x), 0 * x, unit.initial(x)]),
        exact=lambda t, x: np.column_stack([np.ones_like(x), 0 * x, unit.exact(t, x)]),
    )
    assert ag.solve(problem, grid=ag.Adaptive(1e-5), scheme=ag.Theta(2)).error(norm="l1") < 1e-5


def test_a_stiff_linear_reaction_is_a_matrix_exponential():
    rates = np.array([[-1e4, 1.0, 0.0], [1e4, -3.0, 0.5], [0.0, 2.0, -0.5]])
    free = bump(width=0.25)

    def exact(t, x):
        return np.outer(free.exact(t, x), linalg.expm(t * rates)[:, 0])

    problem = replace(
        free, initial=lambda x: exact(0.0, x), forcing=lambda t, x, u: u @ rates.T, exact=exact
    )
    solution = ag.solve(problem, grid=ag.Uniform(33, 7), scheme=ag.Multistep(32, 4))
    assert solution.error(norm="max") < 1e-5


def test_predators_and_prey_that_are_even_in_space_follow_their_ode():
    def rates(prey, predators):
        return [prey * (1 - predators), predators * (prey - 1) / 2]

    problem = ag.Problem(
        kernel=ag.kernels.gaussian(0.1, 1.0, dim=2),
        initial=lambda x: np.tile([2.0, 0.5], (len(x), 1)),
        forcing=lambda t, x, u: np.column_stack(rates(*u.T)),
        domain=[(0, 1), (0, 2)],
        t_end=2.0,
    )
    solution = ag.solve(problem, grid=ag.Uniform(3, 1), scheme=ag.Multistep(64, 5))
    ode = integrate.solve_ivp(lambda t, u: rates(*u), (0, 2), [2, 0.5], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(solution([0.3, 1.7]), ode.y[:, -1], atol=1e-5)


def test_a_volume_constraint_takes_one_number_per_component():
    single = replace(step(), exact=None)
    pair = replace(single, initial=lambda x: np.column_stack([single.initial(x)] * 2))
    both, first, second = (
        ag.solve(
            replace(problem, exterior=ag.VolumeConstraint(outside)),
            grid=ag.Uniform(17),
            scheme=ag.Theta(2),
        ).values
        for problem, outside in ((pair, (1, -2)), (single, 1), (single, -2))
    )
    np.testing.assert_allclose(both, np.column_stack([first, second]), atol=1e-13)
