"""`t_end=np.inf`: the state on which u settles, or the reason why there is none."""

import numpy as np
import pytest
from scipy.optimize import brentq

import adaptgrid as ag

X = np.linspace(0, 1, 201)
GAUSSIAN = ag.kernels.gaussian(0.1, 2.0)


def steady(initial, forcing=None, exterior=None, kernel=GAUSSIAN, domain=(0, 1), **terms):
    return ag.Problem(kernel, initial, domain, np.inf, forcing, exterior or ag.NoFlux(), **terms)


def nystrom(edges):
    """Return Gauss nodes on cells that end at `edges`, their weights, and the Gaussian's matrix."""
    z, w = np.polynomial.legendre.leggauss(14)
    edges = np.union1d(np.linspace(0, 1, 11), edges)
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + z)).ravel(), (half * w).ravel()
    return x, weights, 2 * np.exp(-((x[:, None] - x) ** 2) / 0.02) / np.sqrt(0.02 * np.pi) * weights


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_no_flux_poisson_problem_keeps_its_mass(tol):
    def source(x):
        return (x < 1 / np.pi) - 1 / np.pi

    solution = ag.solve(steady(lambda x: x**2, lambda t, x, u: source(x)), tol=tol)
    x, weights, matrix = nystrom([1 / np.pi])
    system = np.vstack([matrix - np.diag(matrix.sum(axis=1)), weights])
    truth = np.linalg.lstsq(system, np.append(-source(x), 1 / 3))[0]
    assert np.abs(solution(x) - truth).max() <= tol
    assert solution.times.tolist() == [np.inf]


def test_the_mean_exit_time():
    solution = ag.solve(steady(lambda x: 0, lambda t, x, u: 1, ag.VolumeConstraint(0)), tol=1e-8)
    x, _, matrix = nystrom([])
    truth = np.linalg.solve(2 * np.eye(len(x)) - matrix, np.ones(len(x)))
    assert np.abs(solution(x) - truth).max() <= 1e-8


@pytest.mark.parametrize("exterior", [ag.NoFlux(), ag.Periodic(), ag.WholeSpace()])
@pytest.mark.parametrize(("start", "end"), [(0.25, 0.0), (0.35, 1.0)])
def test_the_initial_values_choose_between_two_stable_states(exterior, start, end):
    problem = steady(
        lambda x: start + 0.01 * np.cos(2 * np.pi * x),
        lambda t, x, u: u * (1 - u) * (u - 0.3),
        exterior,
    )
    np.testing.assert_allclose(ag.solve(problem, tol=1e-6)(X), end, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("seed", "end"), [(0.0, 0.0), (1e-9, 1.0)])
def test_a_run_that_passes_an_unstable_state_does_not_end_there(seed, end):
    problem = steady(
        lambda x: np.column_stack([1 + x, seed + 0 * x]),
        lambda t, x, u: np.column_stack([-20 * u[:, 0], u[:, 1] * (1 - u[:, 1])]),
    )
    np.testing.assert_allclose(ag.solve(problem, tol=1e-5)(X), [[0, end]] * len(X), atol=1e-5)


@pytest.mark.parametrize("forcing", [lambda t, x, u: -1e-7 * u, lambda t, x, u: -(u**2)])
def test_a_slow_decay_is_followed_to_its_end(forcing):
    assert np.abs(ag.solve(steady(lambda x: 1 + x, forcing), tol=1e-5)(X)).max() <= 1e-5


def test_a_pattern_of_a_neural_field_that_could_slide():
    def firing(t, y, u):
        return 1 / (1 + np.exp(2 - 10 * u))

    drive = ag.Convolution(lambda e: (1 - abs(e)) * np.exp(-abs(e)), (-np.inf, np.inf), of=firing)
    field = steady(
        lambda x: np.exp(-(x**2)),
        lambda t, x, u, drive: drive - u,
        ag.Periodic(),
        None,
        (-10, 10),
        inputs=[drive],
    )
    solution = ag.solve(field, tol=1e-6)
    u, k = solution(np.arange(512) * 20 / 512 - 10), np.pi / 10 * np.arange(257)
    driven = np.fft.irfft(4 * k**2 / (1 + k**2) ** 2 * np.fft.rfft(firing(0, 0, u)))
    assert np.ptp(u) > 0.5
    assert np.abs(driven - u).max() < 1e-6
    assert solution.settings["method"] == "Fourier"


def relaxation(t, x, u):
    return 1e-5 * (1 - u)


def beside_a_quick_decay(t, x, u):
    return np.column_stack([-u[:, 0], relaxation(t, x, u[:, 1])])


