"""Output between steps: many kept times, dense output, and arrays of times."""

import pickle

import numpy as np
import pytest
from released.cases import CASES
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.stepping.integrators.dormand_prince import dormand_prince_step
from adaptgrid.stepping.integrators.exponential import ExponentialIntegrator, Splitting
from adaptgrid.stepping.state import State

#: One case for each way to come by a polynomial in time.
QUICK = ["fourier-bump", "fourier-2d-gradient", "line-step", "line-system", "cut-disc"]
SLOW = ["fourier-burgers", "line-every-term", "line-cooling", "line-transport", "box-cooling"]
SLOW += ["line-fractional-step", "line-fractional-frame", "sectors-square", "sparse-4d-bump"]
each_case = pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)

#: u = exp(−t) cos x + sin 5t, under Gaussian jumps whose symbol at k = 1 is −1.
WAVE = ag.Problem(
    kernel=ag.kernels.gaussian(1.0, 1 / (1 - np.exp(-0.5))),
    initial=np.cos,
    domain=(0, 2 * np.pi),
    t_end=2.0,
    forcing=lambda t, x, u: 5 * np.cos(5 * t) + 0 * x,
    exterior=ag.Periodic(),
    exact=lambda t, x: np.exp(-t) * np.cos(x) + np.sin(5 * t),
)
X = np.linspace(0, 6, 13)


def solved(name, **settings):
    case = CASES[name]()
    return case, ag.solve(case.problem, **(case.settings | {"save_at": None} | settings))


def worst_error(case, solution, times):
    x = case.check_points()[::5]
    norm = np.max if solution.settings["norm"] == "max" else np.mean
    return max(norm(np.abs(solution(x, t) - case.problem.exact(t, x))) for t in times)


@pytest.fixture(scope="module")
def dense():
    return ag.solve(WAVE, tol=1e-8, save_at=[0.3], dense_output=True)


@each_case
def test_many_kept_times_meet_tol(name):
    times = np.linspace(0, CASES[name]().problem.t_end, 201)[1:]
    case, solution = solved(name, save_at=times)
    assert np.array_equal(solution.times, times)
    assert worst_error(case, solution, times[[0, 1, 4, 20, 87, 151, 199]]) <= case.settings["tol"]
    assert solution.stats.steps < len(times) / 2 or name == "fourier-burgers"


@each_case
def test_dense_output_meets_tol_between_steps_and_is_stored_whole(name, tmp_path):
    case, solution = solved(name, dense_output=True)
    times = case.problem.t_end * np.array([0.0103, 0.037, 0.31, 0.83])
    solution.save(tmp_path / "run.npz")
    x = case.check_points()[:20]
    for copy in ag.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(solution)):
        assert all(np.array_equal(copy(x, t), solution(x, t)) for t in times)
    assert worst_error(case, solution, times) <= case.settings["tol"]


@pytest.mark.parametrize("method", ["Fourier", "elements"])
def test_the_polynomial_is_controlled_where_the_ends_of_steps_are_more_accurate(method):
    times = np.linspace(0.02, 2, 397)[:, None]
    solution = ag.solve(WAVE, tol=1e-10, dense_output=True, method=method)
    assert np.abs(solution(X, times) - WAVE.exact(times, X)).max() < 1e-10


def test_times_broadcast_with_points(dense):
    times = np.array([2.0, 0.3, 0.0, 1.234, 0.3])
    assert np.allclose(dense(1.0, times), WAVE.exact(times, 1.0), rtol=0, atol=1e-8)
    assert np.allclose(dense(X[:5], times), WAVE.exact(times, X[:5]), rtol=0, atol=1e-8)
    slopes = -np.exp(-times[:, None]) * np.sin(X)
    assert np.allclose(dense.gradient(X, times[:, None]), slopes, rtol=0, atol=1e-6)
    assert dense(1.0, []).shape == (0,)


