import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from references import bump, step

import adaptgrid as ag

WAYS = {
    "uniform": {"grid": ag.Uniform(17), "scheme": ag.Theta(4)},
    "adaptive": {"grid": ag.Adaptive(1e-3), "scheme": ag.Multistep(4, 2)},
    "automatic": {"tol": 1e-3},
}


@pytest.fixture(params=WAYS)
def solve(request):
    """Solve the step problem with some of its parts replaced."""
    return lambda **parts: ag.solve(replace(step(), **parts), **WAYS[request.param])


@pytest.mark.parametrize(
    ("density", "support", "message"),
    [
        (lambda e: 0.4 - e, (0, 1), "negative at e ="),
        (lambda e: np.sqrt(e), (-1, 1), "nan"),
        (lambda e: 1 / np.abs(e - 0.5), (-1, 1), "integrable"),
        (lambda e: 1.0, (0, np.inf), "integrable"),
        (lambda e: 1.0, (1, -1), "`support` is empty or reversed"),
    ],
)
def test_a_bad_kernel(density, support, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Kernel(density, support)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("domain", (1, 0), "empty or reversed"),
        ("domain", (1, 1), "empty or reversed"),
        ("domain", (0, np.inf), "finite ends"),
        ("domain", (0, 1, 2), r"\(low, high\)"),
        ("domain", (1e9, 1e9 + 1e-3), "too narrow"),
        ("domain", (0, 1e200), "larger units"),
        ("domain", [(0, 1), (0, 1)], r"shape \(1, 2\)"),
        ("kernel", ag.kernels.gaussian(0.1, 1.0, dim=3), r"shape \(3, 2\)"),
        ("kernel", np.exp, r"Kernel\(density, support\)"),
        ("kernel", [ag.kernels.gaussian(0.1, 1.0)], "PerComponent"),
        ("t_end", 0, "greater than 0"),
        ("t_end", np.nan, "finite"),
        ("initial", 1.0, r"function of \(x\)"),
        ("forcing", 0, r"function of \(t, x, u\)"),
        ("exact", 0, r"function of \(t, x\)"),
        ("exterior", ag.WholeSpace, r"WholeSpace\(\)"),
        ("features", [np.inf], "finite"),
    ],
)
def test_a_bad_part_of_a_problem(name, value, message):
    with pytest.raises(ag.InputError, match=f"`{name}`.*{message}"):
        replace(step(), **{name: value})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: ag.Theta(4, theta=1.01), "theta"),
        (lambda: ag.Theta(4, theta=-0.01), "theta"),
        (lambda: ag.Theta(4, theta=np.nan), "theta"),
        (lambda: ag.Theta(0), "steps"),
        (lambda: ag.Theta(0.01), "steps"),
        (lambda: ag.Theta([0, 0.3, 0.2]), "steps"),
        (lambda: ag.Theta(4, jumps=-1), "jumps"),
        (lambda: ag.Theta(4, forcing_jumps=1.5), "forcing_jumps"),
        (lambda: ag.Theta(4, quadrature=16), "quadrature"),
        (lambda: ag.Theta(4, quadrature=ag.quadrature.GaussLegendre), "quadrature"),
        (lambda: ag.Multistep(4, 7), "order"),
        (lambda: ag.Adaptive(0), "tol"),
        (lambda: ag.Adaptive(1e-3, order=4), "order"),
        (lambda: ag.Uniform(3, order=3), "points"),
        (lambda: ag.VolumeConstraint(np.nan), "f"),
        (lambda: ag.VolumeConstraint([]), "f"),
        (lambda: ag.KnownSolution(None), "f"),
        (lambda: ag.solve(step), "problem"),
    ],
)
def test_a_bad_setting(make, name):
    with pytest.raises(ag.InputError, match=f"`{name}`"):
        make()


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"tol": 0}, "tol"),
        ({"tol": -1e-3}, "tol"),
        ({"tol": "1e-3"}, "tol"),
        ({"grid": 65}, "grid"),
        ({"grid": ag.Uniform([5, 5])}, "points"),
        ({"grid": ag.Tensor(np.linspace(0, 0.5, 9))}, "axes"),
        ({"scheme": ag.Theta}, "scheme"),
        ({"scheme": ag.Theta([0, 0.4])}, "steps"),
        ({"save_at": [0.6]}, "save_at"),
        ({"save_at": [np.nan]}, "save_at"),
        ({"executor": 2}, "executor"),
    ],
)
def test_a_bad_argument_of_solve(arguments, name):
    with pytest.raises(ag.InputError, match=f"`{name}`"):
        ag.solve(step(), **arguments)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("initial", np.sqrt, "returned nan at x = -.*outside `domain`"),
        ("initial", lambda x: np.ones(3), r"returned shape \(3,\)"),
        ("forcing", lambda t, x, u: np.nan, "returned nan at t = "),
        ("forcing", lambda t, x, u: np.nan if t > 0.3 else 0, "returned nan at t = 0.[345]"),
        ("forcing", lambda t, x, u: u[:, None], "returned shape"),
        ("forcing", lambda x, u: u, r"forcing\(t, x, u\)"),
        ("forcing", lambda t, x, u: u.mean() - u, "depends on the other points"),
        ("exterior", ag.KnownSolution(lambda t, x: np.log(x)), "returned (nan|-inf)"),
        ("exterior", ag.VolumeConstraint([1, 2]), r"returned shape \(2,\)"),
    ],
)
def test_a_bad_callback(solve, name, value, message):
    with pytest.raises(ag.InputError, match=f"`{name}`.*{message}"):
        solve(**{name: value})


