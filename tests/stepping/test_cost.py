"""Long runs, thin layers and negligible terms are solved to `tol`, with work in proportion."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from step_counter import Steps

import adaptgrid as ag
from experiments.benchmarks import neighbours
from experiments.benchmarks.peers.extrapolated_convolution import Invasion

SQUARE = [(0, 1)] * 2
POINTS = np.random.default_rng(0).random((4000, 2))


@pytest.mark.slow
def test_a_seasonal_forcing_does_not_remake_the_mesh_in_every_period():
    offsets = np.array([-3.5, 0, 3.5])
    kernel = ag.Kernel.from_table(offsets, neighbours.tent(offsets))
    problem = ag.Problem(
        kernel, neighbours.patch, (0, 100), 16, lambda t, x, u: neighbours.seasonal(t, u)
    )
    solution, x = ag.solve(problem, tol=1e-3), np.linspace(3, 100, 500)
    peer = Invasion(neighbours.tent, 3.5, neighbours.patch, neighbours.seasonal, (0, 100), 16)
    assert np.abs(solution(x) - peer(0.125, 16, 1e-9)(x)).max() < 1e-3
    assert solution.stats.rejected < solution.stats.steps / 3


def corner_invasion(sigma, t_end):
    """Return growth from a corner within walls, and nodes and values by Nyström's method."""
    z, w = np.polynomial.legendre.leggauss(10)
    x, w = (np.arange(10)[:, None] + (1 + z) / 2).ravel() / 10, np.tile(w, 10) / 20
    jump = np.exp(-((x[:, None] - x) ** 2) / (2 * sigma**2)) / (sigma * np.sqrt(2 * np.pi)) * w

    def slope(t, flat):
        u = flat.reshape(len(x), -1)
        return (2 * (jump @ u @ jump.T - u) + u * (1 - u)).ravel()

    nodes = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
    problem = ag.Problem(
        ag.kernels.gaussian(sigma, 2, dim=2),
        lambda x: 1.0 * (x.max(axis=1) < 0.2),
        SQUARE,
        t_end,
        lambda t, x, u: u * (1 - u),
        ag.VolumeConstraint(0),
    )
    start = problem.initial(nodes)
    return problem, nodes, solve_ivp(slope, (0, t_end), start, rtol=1e-8, atol=1e-14).y[:, -1]


@pytest.mark.slow
def test_a_front_on_cut_cells_that_outlasts_the_first_gain_meets_tol():
    problem, x, truth = corner_invasion(0.03, 18)
    assert truth.min() < 0.01 < 0.5 < truth.mean()
    solution = ag.solve(problem, tol=1e-2, method="cut cells")
    assert np.abs(solution(x) - truth).mean() < 1e-2


@pytest.mark.slow
def test_work_on_cut_cells_is_linear_in_the_end_time(monkeypatch):
    steps, work = Steps(monkeypatch.setattr), []
    for t_end in (5, 50):
        problem, x, truth = corner_invasion(0.15, t_end)
        assert np.abs(steps.solve(problem, None, tol=1e-3)(x) - truth).mean() < 1e-3
        work.append(steps.work)
    assert work[1] < 10 * work[0]


@pytest.mark.slow
def test_layers_of_a_drift_are_left_to_the_sparse_grid():
    problem = neighbours.layers(None)
    solution = ag.solve(problem, tol=1e-2)

    def backwards(s, x):
        return problem.drift(1 - s, x)

    feet = solve_ivp(backwards, (0, 1), POINTS.ravel(), rtol=1e-9, atol=1e-9).y[:, -1]
    assert solution.settings["method"] == "sparse grid"
    assert np.abs(solution(POINTS) - problem.initial(feet.reshape(-1, 2))).mean() < 1e-2


def half_plane(**terms):
    """Jumps of size 0.1 at the rate 0.1, from u0 = [x₁ < 0.4]."""
    kernel = ag.kernels.gaussian(0.1, 0.1, dim=2)
    return ag.Problem(kernel, lambda x: 1.0 * (x[:, 0] < 0.4), SQUARE, 1, **terms)


