"""`tol` in four dimensions and more, where the solver chooses a basis for each axis."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.linalg import expm

import adaptgrid as ag
from experiments.cases import many_dimensions as cases
from experiments.cases.general_problems import bump, cole_hopf

slow = pytest.mark.slow
K = np.array([1.0, -0.7, 0.4, 0.2])
BOX = [(-0.3, 0.5)] * 4


def points(problem):
    box = np.array(problem.domain)
    return np.random.default_rng(0).uniform(*box.T, (400, len(box)))


def solved(problem, tol, **settings):
    """Return the solution, whose estimate has to lie between its mean error and `tol`."""
    solution, x = ag.solve(problem, tol=tol, **settings), points(problem)
    error = np.abs(solution(x) - problem.exact(problem.t_end, x)).mean()
    assert error <= solution.error_estimate <= tol
    return solution


def spreading(dim, half, forcing=None):
    box = [(-half, half)] * dim
    return cases.radial(lambda s: 1 / (2 + 0.4 * s), forcing, box, 0.3, diffusion=1.0)


@pytest.mark.parametrize(
    ("problem", "tol"),
    [
        (bump(6), 3e-3),
        (cases.growing_bump(6), 1e-4),
        pytest.param(cases.growing_bump(10), 2e-3, marks=slow),
        (cases.fisher_kpp(5), 1e-5),
        (cases.fisher_kpp(10), 1e-7),
        pytest.param(cases.fisher_kpp(20), 1e-4, marks=slow),
        (spreading(4, 0.001), 1e-2),
        (spreading(4, 0.001, lambda u: u - u**3), 1e-3),
        (cole_hopf(4), 1e-3),
        (cases.cut_bump(8), 3e-3),
    ],
)
def test_the_estimate_covers_the_error(problem, tol):
    solved(problem, tol)


def test_the_radial_reference_has_the_known_values():
    assert cases.fisher_kpp(10).exact(0.5, np.zeros((1, 10))) == pytest.approx(0.96994745, abs=1e-8)
    assert spreading(4, 0.001).exact(0.3, np.zeros((1, 4))) == pytest.approx(0.35310, abs=1e-5)


def test_idle_axes_beside_a_step_cost_next_to_nothing():
    line = ag.solve(cases.growing_step(1), tol=1e-7)
    problem = replace(cases.growing_step(10), exact=lambda t, x: line(x[:, 0]))
    assert solved(problem, 1e-4).stats.peak_points < 500


def test_a_smaller_domain_is_no_dearer():
    nodes = [solved(spreading(4, half), 2e-3).stats.peak_points for half in (1e-7, 1e-3, 1.0)]
    assert max(nodes[:2]) <= 1.5 * nodes[2]


def test_an_axis_becomes_local_when_the_forcing_makes_a_kink():
    def exact(t, x):
        wave = np.sin(2 * x[:, 0] - 0.7)
        return wave * np.exp(t * np.sign(wave)) * (2 + np.exp(-0.1 * t) * np.cos(x[:, 1]))

    problem = ag.Problem(None, lambda x: exact(0, x), BOX, 0.5, lambda t, x, u: np.abs(u))
    solved(replace(problem, exact=exact, diffusion=[0, 0.1, 0, 0]), 1e-5)


@pytest.mark.parametrize("dim", [2, 4])
def test_a_tiny_domain_costs_a_local_basis_no_accuracy_and_no_nodes(dim):
    problems = [spreading(dim, half) for half in (1e-3, 1.0)]
    tiny, wide = (ag.solve(problem, grid=ag.Adaptive(1e-3)) for problem in problems)
    x = points(problems[0])
    assert tiny(x) == pytest.approx(problems[0].exact(0.3, x), abs=1e-3)
    assert tiny.stats.peak_points < wide.stats.peak_points
    assert np.abs(tiny.points).max() <= 1e-3


def mode(rate, kernel=None, **terms):
    """Return a problem whose solution is Re exp(i K·x + rate · t)."""

    def exact(t, x):
        return np.exp(1j * x @ K + rate * t).real

    return ag.Problem(kernel, lambda x: exact(0, x), BOX, 0.5, exact=exact, **terms)


def test_a_radial_kernel():
    ball = ag.Kernel.radial(lambda r: 2 / (np.pi**2 * 0.5**4) + 0 * r, dim=4, radius=0.5)
    z = 0.5 * np.linalg.norm(K)
    solved(mode(8 * special.jv(2, z) / z**2 - 1, ball), 1e-6)


def test_a_convolution_and_the_jump_integral():
    def transform(k):
        return 2 * np.exp(-0.02 * k @ k)

    kernel, shift = ag.kernels.gaussian(0.2, 2.0, dim=4), np.eye(4)[0]
    gamma = (transform(K + shift) - transform(K - shift)) / 2j
    problem = mode(
        transform(K) - 2 + gamma - transform(K) / 4,
        kernel,
        forcing=lambda t, x, u, gamma, mean: gamma - mean / 4,
        inputs=[ag.JumpIntegral(lambda e: np.sin(e[:, 0])), ag.Convolution(kernel)],
    )
    solved(problem, 1e-4)


def test_a_drift_and_a_diffusion_that_vary():
    """Geometric Brownian motions keep a product of powers in its shape."""
    powers = np.array([0.5, 1.5, -0.5, 1.0])
    rate = 0.1 * powers.sum() + 0.002 * powers @ (powers - 1)

    def exact(t, x):
        return np.exp(rate * t**2 / 2) * (x**powers).prod(axis=1)

    problem = ag.Problem(
        None,
        lambda x: exact(0, x),
        [(0.9, 1.1)] * 4,
        1.0,
        exact=exact,
        drift=lambda t, x: 0.1 * t * x,
        diffusion=lambda t, x: 0.002 * t * x**2,
    )
    assert solved(problem, 1e-5).stats.peak_points < 3000


def test_jumps_that_vary():
    powers = np.array([1.0, 2.0, 0.0, 1.0])

    def exact(t, x):
        return np.exp(2 * t * np.expm1(0.005 * powers @ powers)) * (x**powers).prod(axis=1)

    kernel = ag.kernels.gaussian(0.1, 2.0, dim=4)
    problem = ag.Problem(kernel, lambda x: exact(0, x), [(0.5, 1)] * 4, 1.0, exact=exact)
    solved(replace(problem, jump_size=lambda t, x, e: x * np.expm1(e)), 1e-4)


def test_a_system_whose_components_move_apart():
    drift, coupling = np.array([0.5, 0.0, -0.3, 0.0]), np.array([[0.0, 1.0], [-1.0, 0.0]])
    matrix = coupling + np.diag([1j * drift @ K, -0.05 * K @ K])

    def exact(t, x):
        return np.outer(np.exp(1j * x @ K), expm(t * matrix) @ [1.0, 0.5]).real

    problem = ag.Problem(
        None,
        lambda x: exact(0, x),
        BOX,
        1.0,
        lambda t, x, u: u @ coupling.T,
        exact=exact,
        drift=ag.PerComponent(drift, None),
        diffusion=ag.PerComponent(None, 0.05),
    )
    solved(problem, 1e-5)


def test_a_stiff_forcing():
    problem = cases.radial(
        lambda s: np.exp(-s / 2), lambda u: 1e4 * (0.5 - u), BOX, 1.0, diffusion=0.05
    )
    assert solved(problem, 1e-4).stats.steps < 200


def test_a_repeated_run_is_smooth_in_a_parameter():
    def problem(d):
        return mode(-d * K @ K - 1, forcing=lambda t, x, u: -u, diffusion=d)

    first, x = ag.solve(problem(0.1), tol=1e-5), points(problem(0.1))
    slope = (ag.solve(problem(0.1 + 1e-6), like=first)(x) - first(x)) / 1e-6
    assert slope == pytest.approx(-0.5 * K @ K * problem(0.1).exact(0.5, x), abs=1e-4)


@slow
def test_polynomials_that_do_not_converge_are_reported():
    problem = ag.Problem(
        None,
        lambda x: np.log((1 + (x**2).sum(axis=1)) / 2),
        [(-0.001, 0.001)] * 4,
        1.0,
        lambda t, x, u, z: -(z**2).sum(axis=1),
        diffusion=1.0,
        inputs=[ag.Gradient()],
    )
    with pytest.warns(ag.AccuracyWarning):
        solution = ag.solve(problem, tol=1e-4)
    assert abs(solution(np.zeros(4)) - 1.1014483) < solution.error_estimate


@slow
def test_a_rule_that_is_not_cut_at_the_walls_is_reported():
    problem = ag.Problem(
        ag.kernels.gaussian(0.3, 1.0, dim=4),
        lambda x: x[:, 0],
        [(0, 1)] * 4,
        0.2,
        exterior=ag.NoFlux(),
        jump_size=lambda t, x, e: e / 2,
    )
    with pytest.warns(ag.AccuracyWarning, match="not cut at the walls"):
        ag.solve(problem, tol=2e-3)


def test_jumps_along_one_axis():
    kernel = ag.Kernel.product([ag.kernels.gaussian(0.2, 1.0), None, None, None], rate=2.0)
    assert solved(mode(2 * np.expm1(-0.02), kernel), 1e-6).stats.peak_points < 5000


@slow
def test_selection_by_an_integral_keeps_a_gaussian():
    def squares(x):
        return (x**2).sum(axis=1)

    def exact(t, x):
        # The variance obeys v' = 0.01 − v².
        v = 0.1 * np.tanh(0.1 * t + np.arctanh(10 / (4 * np.pi)))
        return np.exp(-squares(x) / (2 * v)) / (2 * np.pi * v) ** 2

    problem = ag.Problem(
        None,
        lambda x: exact(0, x),
        [(-1.5, 1.5)] * 4,
        0.5,
        lambda t, x, u, mean: u * (-squares(x) / 2 - mean),
        exact=exact,
        diffusion=0.005,
        inputs=[ag.Integral(of=lambda t, y, u: -squares(y) / 2 * u)],
    )
    centre = np.zeros((1, 4))
    assert solved(problem, 1e-2)(centre) == pytest.approx(exact(0.5, centre), rel=0.01)
