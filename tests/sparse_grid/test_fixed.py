"""The solver in one dimension with a grid and a scheme of the user's choice."""

from dataclasses import replace

import numpy as np
import pytest
from convergence import order
from hard_problems import AT, absorbed, known, ruin, singular_mode, uniform_steps
from references import bump, mode, nonlinear, step

import adaptgrid as ag


def skewed_mode(k=5.0, low=-0.1, high=0.2):
    characteristic = (np.exp(1j * k * high) - np.exp(1j * k * low)) / (1j * k * (high - low))
    return mode(ag.kernels.uniform(low, high, 3.0), characteristic, k)


def error_off_jumps(solution, problem, jumps):
    """Return the largest error at more than 1e-4 of the domain's width from a jump."""
    low, high = problem.domain
    near = (high - low) * np.geomspace(1.001e-4, 0.01, 30)
    x = np.append(np.linspace(low, high, 4001), np.add.outer(jumps, np.append(-near, near)))
    x = x[np.abs(np.subtract.outer(x, jumps)).min(axis=1, initial=np.inf) > 1e-4 * (high - low)]
    return np.abs(solution(x) - problem.exact(problem.t_end, x)).max()


CASES = {
    "skewed wave": (skewed_mode, []),
    "singular wave": (singular_mode, []),
    "bump": (bump, []),
    "step": (step, [AT]),
    "two steps": (lambda: uniform_steps(jumps=((1 / 3, 1.0), (0.71, -0.6))), [1 / 3, 0.71]),
    "nonlinear step": (lambda: nonlinear(step()), [AT]),
    "far domain": (lambda: step(-995.1, 0.1, 0.7, 0.02, (-1000.0, -993.0), 80.0), [-995.1]),
    "tiny domain": (lambda: step(1e-6 * AT, 0.0, 1e-7, 2e6, (0.0, 1e-6), 1e-6), [1e-6 * AT]),
    "known outside": (lambda: known(step()), [AT]),
    "absorbed": (absorbed, [AT]),
    "ruin": (ruin, []),
    "paper": (ag.examples.discontinuous, [0.5]),
}


@pytest.mark.parametrize("name", CASES)
def test_an_adaptive_grid_meets_the_exact_solution(name):
    make, jumps = CASES[name]
    problem = make()
    solution = ag.solve(problem, grid=ag.Adaptive(1e-6), scheme=ag.Theta(256))
    assert error_off_jumps(solution, problem, jumps) <= 1e-4


def test_the_papers_third_example_takes_33_points():
    grid = ag.Adaptive(5e-3, order=1, max_level=13)
    solution = ag.solve(ag.examples.discontinuous(), grid=grid, scheme=ag.Theta(512))
    assert solution.stats.points <= 33
    assert solution.error() <= 9.745e-4


@pytest.mark.parametrize(("theta", "expected"), [(0, 1), (0.5, 2), (1, 1)])
def test_the_order_in_time_across_a_jump(theta, expected):
    problem, counts = ag.examples.discontinuous(), [8, 16, 32]
    solutions = (
        ag.solve(problem, grid=ag.Adaptive(1e-6), scheme=ag.Theta(n, theta)) for n in counts
    )
    errors = [error_off_jumps(solution, problem, [0.5]) for solution in solutions]
    assert order(counts, errors) == pytest.approx(expected, abs=0.1)


GRIDS = {
    "uniform": lambda level, p: ag.Uniform(2**level + 1, p),
    "uneven": lambda level, p: ag.Tensor(np.expm1(np.linspace(0, np.log(2), 2**level + 1)), p),
    "hierarchical": lambda level, p: ag.Adaptive(1e-9, p, min_level=level, max_level=level),
}


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("name", GRIDS)
def test_the_order_in_space_is_one_above_the_degree(name, p):
    problem, levels = bump(), np.array([5, 6, 7])
    grids = (GRIDS[name](level, p) for level in levels)
    errors = [ag.solve(problem, grid=grid, scheme=ag.Theta(2)).error() for grid in grids]
    assert order(2**levels, errors) == pytest.approx(p + 1, abs=0.2)


@pytest.mark.parametrize("p", [1, 3])
def test_more_steps_help_a_jump_that_grows_from_nothing(p):
    problem, grid = ag.examples.discontinuous(), ag.Adaptive(1e-3, p)
    errors = [ag.solve(problem, grid=grid, scheme=ag.Theta(n)).error() for n in (2, 32, 512)]
    assert errors[2] < errors[1] < errors[0]


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("name", ["step", "bump", "ruin"])
def test_regridding_does_not_pile_up_error(name, p):
    # Steps are exact here, so the errors are those of the last grid, give or take a node.
    problem, grid = CASES[name][0](), ag.Adaptive(1e-3, p)
    few, many = (ag.solve(problem, grid=grid, scheme=ag.Theta(n)).error() for n in (16, 256))
    assert many <= 1.02 * few


def test_the_grid_gathers_at_a_jump_and_thins_out_once_it_has_faded():
    problem = step(rate=20.0, t_end=1.0)
    solution = ag.solve(problem, grid=ag.Adaptive(1e-3, 1), scheme=ag.Theta(20), save_at=[0.05])
    early = solution.at(0.05)
    assert abs(early.points[early.levels.argmax()] - AT) < 1e-8
    assert solution.levels.max() < 8
    assert solution.error(norm="max") < 3e-3


@pytest.mark.parametrize("choice", [{"grid": ag.Uniform(65, 7)}, {"scheme": ag.Multistep(8, 4)}])
def test_the_part_that_is_left_open_is_chosen_well(choice):
    assert ag.solve(nonlinear(bump(width=0.2)), **choice).error(norm="max") < 1e-6


def test_the_solver_does_not_read_the_exact_solution():
    ag.solve(replace(step(), exact=lambda t, x: 1 / 0), grid=ag.Adaptive(1e-2), scheme=ag.Theta(2))