@pytest.mark.parametrize(
    ("terms", "shift"),
    [
        ({"diffusion": 1e-9}, 2 * np.sqrt(1e-9 / np.pi)),
        ({"drift": lambda t, x: 0 * x + [1e-4 * t, 0]}, 5e-5),
    ],
)
def test_negligible_terms_are_left_out_and_enter_the_estimate(terms, shift):
    plain, solution = (ag.solve(half_plane(**own), tol=3e-3) for own in ({}, terms))
    assert solution.settings["method"] == "cut cells"
    # The paths with no jump move the edge by the mean `shift`.
    assert solution.error_estimate - plain.error_estimate > np.exp(-0.1) * shift
    distance, jumps = 0.4 - POINTS[:, :1], np.arange(8)
    chances = np.exp(-0.1) * 0.1**jumps / special.factorial(jumps)
    exact = special.ndtr(distance / (0.1 * np.sqrt(jumps) + 1e-30)) @ chances
    assert np.abs(solution(POINTS) - exact).mean() < 3e-3


@pytest.mark.parametrize(
    ("terms", "norm"),
    [
        ({"diffusion": 1e-5}, "mean"),
        ({"diffusion": 1e-12}, "max"),
        ({"diffusion": 1e-12, "forcing": lambda t, x, u: 12 * u * (1 - u)}, "mean"),
        ({"drift": lambda t, x: 0 * x + np.exp(-(((t - 0.6) / 0.01) ** 2))}, "mean"),
        # Only the run shows that u reaches the values at which errors grow.
        ({"diffusion": 1e-9, "forcing": lambda t, x, u: 2 + 2 * (1 + np.tanh(4 * u - 8))}, "mean"),
    ],
)
def test_terms_that_may_count_are_not_left_out(terms, norm):
    with pytest.raises(ag.InputError, match='"cut cells" takes no `drift`'):
        ag.solve(half_plane(**terms), tol=3e-3, norm=norm, method="cut cells")


def logistic(t, x, u):
    return u * (1 - u)


@pytest.mark.slow
def test_a_long_invasion_from_a_faint_patch_fills_the_domain():
    problem = ag.Problem(
        None, lambda x: 1e-6 * (np.abs(x + 12) < 1), (-16.5, 1), 64, logistic, diffusion=0.1
    )
    assert np.abs(ag.solve(problem, tol=1e-3)(np.linspace(-16.5, 1)) - 1).max() < 1e-3


@pytest.mark.slow
def test_a_long_invasion_of_a_box_takes_long_steps():
    """Far from the other two walls, the steady state is that of D u″ + u (1 − u) = 0."""
    problem = ag.Problem(
        None,
        lambda x: 1.0 * (np.abs(x - 0.5).max(axis=1) < 0.1),
        SQUARE,
        40,
        logistic,
        ag.VolumeConstraint(0),
        diffusion=0.004,
    )
    solution, x = ag.solve(problem, tol=1e-2), np.linspace(0.01, 0.4)
    wall = 1 - 1.5 / np.cosh(x / (2 * np.sqrt(0.004)) + np.arccosh(np.sqrt(1.5))) ** 2
    assert np.abs(solution(np.column_stack([x, 0 * x + 0.5])) - wall).mean() < 1e-2
    assert solution.stats.steps < 100


@pytest.mark.parametrize("form", ["backward", "forward"])
def test_coefficients_of_time_alone_take_steps_of_many_periods(form):
    problem = ag.Problem(
        None,
        np.cos,
        (0, 1),
        2,
        drift=lambda t, x: 3 + np.cos(40 * t),
        diffusion=lambda t, x: np.sin(30 * t) ** 2,
        form=form,
    )
    times, x = np.linspace(0, 2, 8)[1:], np.linspace(0, 1)
    solution = ag.solve(problem, tol=1e-7, save_at=times)
    for t in times:
        shift = (3 * t + np.sin(40 * t) / 40) * (1 if form == "backward" else -1)
        exact = np.exp(np.sin(60 * t) / 120 - t / 2) * np.cos(x + shift)
        assert np.abs(solution(x, t) - exact).max() < 1e-7
    assert solution.stats.steps < 40
