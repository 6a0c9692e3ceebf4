"""Each application against theory that owes nothing to the solver, also away from its defaults."""

import inspect
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import integrate

import adaptgrid as ag
from experiments.truths import theory


@cache
def invaded(t_end, **model):
    return ag.solve(ag.examples.invasion(t_end=t_end, **model), tol=1e-3, save_at=[t_end - 1])


@pytest.mark.parametrize(
    ("t_end", "model"), [(15.0, {}), (3.0, {"growth": 2.0, "sigma": 0.1, "rate": 0.7})]
)
def test_the_invasion_agrees_with_the_method_of_lines(t_end, model):
    solution, (x, truth) = invaded(t_end, **model), theory.invasion(t_end, **model)
    low, high = solution.domain
    inside = (low < x) & (x < high)
    assert np.abs(solution(x[inside]) - truth[inside]).max() <= 1e-3
    assert solution(low) > 0.99
    assert solution(high) < 0.01


def test_the_front_moves_at_the_predicted_speed():
    assert theory.front_speed(np.inf) == pytest.approx(np.sqrt(np.e))  # The least of exp(s²/2)/s.
    solution = invaded(15.0)
    x = np.linspace(*solution.domain, 4001)
    before, after = (np.interp(-0.5, -solution(x, t), x) for t in (14.0, 15.0))
    # The formula leaves out terms of the order t^-1.5. Bramson's delay itself is 0.1 here.
    assert after - before == pytest.approx(theory.front_speed(14.5), abs=14.5**-1.5)


@pytest.mark.parametrize(
    "model", [{}, {"downstream": 0.3, "upstream": 1.0, "rate": 4.0, "decay": 0.0}]
)
def test_the_plume_agrees_with_its_fourier_integral(model):
    problem = ag.examples.plume(**model)
    solution, x = ag.solve(problem, tol=1e-6, save_at=[1.0]), np.linspace(*problem.domain, 301)
    for t in solution.times:
        assert np.abs(solution(x, t) - theory.plume(t, x, **model)).max() <= 1e-6


def test_the_plume_stays_in_its_domain_and_drifts_downstream():
    problem = ag.examples.plume(downstream=1.5, upstream=0.5, rate=2.0, decay=0.1, t_end=3.0)
    x = np.linspace(*problem.domain, 2001)
    u = ag.solve(problem, tol=1e-6)(x)
    mass = integrate.simpson(u, x=x)
    assert mass == pytest.approx(np.exp(-0.1 * 3.0), rel=2e-3)
    assert integrate.simpson(x * u, x=x) / mass == pytest.approx(2.0 * 3.0 * (1.5 - 0.5), rel=1e-2)


@pytest.mark.parametrize(
    "model",
    [{}, {"shape": 1.0, "mean": 2500.0}, {"shape": 0.5}, {"rate": 200.0}, {"shape": 400.0}],
    ids=["default", "exponential", "singular density", "many claims", "nearly equal sizes"],
)
def test_the_claims_agree_with_a_mixture_of_gamma_distributions(model):
    problem = ag.examples.claims(**model)
    solution, x = ag.solve(problem, tol=1e-6), np.linspace(*problem.domain, 400)
    assert np.abs(solution(x) - theory.claims(1.0, x, **model)).max() <= 1e-6
    assert solution(x[-1]) > 0.99


def test_the_claims_jump_by_the_chance_of_no_claim():
    solution = ag.solve(ag.examples.claims(rate=1.5), tol=1e-8)
    np.testing.assert_allclose(solution.discontinuities, [0.0], atol=1e-12)
    assert solution.jump(-1e-8, 2e-8) == pytest.approx(np.exp(-1.5), abs=2e-8)


@pytest.mark.parametrize("model", [{}, {"on_native": 0.4, "on_invader": 0.7, "sigma": 0.8}])
def test_the_competition_agrees_with_a_fourier_method(model):
    problem = ag.examples.competition(t_end=2.0, **model)
    solution = ag.solve(problem, grid=ag.Uniform(97), scheme=ag.Theta(12))
    axis, truth = theory.competition(problem, **model)
    plane = np.stack(np.meshgrid(axis, axis), axis=-1)
    assert np.abs(solution(plane) - truth).max() <= 1e-3


@pytest.mark.parametrize("name", ag.examples.__all__)
def test_an_example_survives_the_standard_pickle(name):
    problem = getattr(ag.examples, name)()
    copy, x = pickle.loads(pickle.dumps(problem)), np.linspace(-1, 1, 6)
    x = x if np.ndim(problem.domain) == 1 else x.reshape(-1, 2)
    np.testing.assert_array_equal(copy.initial(x), problem.initial(x))
    if problem.kernel is not None:
        np.testing.assert_array_equal(copy.kernel(x), problem.kernel(x))


# These may be negative, or are no numbers.
ANY_VALUE = {"table", "interest", "velocity", "decline"}


@pytest.mark.parametrize("value", [-1.0, np.nan, None])
@pytest.mark.parametrize("name", ag.examples.__all__)
def test_a_bad_parameter_is_named(name, value):
    example = getattr(ag.examples, name)
    for parameter in inspect.signature(example).parameters.keys() - ANY_VALUE:
        with pytest.raises(ag.InputError, match=f"`{parameter}`"):
            example(**{parameter: value})