@pytest.mark.parametrize(
    ("start", "forcing", "exterior"),
    [
        (0.0, relaxation, ag.NoFlux()),
        (0.0, lambda t, x, u: 1e-8 * (1 - u), ag.Periodic()),
        (0.0, lambda t, x, u: 1e-4 * (1 - u), ag.WholeSpace()),
        (1e-3, lambda t, x, u: 1e-3 * u * (1 - u), ag.NoFlux()),
        ([1.0, 0.0], beside_a_quick_decay, ag.NoFlux()),
    ],
)
def test_a_reaction_far_slower_than_the_tolerance_is_followed(start, forcing, exterior):
    problem = steady(
        lambda x: np.multiply.outer(x**0, start), forcing, exterior, None, diffusion=1.0
    )
    assert np.ravel(ag.solve(problem, tol=1e-3)(0.5))[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("exterior", [ag.NoFlux(), ag.WholeSpace()])
def test_a_faint_source_that_nothing_balances_has_no_limit(exterior):
    problem = steady(np.ones_like, lambda t, x, u: 1e-7, exterior, None, diffusion=1.0)
    with pytest.raises(ag.ConvergenceError, match="drifts off"):
        ag.solve(problem, tol=1e-3)


def test_a_source_on_the_whole_space_that_is_switched_on_gradually():
    def forcing(t, x, u):
        return -np.expm1(-t / 3) * np.cos(5 * x) - u

    solution = ag.solve(steady(lambda x: 0, forcing, ag.WholeSpace()), tol=1e-6, save_at=[1.0])
    truth = np.cos(5 * X) / (1 - 2 * np.expm1(-(0.5**2) / 2))
    np.testing.assert_allclose(solution(X), truth, rtol=0, atol=1e-6)
    assert solution.times.tolist() == [1.0, np.inf]


def test_a_total_in_the_forcing():
    problem = steady(
        lambda x: 1,
        lambda t, x, u, total: 1 + x - u * (1 + total),
        kernel=None,
        inputs=[ag.Integral()],
    )
    total = brentq(lambda m: m * (1 + m) - 1.5, 0, 2, xtol=1e-14)
    np.testing.assert_allclose(ag.solve(problem, tol=1e-8)(X), (1 + X) / (1 + total), atol=1e-8)


def test_in_the_plane_and_on_a_given_grid():
    def wave(x):
        return np.cos(2 * np.pi * x[:, 0]) * np.sin(2 * np.pi * x[:, 1])

    kernel, x = ag.kernels.gaussian(0.1, 2.0, dim=2), np.random.default_rng(0).random((200, 2))
    problem = steady(lambda x: 3, lambda t, x, u: wave(x), ag.Periodic(), kernel, [(0, 1)] * 2)
    truth = 3 - wave(x) / (2 * np.expm1(-((0.2 * np.pi) ** 2)))
    for settings in ({"tol": 1e-3}, {"grid": ag.Uniform(25, order=5)}):
        assert np.abs(ag.solve(problem, **settings)(x) - truth).mean() <= 1e-3


@pytest.mark.slow
def test_an_iterative_solve_needs_no_long_transient():
    def wave(x):
        return np.sin(2 * np.pi * x[:, 0])

    kernel = ag.kernels.gaussian(0.05, 2.0, dim=2)
    problem = steady(
        lambda x: x[:, 1] < 0.3, lambda t, x, u: wave(x), ag.Periodic(), kernel, [(0, 1)] * 2
    )
    solution, x = ag.solve(problem, tol=1e-8), np.random.default_rng(0).random((50, 2))
    truth = 0.3 - wave(x) / (2 * np.expm1(-((0.1 * np.pi) ** 2) / 2))
    assert np.abs(solution(x) - truth).mean() < 1e-8
    assert solution.stats.steps < 100


@pytest.mark.slow
def test_a_blow_up_is_reported_at_its_own_time():
    """Bratu's problem, beyond the largest factor that has a steady state, 3.5138."""
    problem = steady(
        np.zeros_like,
        lambda t, x, u: 3.6 * np.exp(u),
        ag.VolumeConstraint(0.0),
        None,
        diffusion=1.0,
    )
    with pytest.raises(ag.ConvergenceError, match="blow") as caught:
        ag.solve(problem, tol=1e-8)
    assert caught.value.time < 10


def brusselator(t, x, u):
    reaction = u[:, 0] ** 2 * u[:, 1] - 3 * u[:, 0]
    return np.column_stack([1 + reaction - u[:, 0], -reaction])


@pytest.mark.parametrize(
    ("initial", "forcing", "reason"),
    [
        (lambda x: np.ones((len(x), 2)), brusselator, "oscillates"),
        (lambda x: np.ones((len(x), 2)), lambda t, x, u: u[:, ::-1] * [1, -1], "oscillates"),
        (lambda x: x, lambda t, x, u: np.sin(t) - u, "oscillates"),
        (lambda x: 0, lambda t, x, u: x - 0.49, "drifts off"),
        (lambda x: 0, lambda t, x, u: 2 + np.tanh(u), "drifts off"),
        (lambda x: 1, lambda t, x, u: u, "blows up"),
        (lambda x: 1, lambda t, x, u: u**2, "blows up"),
    ],
)
def test_a_solution_with_no_limit_is_told_apart(initial, forcing, reason):
    with pytest.raises(ag.ConvergenceError, match=reason):
        ag.solve(steady(initial, forcing), tol=1e-3)


def test_the_result_is_saved_loaded_drawn_and_resumed(tmp_path):
    problem = steady(lambda x: x < 0.3)
    solution = ag.solve(problem, tol=1e-6, checkpoint=tmp_path / "checkpoint.npz")
    solution.save(tmp_path / "steady.npz")
    resumed = ag.solve(problem, tol=1e-6, checkpoint=tmp_path / "checkpoint.npz")
    for result in (solution, ag.load(tmp_path / "steady.npz"), resumed):
        np.testing.assert_allclose(result(X), 0.3, rtol=0, atol=1e-6)
    assert solution.plot().lines


def test_given_steps_are_refused():
    with pytest.raises(ag.InputError, match="Leave it out"):
        ag.solve(steady(lambda x: x), scheme=ag.Theta(4))