def test_times_broadcast_with_points_of_a_system_in_the_plane():
    def exact(t, x):
        return np.exp(-t)[..., None] * np.stack([np.cos(x[..., 0]), np.sin(x[..., 1])], axis=-1)

    box, times = [(0, 2 * np.pi)] * 2, np.linspace(0.1, 1, 10)
    problem = ag.Problem(
        None, lambda x: exact(np.array(0), x), box, 1, None, ag.Periodic(), diffusion=1
    )
    solution, x = ag.solve(problem, tol=1e-7, save_at=times), np.array([[1.0, 2.0], [3.0, 0.5]])
    assert np.allclose(solution(x, times[:, None]), exact(times[:, None], x), rtol=0, atol=1e-6)
    slopes = solution.gradient(x[0], times)
    assert slopes.shape == (10, 2, 2)
    assert np.allclose(slopes[:, 1, 1], np.exp(-times) * np.cos(2), rtol=0, atol=1e-5)


def test_dense_output_lists_only_the_times_that_were_asked_for_and_can_end_at_any(dense):
    assert dense.times.tolist() == [0.3, 2.0]
    early = dense.at(0.77)
    assert early.times.tolist() == [0.3, 0.77]
    assert early.error(norm="max") < 1e-8
    assert early(1.0, 0.5) == dense(1.0, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s(1.0, [1.0, 2.5]), r"2.5 is not in \[0, 2\]"),
        (lambda s: s(1.0, np.nan), "nan is not in"),
        (lambda s: s.at(1.0)(1.0, 1.5), r"not in \[0, 1\]"),
        (lambda s: s(X, [0.1, 0.2]), r"do not broadcast.*t\[:, None\]"),
    ],
)
def test_a_wrong_time_is_named(dense, call, message):
    with pytest.raises(ag.InputError, match=message):
        call(dense)


@pytest.mark.parametrize(
    ("scheme", "order"), [(ag.Theta, 2), (lambda steps: ag.Multistep(steps, 4), 4)]
)
def test_dense_output_of_given_steps_has_their_order(scheme, order):
    times, errors = np.linspace(1, 2, 301)[:, None], []
    for steps in (32, 64):
        grid = ag.Uniform(257, 3)
        solution = ag.solve(WAVE, grid=grid, scheme=scheme(steps), dense_output=True)
        errors.append(np.abs(solution(X, times) - WAVE.exact(times, X)).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.3


def test_a_resumed_run_keeps_its_polynomials(monkeypatch, tmp_path, dense):
    steps, path = Steps(monkeypatch.setattr), tmp_path / "state.npz"
    settings = {"tol": 1e-8, "save_at": [0.3], "dense_output": True}
    while (solution := steps.solve(WAVE, path, 7, **settings)) is None:
        pass
    times = np.linspace(0, 2, 50)
    assert np.array_equal(solution(1.0, times), dense(1.0, times))
    with pytest.raises(ag.InputError, match="another problem"):
        ag.solve(WAVE, tol=1e-8, save_at=[0.3], checkpoint=path)


@pytest.mark.parametrize("count", [-1, 1, 10_000])
def test_a_wrong_count_of_polynomials_is_damage(dense, tmp_path, count):
    dense.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as archive:
        np.savez(tmp_path / "bad.npz", **(dict(archive) | {"polynomial_count": count}))
    with pytest.raises(ag.InputError, match="damaged"):
        ag.load(tmp_path / "bad.npz")


def logistic_by_dormand_prince(h):
    u = np.array([[0.2]])
    return dormand_prince_step(lambda t, u: u * (1 - u), 0.0, u, h, u * (1 - u), np.max)


class Logistic(ExponentialIntegrator):
    def splitting(self, system, state, *_):
        return Splitting(np.ones((1, 1)), state.values, np.real, lambda t, v: -(v**2))

    def error_norm(self, *_):
        return np.max


def logistic_by_krogstad(h):
    state = State(None, ((0.0, np.array([[0.2]])),), h)
    return Logistic(relative=1.0).attempt(None, state, h, None)


@pytest.mark.parametrize(
    ("take", "order"), [(logistic_by_dormand_prince, 8), (logistic_by_krogstad, 4)]
)
def test_the_order_of_a_continuous_extension(take, order):
    errors = []
    for h in (0.4, 0.2):
        path = take(h).polynomial().resampled(np.linspace(0, h, 50))
        errors.append(np.abs(path.values.ravel() - 1 / (1 + 4 * np.exp(-path.times))).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.5
