"""`like=`: one run on the meshes and steps of an earlier solve, smooth in the parameters."""

import gc
import pickle
import weakref

import numpy as np
import pytest
from scipy.special import erfc

import adaptgrid as ag
from adaptgrid.solver import runner
from adaptgrid.solver.precedent import PRECEDENTS
from experiments.cases import mobile_immobile

X = np.linspace(0, 1, 101)


def wave(d, dim=1, t_end=1.0, speed=0.0, k=3):
    """A wave along the first axis that diffuses, jumps and decays, all in proportion to d."""

    def first(x):
        return x if dim == 1 else x[:, 0]

    rate = d * (0.1 * k**2 + 1 - 2 * np.expm1(-((0.1 * k) ** 2) / 2))
    return ag.Problem(
        ag.kernels.gaussian(0.1, 2 * d, dim=dim),
        lambda x: np.cos(k * first(x)),
        [(0, 1)] * dim,
        t_end,
        lambda t, x, u: -d * u,
        exact=lambda t, x: np.exp(-rate * t) * np.cos(k * (first(x) + speed * t)),
        diffusion=0.1 * d,
        drift=speed or None,
    )


def front(d, at=0.4, speed=0.1):
    def exact(t, x):
        return erfc((at - x - speed * t) / np.sqrt(4 * d * t)) / 2

    return ag.Problem(None, lambda x: x > at, (0, 1), 1, exact=exact, diffusion=d, drift=speed)


def logistic(r):
    return ag.Problem(
        ag.kernels.laplace(0.1, 1.0),
        lambda x: 0.1 + 0 * x,
        (0, 1),
        4,
        lambda t, x, u: r * u * (1 - u),
        ag.NoFlux(),
        lambda t, x: 1 / (1 + 9 * np.exp(-r * t)) + 0 * x,
    )


def jumping_wave(rate):
    decay = rate * np.expm1(-0.045)
    return ag.Problem(
        ag.kernels.gaussian(0.1, rate, dim=2),
        lambda x: np.cos(3 * x[:, 0]),
        [(0, 1)] * 2,
        1,
        exact=lambda t, x: np.exp(decay * t) * np.cos(3 * x[:, 0]),
    )


def exit_time(d):
    def exact(t, x):
        return x * (1 - x) / (2 * d)

    walls = ag.VolumeConstraint(0.0)
    return ag.Problem(
        None, np.zeros_like, (0, 1), np.inf, lambda t, x, u: 1, walls, exact, diffusion=d
    )


def carried(speed):
    def exact(t, x):
        return np.abs(x + speed * t - 0.9)

    return ag.Problem(None, lambda x: exact(0, x), (0, 1), 0.5, exact=exact, drift=speed)


