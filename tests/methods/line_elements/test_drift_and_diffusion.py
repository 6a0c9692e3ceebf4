"""Drift, diffusion, `jump_size`, `Gradient` and `JumpIntegral` on a line, under `tol`."""

import warnings
from dataclasses import replace
from functools import partial

import drifting_problems as problems
import numpy as np
import pytest

import adaptgrid as ag

slow = partial(pytest.param, marks=pytest.mark.slow)


def error(problem, solution, t=None):
    t = problem.t_end if t is None else t
    low, high = problem.domain
    x = low + (high - low) * np.append(np.random.default_rng(0).random(500), [1e-9, 1 - 1e-9])
    return np.abs(solution(x, t) - problem.exact(t, x)).max()


def many_jumps():
    return problems.merton(800, -0.001, 0.01)


def thin_layer():
    return problems.step(diffusion=1e-6, rate=0)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "build",
    [
        problems.merton,
        problems.kou,
        problems.merton_in_the_price,
        many_jumps,
        problems.linear_drift,
        problems.cole_hopf,
        problems.burgers,
        problems.step,
        problems.habitat,
        problems.two_phases,
    ],
)
def test_the_tolerance_is_met(build, tol):
    problem = build()
    assert error(problem, ag.solve(problem, tol=tol)) <= tol


@pytest.mark.parametrize(
    "build",
    [
        problems.merton_compensated,
        problems.every_term,
        problems.cooling,
        problems.square_wave,
        problems.vanishing_diffusion,
        problems.genetic_drift,
        slow(problems.moving_source),
        problems.squeezed_block,
        problems.block_that_leaves,
        problems.block_on_a_ring,
        problems.ageing,
        problems.pulse_at_the_inlet,
        problems.through_a_sink,
        problems.two_phases_without_diffusion,
        thin_layer,
        slow(problems.burgers_from_a_step),
        slow(problems.nonlocal_competition),
        slow(problems.heated_by_its_total),
        slow(problems.known_outside),
        slow(problems.seasonal),
        slow(problems.block_that_turns),
    ],
)
def test_other_data_and_exteriors(build):
    problem = build()
    solution = ag.solve(problem, tol=1e-5, save_at=[0.6 * problem.t_end])
    assert max(error(problem, solution, t) for t in solution.times) <= 1e-5


@pytest.mark.parametrize(
    ("build", "prices"),
    [
        (problems.merton, [9.285418074, 3.149025739, 1.401185883]),
        slow(problems.kou, [0.672677332, 3.973478850, 11.794582990]),
    ],
)
def test_option_prices_to_nine_decimals(build, prices):
    solution = ag.solve(build(), tol=1e-8)
    assert solution(np.log([0.9, 1.0, 1.1])) == pytest.approx(prices, abs=1e-8)


def test_a_carried_step_stays_sharp():
    solution, front = ag.solve(problems.step(), tol=1e-8), problems.AT - 0.4 * 0.5
    assert solution(front - 1e-10) - solution(front + 1e-10) == pytest.approx(np.exp(-1), abs=1e-8)


def test_diffusion_does_not_limit_the_step():
    problem = replace(problems.habitat(), diffusion=1e4)
    assert ag.solve(problem, tol=1e-6).stats.steps < 40


def test_the_probability_of_ruin():
    problem = problems.ruin()
    assert error(problem, ag.solve(problem, tol=1e-8)) <= 1e-8


@pytest.mark.parametrize(
    ("drift", "diffusion"), [(0.1, None), slow(-0.6, None), slow(0.0, 0.005), slow(0.1, 0.001)]
)
def test_a_habitat_that_moves_is_one_at_rest_under_a_further_drift(drift, diffusion):
    pair = problems.shifting_habitat(0.3, drift, diffusion)
    moving, at_rest = (ag.solve(problem, tol=1e-6) for problem in pair)
    x = np.linspace(0.001, 0.999, 500)
    assert np.abs(moving(x) - at_rest(x - 0.3)).max() <= 2e-6


@pytest.mark.slow
def test_a_thin_boundary_layer_stays_at_its_wall():
    terms = {"drift": -1.0, "diffusion": 1e-4, "exterior": ag.VolumeConstraint(0.0)}
    solution = ag.solve(
        ag.Problem(None, np.zeros_like, (0, 1), 2, lambda t, x, u: 1, **terms), tol=1e-6
    )
    x = 1 - np.geomspace(1e-7, 1, 200)
    assert np.abs(solution(x) - x + np.exp((x - 1) / 1e-4)).max() <= 1e-6
    assert solution.stats.steps < 80


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 24))])
def test_random_terms_meet_the_tolerance(seed):
    problem, tol = problems.random_terms(seed)
    assert error(problem, ag.solve(problem, tol=tol)) <= tol


@pytest.mark.parametrize("seed", [1, *map(slow, range(2, 16))])
def test_jumps_of_u_and_of_the_forcing_pass_each_other(seed):
    problem = problems.random_sink(seed)
    assert error(problem, ag.solve(problem, tol=1e-6)) <= 1e-6


@pytest.mark.slow
def test_a_penalty_keeps_an_american_put_above_its_payoff():
    european, x = problems.merton(), np.linspace(-0.2, 0.2, 101)

    def forcing(t, x, u):
        return european.forcing(t, x, u) + 1e3 * np.maximum(european.initial(x) - u, 0)

    u = ag.solve(replace(european, forcing=forcing, exact=None), tol=1e-4)(x)
    assert (u > european.exact(0.25, x)).all()
    # Deep in the money the penalty balances the interest on the strike.
    assert european.initial(x[0]) - u[0] == pytest.approx(0.05 * 100 / 1e3, abs=1e-4)


def inviscid_burgers(initial, t_end):
    forcing, inputs = lambda t, x, u, slope: -u * slope, [ag.Gradient()]
    return ag.Problem(None, initial, (-2, 2), t_end, forcing, inputs=inputs)


def test_before_a_shock_u_follows_its_characteristics():
    solution = ag.solve(inviscid_burgers(lambda x: -np.tanh(x), 0.8), tol=1e-6)
    feet = np.linspace(-2, 2, 201)
    assert np.abs(solution(feet - 0.8 * np.tanh(feet)) + np.tanh(feet)).max() <= 1e-6


@pytest.mark.parametrize("initial", [lambda x: x < 0.1, slow(lambda x: -np.tanh(x))])
def test_a_shock_is_never_passed_in_silence(initial):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ag.AccuracyWarning)
        with pytest.raises((ag.ConvergenceError, ag.AccuracyWarning), match=r"shock|steep"):
            ag.solve(inviscid_burgers(initial, 1.5), tol=1e-4)
