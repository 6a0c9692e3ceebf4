"""Obstacles, against exact solutions, published prices and a Fourier solve with tiny steps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import adaptgrid as ag
from experiments.cases import obstacles as cases
from experiments.cases.obstacles import PUT_VALUES, american_put, travelling_contact

X = np.log(cases.SPOTS / cases.STRIKE)
LINE = np.linspace(0, 1, 401)
slow = pytest.mark.slow


def wave(speed=-0.5):
    return travelling_contact(0.1, 1.0, speed, 0.45 - speed / 2, 2.0, 1.0)


@pytest.mark.parametrize("tol", [1e-4, pytest.param(1e-6, marks=slow)])
def test_the_american_put(tol):
    solution = ag.solve(american_put(), tol=tol)
    assert np.abs(solution(X) - PUT_VALUES).max() < tol


@slow
def test_the_american_put_with_jumps():
    def payoff(x):
        return 100 * np.maximum(1 - np.exp(x), 0)

    problem = ag.Problem(
        ag.kernels.gaussian(0.45, 0.1, mean=-0.9),
        payoff,
        (-0.2, 0.2),
        0.25,
        lambda t, x, u: -0.05 * u,
        drift=0.05 - 0.15**2 / 2 - 0.1 * np.expm1(-0.9 + 0.45**2 / 2),
        diffusion=0.15**2 / 2,
        obstacle=lambda t, x: payoff(x),
    )
    prices = ag.solve(problem, tol=1e-5)(np.log([0.9, 1.0, 1.1]))
    assert prices == pytest.approx([10.00382, 3.24125, 1.41980], abs=1e-5)


@pytest.mark.parametrize("speed", [-0.5, pytest.param(0.5, marks=slow)])
def test_kept_times_and_the_boundary_of_a_travelling_contact(speed):
    problem, times = wave(speed), np.linspace(0.1, 1, 19)
    solution = ag.solve(problem, tol=1e-4, save_at=times)
    for t in times:
        assert np.abs(solution(LINE, t) - problem.exact(t, LINE)).max() < 1e-4
        assert solution.free_boundary(t) == pytest.approx([0.45 + speed * (t - 0.5)], abs=3e-3)


def test_dense_output_and_its_boundary_are_saved(tmp_path):
    problem = wave()
    solution = ag.solve(problem, tol=1e-3, dense_output=True)
    solution.save(tmp_path / "run.npz")
    loaded = ag.load(tmp_path / "run.npz")
    for t in (0.0137, 0.333, 0.871):
        assert np.abs(loaded(LINE, t) - problem.exact(t, LINE)).max() < 1e-3
        assert loaded.free_boundary(t) == pytest.approx([0.7 - t / 2], abs=1e-2)
        assert np.array_equal(loaded.free_boundary(t), solution.at(t).free_boundary())


def test_a_tail_that_only_tends_to_the_obstacle_is_no_contact():
    solution = ag.solve(american_put(t_end=0.05, half_width=0.6), tol=1e-4)
    (place,) = solution.free_boundary()
    assert -0.1 < place < -0.05


def test_the_perpetual_put():
    solution = ag.solve(american_put(np.inf, 0.5), tol=1e-4)
    assert np.abs(solution(X) - 10 * (cases.SPOTS / 30) ** -3).max() < 1e-4
    assert solution.free_boundary() == pytest.approx([np.log(0.75)], abs=1e-3)


def test_a_string_over_a_parabola():
    problem = ag.Problem(
        None,
        lambda x: np.maximum(1 - x**2, 0),
        (-2, 2),
        np.inf,
        exterior=ag.VolumeConstraint(0.0),
        diffusion=1.0,
        obstacle=lambda t, x: 1 - x**2,
    )
    solution, a, x = ag.solve(problem, tol=1e-4), 2 - np.sqrt(3), np.linspace(-2, 2, 201)
    assert np.abs(solution(x) - np.where(abs(x) < a, 1 - x**2, 2 * a * (2 - abs(x)))).max() < 1e-4
    assert solution.free_boundary() == pytest.approx([-a, a], abs=3e-3)


def by_tiny_steps(symbol, h, t_end, nodes=1024, steps=2000):
    """Return nodes of (0, 1), and u there from u0 = h, by projection and Richardson's rule."""
    x, k = np.arange(nodes) / nodes, 2 * np.pi * np.arange(nodes // 2 + 1)
    results, bound = [], h(x)
    for count in (steps, 2 * steps):
        u, factor = bound, np.exp(t_end / count * symbol(k))
        for _ in range(count):
            u = np.maximum(np.fft.irfft(factor * np.fft.rfft(u)), bound)
        results.append(u)
    return x, 2 * results[1] - results[0]


@pytest.mark.parametrize(
    ("kernel", "symbol"),
    [
        (ag.kernels.gaussian(0.1, 2.0), lambda k: 2 * np.expm1(-((0.1 * k) ** 2) / 2)),
        (0.05 * ag.kernels.fractional(0.7), lambda k: -0.05 * k**1.4),
        pytest.param(0.3 * ag.kernels.fractional(0.3), lambda k: -0.3 * k**0.6, marks=slow),
    ],
)
def test_jumps_alone(kernel, symbol):
    def h(x):
        return np.exp(np.sin(2 * np.pi * x)) / 3

    problem = ag.Problem(kernel, h, (0, 1), 1.0, None, ag.Periodic(), obstacle=lambda t, x: h(x))
    x, truth = by_tiny_steps(symbol, h, 1.0)
    assert np.abs(ag.solve(problem, tol=3e-4)(x) - truth).max() < 3e-4


def test_an_obstacle_that_stands_only_for_a_while():
    """From t = 0.4 on a path gets 1 left of 1/π, so u is twice the chance to end there."""
    problem = ag.Problem(
        None,
        lambda x: 0.0,
        (-1, 1),
        1.0,
        diffusion=0.5,
        obstacle=lambda t, x: np.where((t > 0.4) & (x < 1 / np.pi), 1.0, -np.inf),
    )
    truth = np.minimum(2 * ndtr((1 / np.pi - LINE) / np.sqrt(0.6)), 1)
    assert np.abs(ag.solve(problem, tol=1e-4)(LINE) - truth).max() < 1e-4


def test_a_narrow_obstacle_onto_which_u_falls():
    """The spike holds u at 1/2 from t = 1/2 on, and a path collects it on first arrival."""
    problem = ag.Problem(
        None,
        lambda x: 1.0,
        (0, 1),
        1.0,
        lambda t, x, u: -1.0,
        diffusion=0.5,
        obstacle=lambda t, x: np.where(abs(x - 0.31) < 0.002, 0.5, -1.0),
    )
    z = np.maximum(abs(LINE - 0.31) - 0.002, 0) / np.sqrt(0.5)
    truth = (1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    assert np.abs(ag.solve(problem, tol=1e-3)(LINE) - truth).max() < 1e-3


def test_a_system_with_an_obstacle_under_one_component():
    one = wave()
    problem = replace(
        one,
        initial=lambda x: np.column_stack([np.cos(x), one.initial(x)]),
        forcing=lambda t, x, u: np.column_stack([0 * x, one.forcing(t, x, u[:, 1])]),
        obstacle=lambda t, x: np.column_stack([np.full(len(x), -np.inf), one.obstacle(t, x)]),
        exact=None,
    )
    truth = np.column_stack([np.exp(-0.1) * np.cos(LINE + 1), one.exact(1.0, LINE)])
    assert np.abs(ag.solve(problem, tol=1e-3)(LINE) - truth).max() < 1e-3


@pytest.mark.parametrize("tol", [3e-3, pytest.param(1e-4, marks=slow)])
def test_the_put_on_a_geometric_mean(tol):
    x = np.random.default_rng(0).uniform(-0.2, 0.2, (500, 2))
    truth = ag.solve(american_put(), tol=tol / 10)(x.mean(axis=1))
    assert np.abs(ag.solve(cases.geometric_put(0.5), tol=tol)(x) - truth).mean() < tol


def test_projection_has_order_one_in_theta_and_two_in_backward_differences():
    def error(scheme):
        return abs(ag.solve(american_put(), grid=ag.Uniform(100), scheme=scheme)(0.0) - 2.3195743)

    assert error(ag.Theta(16)) / error(ag.Theta(32)) == pytest.approx(2, abs=0.1)
    assert error(ag.Multistep(16, 2)) / error(ag.Multistep(32, 2)) > 3


def test_surpluses_find_the_free_boundary():
    solution = ag.solve(american_put(), grid=ag.Adaptive(1e-4), scheme=ag.Theta(16))
    (place,) = solution.free_boundary()
    assert abs(solution.points[solution.levels.argmax()] - place) < 0.01
    assert place == pytest.approx(-0.195, abs=0.035)  # Projection moves it by 0.58 σ √Δt.


def test_a_users_scheme_sees_the_nodes_and_is_projected():
    class Falling:
        def times(self, t_end):
            return [0.0, t_end]

        def step(self, equation, past, t):
            assert np.array_equal(equation.obstacle(t), equation.points - 2)
            return -equation.points - 1

    problem = ag.Problem(
        None, lambda x: 5.0, (0, 1), 1.0, exterior=ag.NoFlux(), obstacle=lambda t, x: x - 2
    )
    solution = ag.solve(problem, grid=ag.Uniform(11, order=1), scheme=Falling())
    assert solution(LINE) == pytest.approx(np.maximum(-LINE - 1, LINE - 2))


def test_a_repeated_run_follows_a_parameter():
    first = ag.solve(wave(), tol=1e-3)
    problem = travelling_contact(0.101, 1.0, -0.5, 0.7, 2.0, 1.0)
    assert ag.solve(problem, like=first).error(norm="max") < 1e-3


def test_a_checkpoint_of_another_obstacle_is_refused(tmp_path):
    problem, path = american_put(), tmp_path / "run.npz"
    first = ag.solve(problem, tol=1e-2, checkpoint=path)
    assert np.array_equal(ag.solve(problem, tol=1e-2, checkpoint=path)(X), first(X))
    for other in (None, lambda t, x: 0.9 * cases.payoff(x)):
        with pytest.raises(ag.InputError, match="obstacle"):
            ag.solve(replace(problem, obstacle=other), tol=1e-2, checkpoint=path)


@pytest.mark.parametrize(
    ("obstacle", "message"),
    [
        (lambda t, x: cases.payoff(x) + 1e-6, "`obstacle` is above `initial`"),
        (lambda t, x: np.where(x > 0.5, 1.0, 0.0), "`obstacle` is above `initial`"),
        (lambda t, x: np.where(t > 0.5, np.nan, 0 * x), "`obstacle` is NaN"),
        (0.0, "Write lambda t, x: 0.0"),
    ],
)
def test_a_bad_obstacle_is_named(obstacle, message):
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(american_put(), obstacle=obstacle), tol=1e-2)


def test_what_takes_no_obstacle_says_so():
    with pytest.raises(ag.InputError, match="takes no `obstacle`"):
        ag.solve(american_put(), method="Fourier")
    with pytest.raises(ag.InputError, match="steady state above an `obstacle`"):
        ag.solve(american_put(np.inf), method="sparse grid")
    with pytest.raises(ag.InputError, match="needs a problem on a line with an `obstacle`"):
        ag.solve(replace(american_put(), obstacle=None), tol=1e-2).free_boundary()


@pytest.mark.parametrize("tol", [1e-2, pytest.param(1e-4, marks=slow)])
def test_a_reflected_bsde_in_the_prices_of_two_assets(tol):
    def payoff(x):
        return np.maximum(40 - np.sqrt(np.abs(x.prod(axis=1))), 0)

    bsde = ag.BSDE(
        [36.0, 36.0],
        1.0,
        payoff,
        lambda s, x, y, z: -0.06 * y,
        drift=lambda s, x: 0.08 * x,
        volatility=lambda s, x: np.sqrt(0.08) * x,
        obstacle=lambda s, x: payoff(x),
    )
    assert ag.solve(bsde, tol=tol).y0 == pytest.approx(PUT_VALUES[0], abs=tol)
