"""`solve(problem, tol=...)` on a line: the true error is within `tol`, or there is a warning."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import AT, PROBLEMS, gamma_step, switched_on, true_error, uniform_steps
from references import bump, nonlinear, step
from scipy import special

import adaptgrid as ag
from adaptgrid.methods.line_elements import method as elements


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_within_the_estimate_and_that_within_tol(name, tol):
    problem = PROBLEMS[name]()
    solution = ag.solve(replace(problem, exact=None), tol=tol)
    assert true_error(solution, problem.exact) <= solution.error_estimate <= tol


def random_problem(rng):
    at, rate = rng.uniform(0.02, 0.98), 10 ** rng.uniform(-0.5, 1.2)
    scale, kind = 10 ** rng.uniform(-2.2, -0.3), rng.integers(4)
    if kind == 0:
        low, jumps = scale * rng.uniform(-1.5, 0.5), rng.uniform([0, -1], [1, 1], (3, 2))
        return uniform_steps(low, low + scale, min(rate, 5), jumps)
    if kind == 1:
        return gamma_step(rng.uniform(0.6, 3), scale, rate, at)
    problem = step(at, scale * rng.normal(), scale, rate)
    return nonlinear(problem, jumps=[at]) if kind == 2 else problem


@pytest.mark.parametrize("seed", range(24))
def test_random_kernels_and_jump_places(seed):
    problem, tol = random_problem(np.random.default_rng(seed)), (1e-3, 1e-5, 1e-8)[seed % 3]
    assert true_error(ag.solve(problem, tol=tol), problem.exact) <= tol


def test_the_default_tolerance_follows_the_size_of_the_solution():
    unit = step()
    for height in (1e-9, 1.0, 1e9):
        solution = ag.solve(replace(unit, initial=lambda x, h=height: h * (x < AT)))
        assert true_error(solution, lambda t, x, h=height: h * unit.exact(t, x)) <= 1e-6 * height


def test_kept_times_are_as_accurate():
    problem = nonlinear(step())
    solution = ag.solve(problem, tol=1e-8, save_at=[0, 1e-6, 0.123, 0.4])
    assert max(true_error(solution, problem.exact, t) for t in solution.times) <= 1e-8


def test_the_papers_jump_takes_few_points():
    problem = ag.examples.discontinuous()
    solution = ag.solve(problem, tol=1e-8)
    assert true_error(solution, problem.exact) <= 1e-8
    assert len(solution.points) <= 33


@pytest.mark.parametrize(
    ("problem", "places"),
    [
        (uniform_steps(), [AT, 0.71]),
        (switched_on(), [AT]),
        (bump(), []),
        (replace(step(), initial=lambda x: np.tanh((x - AT) / 1e-7)), []),
        (replace(step(), initial=lambda x: np.abs(x - AT) ** 0.5), []),
    ],
    ids=["two steps", "from the forcing", "smooth", "steep front", "cusp"],
)
def test_jumps_are_located_to_round_off(problem, places):
    found = ag.solve(problem, tol=1e-6).discontinuities
    np.testing.assert_allclose(found, places, rtol=0, atol=1e-15)


def test_a_jump_that_the_forcing_starts_later_is_not_there_before():
    solution = ag.solve(switched_on(when=0.3), tol=1e-6, save_at=[0.29])
    assert not len(solution.at(0.29).discontinuities)


@pytest.mark.parametrize(("width", "features"), [(1e-3, ()), (1e-7, [0.6180339])])
def test_a_narrow_box_is_found(width, features):
    ends = 0.6180339 + width * np.array([-0.5, 0.5])
    problem = uniform_steps(jumps=((ends[0], -1.0), (ends[1], 1.0)))
    solution = ag.solve(replace(problem, features=features), tol=1e-6)
    np.testing.assert_allclose(solution.discontinuities, ends, rtol=0, atol=1e-15)
    assert true_error(solution, problem.exact) <= 1e-6


def test_a_brief_pulse_of_the_forcing_is_found():
    def forcing(t, x, u):
        return np.exp(-(((t - 0.31) / 3e-4) ** 2)) / (3e-4 * np.sqrt(np.pi))

    unit = step()
    solution = ag.solve(replace(unit, forcing=forcing), tol=1e-6)
    assert true_error(solution, lambda t, x: unit.exact(t, x) + 1) <= 1e-6


def front_by_lines(t_end, nodes):
    """Return nodes and values of the Fisher–KPP front, by Nyström's method and Runge–Kutta."""
    from scipy.integrate import solve_ivp

    z, w = np.polynomial.legendre.leggauss(nodes)
    centres = np.arange(-29.0, 60.0, 2.0)
    x, weights = (centres[:, None] + z).ravel(), np.tile(w, len(centres))
    matrix = np.exp(-((x[:, None] - x) ** 2) / 2) / np.sqrt(2 * np.pi) * weights
    behind = special.ndtr(-30 - x)

    def slope(t, u):
        return matrix @ u + behind - u + u * (1 - u)

    run = solve_ivp(slope, (0, t_end), 1.0 * (x < 0), "DOP853", rtol=1e-12, atol=1e-20)
    inside = (x > -10) & (x < 40)
    return x[inside], run.y[inside, -1]


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_front_agrees_with_the_method_of_lines_and_the_grid_follows_it(tol):
    kernel = ag.kernels.gaussian(1.0, 1.0)
    problem = ag.Problem(kernel, lambda x: x < 0, (-10, 40), 10.0, lambda t, x, u: u * (1 - u))
    solution = ag.solve(problem, tol=tol, save_at=[2.0])
    for nodes in (14, 18):
        x, values = front_by_lines(10.0, nodes)
        assert np.abs(solution(x) - values).max() <= tol

    def near(points, place):
        return np.count_nonzero(np.abs(points - place) < 4)

    front, early = x[np.abs(values - 0.5).argmin()], solution.at(2.0).points
    assert near(solution.points, front) > near(early, front)
    assert near(solution.points, 0.0) < near(early, 0.0)


def test_round_off_gives_a_warning_and_the_best_result():
    problem = step()
    with pytest.warns(ag.AccuracyWarning, match="round-off"):
        solution = ag.solve(problem, tol=1e-17)
    assert true_error(solution, problem.exact) <= solution.error_estimate <= 1e-11


def test_an_unstable_state_gives_a_warning(monkeypatch):
    # Amplified round-off looks like detail, and takes whatever points there are.
    monkeypatch.setattr(elements, "MAX_POINTS", 1000)
    free = bump()
    unstable = replace(free, forcing=lambda t, x, u: 80 * (np.sin(u) - np.sin(free.exact(t, x))))
    with pytest.warns(ag.AccuracyWarning):
        solution = ag.solve(unstable, tol=1e-8)
    assert solution.error_estimate > 1e-8


def test_explicit_settings_are_checked_against_tol():
    problem = step()
    with pytest.warns(ag.AccuracyWarning, match="too coarse"):
        solution = ag.solve(problem, tol=1e-6, grid=ag.Uniform(33), scheme=ag.Theta(2))
    assert solution.error_estimate >= 0.9 * true_error(solution, problem.exact)


def test_a_blow_up_is_found_at_its_time():
    problem = replace(step(), initial=lambda x: 1, forcing=lambda t, x, u: u**2, t_end=2.0)
    with pytest.raises(ag.ConvergenceError, match="blows up") as caught:
        ag.solve(problem, tol=1e-6, save_at=[0.5])
    assert caught.value.time == pytest.approx(1, abs=1e-4)
    assert caught.value.solution(0.5, 0.5) == pytest.approx(2, abs=1e-6)