@pytest.mark.parametrize(
    ("family", "method", "tol"),
    [
        (wave, "Fourier", 1e-6),
        (wave, "elements", 1e-6),
        (wave, "sparse grid", 1e-3),
        (lambda s: front(0.01 * s), "elements", 1e-6),
        (logistic, "elements", 1e-6),
        (exit_time, "elements", 1e-6),
        (lambda s: carried(1 / s), "elements", 1e-6),
        (lambda s: wave(s, 2), "elements", 1e-3),
        pytest.param(lambda s: wave(s, 4), None, 1e-4, marks=pytest.mark.slow),
        (jumping_wave, "cut cells", 1e-4),
        (jumping_wave, "sparse grid", 1e-3),
    ],
)
def test_the_result_and_its_derivative_by_a_parameter_are_right(family, method, tol):
    first = ag.solve(family(1.0), tol=tol, method=method)
    x = np.random.default_rng(0).random((100, np.size(first.domain) // 2)).squeeze()
    t = first.times[-1]
    solutions = [ag.solve(family(s), like=first) for s in (1.0, 1.05, 1.05 + 1e-8)]
    same, moved, nudged = (solution(x) for solution in solutions)
    truths = [family(s).exact(t, x) for s in (1.05, 1.05 + 1e-8)]
    np.testing.assert_allclose(same, first(x), rtol=0, atol=1e-3 * tol)
    assert np.abs(moved - truths[0]).mean() <= tol
    assert np.abs((nudged - moved) - (truths[1] - truths[0])).mean() / 1e-8 <= max(10 * tol, 1e-4)
    assert solutions[1].error_estimate is None
    assert (solutions[1].stats.steps, solutions[1].stats.rejected) == (first.stats.steps, 0)


def test_nothing_flips_along_a_range_of_parameters():
    """Fourth differences of a smooth function fall to h⁴, and a jump would stay in them."""
    first, rates = ag.solve(logistic(1.0), tol=1e-3), np.linspace(0.9, 1.1, 21)
    errors = [ag.solve(logistic(r), like=first)(0.5) - logistic(r).exact(4, 0.5) for r in rates]
    assert np.abs(np.diff(errors, 4)).max() < 1e-9


@pytest.mark.parametrize("settings", [{"save_at": [0, 0.3, 0.31, 0.32]}, {"dense_output": True}])
def test_the_settings_are_those_of_the_earlier_solve(settings):
    first = ag.solve(wave(1.0), tol=1e-6, **settings)
    second = ag.solve(wave(1.1), like=first)
    third = ag.solve(wave(1.2), like=second, tol=1e-6, save_at=[0.31])
    assert second.times.tolist() == first.times.tolist()
    np.testing.assert_allclose(second(X, 0.31), wave(1.1).exact(0.31, X), rtol=0, atol=1e-6)
    np.testing.assert_allclose(third(X, 0.31), wave(1.2).exact(0.31, X), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("earlier", "problem", "method", "reason"),
    [
        (front(0.01), front(1e-6), "elements", "too coarse|too long"),
        (front(0.01), front(0.01, at=0.6), "elements", "data have details"),
        (front(0.001), front(0.001, speed=3.0), "elements", "past the margins"),
        (wave(0.01), wave(0.01, k=90), "Fourier", "data have details"),
        (wave(0.01, speed=0.1), wave(0.01, speed=2.0), "Fourier", "past the margins"),
        (logistic(0.1), logistic(3.0), "elements", "too long|fails"),
    ],
)
def test_a_problem_that_plainly_does_not_fit_gets_a_warning(earlier, problem, method, reason):
    first = ag.solve(earlier, tol=1e-6, method=method)
    with pytest.warns(ag.AccuracyWarning, match=f"`like` does not fit.*({reason})"):
        ag.solve(problem, like=first)


@pytest.mark.parametrize("problem", [wave(1.0, t_end=2.0), wave(1.0, speed=1.0), front(0.01)])
def test_a_problem_of_another_form_is_solved_afresh_with_a_warning(problem):
    first = ag.solve(wave(1.0), tol=1e-6)
    with pytest.warns(ag.AccuracyWarning, match="solved afresh"):
        solution = ag.solve(problem, like=first)
    assert solution.error(norm="max") <= 1e-6


def test_the_steps_follow_an_event_that_has_moved():
    def pulse(stop):
        def forcing(t, x, u):
            return (t < stop) - u

        return ag.Problem(None, np.zeros_like, (0, 1), 1, forcing, diffusion=1.0, events=[stop])

    first = ag.solve(pulse(0.5), tol=1e-6)
    for stop in (0.5 + 1e-8, 0.55):
        truth = np.exp(stop - 1) - np.exp(-1)
        assert ag.solve(pulse(stop), like=first)(0.5) == pytest.approx(truth, abs=1e-6)


def test_wrong_arguments_are_refused(tmp_path):
    first = ag.solve(wave(1.0), tol=1e-6, save_at=[0.5])
    first.save(tmp_path / "first.npz")
    for settings, message in [
        ({"like": 3}, "must be a Solution"),
        ({"like": ag.load(tmp_path / "first.npz")}, "in this process"),
        ({"tol": 1e-8}, "`tol` is 1e-08, and was 1e-06"),
        ({"save_at": [0.4]}, "`save_at` holds 0.4"),
        ({"dense_output": True}, "`dense_output`"),
        ({"method": "elements"}, '`method` was "Fourier"'),
        ({"grid": ag.Uniform(9)}, "`grid`"),
        ({"checkpoint": tmp_path / "checkpoint"}, "`checkpoint`"),
    ]:
        with pytest.raises(ag.InputError, match=message):
            ag.solve(wave(1.1), **{"like": first} | settings)


def test_meshes_that_were_too_large_to_keep_are_found_again(monkeypatch):
    monkeypatch.setattr(runner.SolveRunner.of, "__defaults__", (0,))
    first = ag.solve(front(0.01), tol=1e-6)
    assert not PRECEDENTS[first].schedule.steps
    assert ag.solve(front(0.011), like=first).error(norm="max") <= 1e-6


def test_a_solution_can_be_pickled_and_lets_go_of_its_problem():
    problem = ag.Problem(None, lambda x: np.cos(x), (0, 1), 1, diffusion=1.0)
    first, initial = ag.solve(problem, tol=1e-6), weakref.ref(problem.initial)
    assert np.array_equal(pickle.loads(pickle.dumps(first))(X), first(X))
    del problem, first
    gc.collect()
    gc.collect()
    assert initial() is None


@pytest.mark.slow
def test_a_fit_of_a_column_finds_the_parameters_of_a_fit_to_the_closed_form():
    truth = mobile_immobile.fit(mobile_immobile.breakthrough)
    np.testing.assert_allclose(mobile_immobile.fit_with_like(1e-3), truth, rtol=5e-3)
