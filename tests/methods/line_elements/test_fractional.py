"""Non-integrable kernels on a line meet `tol`, against closed forms and Fourier integrals."""

import levy_truth as truth
import numpy as np
import pytest
from scipy.special import gamma

import adaptgrid as ag
from adaptgrid.kernels import cgmy, fractional

LINE, EDGE = (-np.inf, np.inf), 1 / np.pi
slow = pytest.mark.slow


def orders_and_tolerances(*quick):
    cases = [(s, tol) for s in (0.1, 0.25, 0.5, 0.75, 0.9) for tol in (1e-3, 1e-6)]
    return pytest.mark.parametrize(
        ("s", "tol"), [pytest.param(*case, marks=[] if case in quick else slow) for case in cases]
    )


def check(solution, x, expected, tol, t=None):
    assert np.abs(solution(x, t) - expected).max() < tol


def bump(x):
    return np.exp(-(x**2))


@orders_and_tolerances((0.1, 1e-3), (0.75, 1e-6))
def test_the_fractional_heat_equation_from_a_bump(s, tol):
    solution = ag.solve(ag.Problem(fractional(s), bump, (-4, 5), 0.7), tol=tol)
    x = np.linspace(-4, 5, 181)
    check(solution, x, truth.bump(truth.stable(s), 0.7, x), tol)


@orders_and_tolerances((0.25, 1e-3), (0.5, 1e-6))
def test_the_fractional_heat_equation_from_a_step(s, tol):
    solution = ag.solve(ag.Problem(fractional(s), lambda x: x > EDGE, (-1, 2), 0.5), tol=tol)
    x = truth.towards(EDGE, -1, 2, nearest=1e-12)
    check(solution, x, truth.step(truth.stable(s), 0.5, x - EDGE), tol)


@orders_and_tolerances((0.25, 1e-3), (0.75, 1e-6))
def test_the_fractional_poisson_problem_on_an_interval(s, tol):
    problem = ag.Problem(
        fractional(s), lambda x: 0, (-1, 1), np.inf, lambda t, x, u: 1, ag.VolumeConstraint(0.0)
    )
    x = truth.towards([-1, 1], -1, 1, nearest=2e-6)
    check(ag.solve(problem, tol=tol), x, truth.torsion(s, x), tol)


@pytest.mark.parametrize(
    ("s", "rate"),
    [
        pytest.param(0.25, 0.9701654187, marks=slow),
        (0.5, 1.1577738837),
        pytest.param(0.75, 1.5975035456, marks=slow),
    ],
)
def test_the_slowest_decay_rate_on_an_interval(s, rate):
    # The rates are Rayleigh–Ritz values. A growth of 1 keeps u from getting small.
    problem = ag.Problem(
        fractional(s), bump, (-1, 1), 16, lambda t, x, u: u, ag.VolumeConstraint(0.0)
    )
    times = (5, 6) if s > 0.5 else (15, 16)
    solution = ag.solve(problem, tol=1e-7, save_at=times)
    assert 1 + np.log(solution(0.0, times[0]) / solution(0.0, times[1])) == pytest.approx(
        rate, abs=1e-6
    )


def call(kernel, growth, spot, strike, t_end, tol=1e-6):
    """Return a call's price at the rate 0.1. `growth` is the jump term's eigenvalue on exp(x)."""
    x = np.log(spot / strike)
    problem = ag.Problem(
        kernel,
        lambda x: strike * np.maximum(np.exp(x) - 1, 0),
        (x - 0.2, x + 0.2),
        t_end,
        lambda t, x, u: -0.1 * u,
        drift=0.1 - growth,
    )
    return ag.solve(problem, tol=tol)(x)


@pytest.mark.parametrize(
    ("y", "price", "typed"),
    [
        (0.5, 19.8129488431, False),
        (1.5, 49.7909054685, True),
        pytest.param(0.5, 19.8129488431, True, marks=slow),
        pytest.param(1.5, 49.7909054685, False, marks=slow),
        pytest.param(1.98, 99.9999055101, False, marks=slow),
        pytest.param(1.98, 99.9999055101, True, marks=slow),
    ],
)
def test_cgmy_prices(y, price, typed):
    kernel = cgmy(1, 5, 5, y)
    if typed:
        kernel = ag.Kernel(lambda e: np.exp(-5 * abs(e)) / abs(e) ** (1 + y), LINE)
    growth = gamma(-y) * (4**y + 6**y - 2 * 5**y)
    assert call(kernel, growth, 100, 100, 1) == pytest.approx(price, abs=1e-6)


@slow
@pytest.mark.parametrize(("t_end", "price"), [(0.1, 10.9937031867), (1, 19.0993547242)])
def test_variance_gamma_prices(t_end, price):
    sigma, theta, nu = 0.12, -0.14, 0.2
    g, m = (np.sqrt(theta**2 + 2 * sigma**2 / nu) + np.array([theta, -theta])) / sigma**2
    growth = -np.log(1 - theta * nu - sigma**2 * nu / 2) / nu
    assert call(cgmy(1 / nu, g, m, 0), growth, 100, 90, t_end) == pytest.approx(price, abs=1e-6)


def test_a_compensated_one_sided_kernel_follows_its_symbol():
    kernel = ag.Kernel(lambda e: e**-2.5, (0, np.inf), singularities={0.0: -2.5}).compensated()
    solution = ag.solve(ag.Problem(kernel, bump, (-4, 4), 0.5), tol=1e-6)
    x = np.linspace(-4, 4, 161)
    check(solution, x, truth.bump(truth.tempered(1, 0.0, 1.5), 0.5, x), 1e-6)
