from dataclasses import replace

import numpy as np
import pytest
from convergence import nodal_error, order
from references import bump, step

import adaptgrid as ag
from experiments.cases.trials import Trial, stiff

FINE, COARSE = ag.Uniform(49, order=7), ag.Uniform(4)
ORDERS = [1, 2, 3, 4, 5, 6]


def errors(problem, steps, p):
    solutions = (ag.solve(problem, grid=FINE, scheme=ag.Multistep(n, p)) for n in steps)
    return [nodal_error(solution, problem) for solution in solutions]


@pytest.mark.parametrize("p", ORDERS)
@pytest.mark.parametrize("graded", [False, True])
def test_the_order_with_the_start_included(flat, p, graded):
    problem, counts, found = flat(lambda t, x, u: u * (1 - u), 0.2, t_end=2.0), [32, 64], []
    for n in counts:
        steps = 2 * np.expm1(np.linspace(0, 0.5, n + 1)) / np.expm1(0.5) if graded else n
        # The error changes sign on the way, so one time alone can show any order.
        times = np.linspace(0.25, 2, 8)
        solution = ag.solve(problem, grid=COARSE, scheme=ag.Multistep(steps, p), save_at=times)
        found.append(max(abs(solution(0.5, t) - 1 / (1 + 4 * np.exp(-t))) for t in times))
    assert order(counts, found) == pytest.approx(p, abs=0.35)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5])
def test_jumps_do_not_lower_the_order(growing, p):
    counts = [32, 64]
    assert order(counts, errors(growing, counts, p)) == pytest.approx(p, abs=0.35)


@pytest.mark.parametrize("exterior", [ag.KnownSolution, ag.VolumeConstraint])
def test_the_order_with_values_given_outside(growing, exterior):
    problem, counts = replace(growing, exterior=exterior(growing.exact)), [32, 64]
    assert order(counts, errors(problem, counts, 4)) == pytest.approx(4, abs=0.35)


@pytest.mark.parametrize("p", [3, 4, 6])
@pytest.mark.parametrize(
    "times",
    [
        np.append(0, np.geomspace(1e-9, 1, 50)),
        np.append(0, np.cumsum([0.002, 0.098] * 10)),
        np.append(np.linspace(0, 1e-6, 8), np.linspace(0.1, 1, 10)),
    ],
    ids=["geometric", "alternating", "two scales"],
)
def test_abrupt_steps_do_no_worse_than_even_ones_of_their_longest_length(flat, times, p):
    problem = flat(lambda t, x, u: u * (1 - u), 0.2)
    uneven, even = (
        abs(ag.solve(problem, grid=COARSE, scheme=ag.Multistep(steps, p))(0.5) - 1 / (1 + 4 / np.e))
        for steps in (times, int(1 / np.diff(times).max()))
    )
    assert uneven < 2 * even


@pytest.mark.parametrize("p", ORDERS)
def test_stiff_forcing_is_damped(flat, p):
    problem = flat(lambda t, x, u: -1e6 * (u**3 + u - np.cos(t) ** 3 - np.cos(t)) - np.sin(t), 3.0)
    solution = ag.solve(problem, grid=COARSE, scheme=ag.Multistep(16, p))
    assert abs(solution(0.5) - np.cos(1)) < 1e-7


def test_stiff_forcing_across_a_jump_on_an_adaptive_grid():
    problem = stiff(Trial(step(), (1 / np.pi,)), 1e6).problem
    solution = ag.solve(problem, grid=ag.Adaptive(1e-5), scheme=ag.Multistep(8, 4))
    assert solution.error(norm="l1") < 1e-5


@pytest.mark.parametrize("p", [2, 5])
def test_steps_are_exact_without_forcing(p):
    assert max(errors(bump(width=0.25), [1, 7], p)) < 1e-9


def test_a_time_between_steps_is_as_accurate_and_changes_nothing(growing):
    scheme, times = ag.Multistep(32, 4), [0.01, 0.5 + 1e-9, 0.777]
    plain, saved = (ag.solve(growing, grid=FINE, scheme=scheme, save_at=t) for t in (None, times))
    assert (plain.values == saved.values).all()
    assert max(saved.at(t).error(norm="max") for t in times) < 1e-4