def test_callbacks_for_single_numbers_give_the_same_result(solve):
    arrays = solve(forcing=lambda t, x, u: -np.sin(u))
    numbers = solve(
        initial=lambda x: 1 if x < 1 / math.pi else 0, forcing=lambda t, x, u: -math.sin(u)
    )
    assert numbers.error(arrays, "l1") < 1e-10


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (lambda x: x[0] * x[1], r"coordinate k is x\[:, k\]"),
        (lambda x: x.T, "column_stack"),
        (lambda x: np.linalg.norm(x - 0.5) < 0.3, "axis=1"),
        (lambda x: np.linalg.norm(x - [0.8, 0.2]) < 0.1, "axis=1"),
    ],
)
def test_a_callback_that_misreads_points_in_the_plane(initial, message):
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(bump(dim=2), initial=initial), **WAYS["uniform"])


@pytest.mark.parametrize("scheme", [ag.Theta(100), ag.Multistep(100, 3), None], ids=repr)
def test_blow_up_gives_its_time_and_the_solution_so_far(scheme):
    problem = replace(step(), initial=lambda x: 1, forcing=lambda t, x, u: u**2, t_end=2.0)
    with pytest.raises(ag.ConvergenceError, match=r"at t = .*, x = ") as caught:
        ag.solve(problem, grid=ag.Uniform(5), scheme=scheme, save_at=[0.5])
    error = caught.value
    assert error.time == pytest.approx(1, abs=0.05)
    assert 0.9 < error.solution.times[-1] <= error.time
    assert error.solution(0.3, 0.5) == pytest.approx(2, abs=2e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_failed_implicit_step_gives_its_place(dim):
    problem = replace(bump(0.05, 0.75, sigma=0.01, dim=dim), forcing=lambda t, x, u: 5 * u**2)
    with pytest.raises(ag.ConvergenceError) as caught:
        ag.solve(problem, grid=ag.Uniform(17), scheme=ag.Theta(4, theta=1))
    assert (caught.value.time, caught.value.solution.times.tolist()) == (0.125, [0])
    assert np.shape(caught.value.place) == ((), (2,))[dim - 1]
    np.testing.assert_allclose(caught.value.place, 0.75, atol=0.07)


def test_a_spent_budget_of_points_warns():
    with pytest.warns(ag.AccuracyWarning, match="max_points"):
        solution = ag.solve(step(), grid=ag.Adaptive(1e-8, max_points=40), scheme=ag.Theta(2))
    assert solution.stats.points <= 40


@pytest.mark.parametrize(
    "request_",
    [
        lambda: ag.Theta(10**9),
        lambda: ag.Theta(range(10**9)),
        lambda: ag.Uniform(10**9),
        lambda: ag.Adaptive(1e-3, max_points=10**10),
        lambda: ag.solve(bump(dim=3), grid=ag.Uniform(1000), scheme=ag.Theta(1)),
        lambda: ag.solve(bump(dim=6), grid=ag.Uniform(15), scheme=ag.Theta(1)),
        lambda: ag.solve(bump(dim=4), grid=ag.Tensor([np.linspace(0, 1, 99)] * 4)),
        lambda: ag.solve(bump(dim=6), grid=ag.Adaptive(1e-3, min_level=20), scheme=ag.Theta(1)),
        lambda: ag.solve(step(rate=1e12)),
        lambda: ag.solve(step(), save_at=np.linspace(0, 0.5, 200_000)),
    ],
)
def test_a_request_past_a_limit_is_refused_before_memory_is_taken(request_):
    def refused():
        with pytest.raises(ag.InputError, match=r"limit|,000"):
            request_()

    refused()  # Imports take memory too.
    tracemalloc.start()
    try:
        refused()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_level_set_is_not_taken_for_a_region():
    exterior = ag.NoFlux(lambda x: 0.1 - (x**2).sum(axis=1))
    problem = ag.Problem(None, lambda x: 1.0, [(0, 1)] * 2, 1.0, exterior=exterior)
    with pytest.raises(ag.InputError, match="true or false"):
        ag.solve(problem)
