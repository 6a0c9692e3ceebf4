"""`JumpIntegral` with `of`, and jumps along some axes only."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import adaptgrid as ag

JUMPS = ag.kernels.gaussian(0.2, 1.5, 0.1)
ALONG_X = ag.Kernel.product([JUMPS, None], 1.5)

# exp(u) solves the linear equation.
ENTROPIC = ag.Problem(
    JUMPS,
    lambda x: np.log(2 + np.cos(x)),
    (0, 1),
    1,
    lambda t, x, u, gamma: gamma,
    exact=lambda t, x: np.log(2 + np.exp(1j * x + t * JUMPS.symbol(1.0)).real),
    inputs=[ag.JumpIntegral(of=lambda change: np.expm1(change) - change)],
)


def test_a_nonlinear_jump_integral_meets_tol():
    solution = ag.solve(ENTROPIC, tol=1e-6)
    assert solution.error(norm="max") <= solution.error_estimate <= 1e-6


@pytest.mark.parametrize(
    "exterior",
    [ag.NoFlux(), pytest.param(ag.Periodic(), marks=pytest.mark.slow), ag.VolumeConstraint(0.0)],
)
def test_it_is_the_logarithm_of_a_linear_problem_under_each_exterior(exterior):
    problem = replace(
        ENTROPIC, exterior=exterior, initial=lambda x: np.sin(2 * np.pi * x), t_end=0.3
    )
    outside = ag.VolumeConstraint(1.0) if isinstance(exterior, ag.VolumeConstraint) else exterior
    linear = ag.solve(
        ag.Problem(JUMPS, lambda x: np.exp(problem.initial(x)), (0, 1), 0.3, None, outside)
    )
    solution = ag.solve(problem, tol=1e-3)
    assert solution.error(lambda t, x: np.log(linear(x)), "max") <= 1e-3


def test_a_bsde_has_that_gamma():
    entry = ag.JumpIntegral(np.abs, of=np.square)
    result = ag.solve(ag.BSDE(0.0, 1.0, lambda x: x, kernel=JUMPS, gamma=entry), tol=1e-4)
    truth = integrate.quad(lambda e: np.abs(e) ** 3 * JUMPS(e), -2, 2, points=[0])[0]
    assert result.gamma0 == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("settings", [{"tol": 1e-4}, {"grid": ag.Adaptive(1e-4)}])
def test_walls_do_not_stop_jumps_that_run_along_them(settings):
    line = ag.solve(ag.Problem(JUMPS, np.cos, (0, 1), 1, exterior=ag.NoFlux()))
    problem = ag.Problem(
        ALONG_X, lambda x: np.cos(x[:, 0]) * (1 + x[:, 1]), [(0, 1)] * 2, 1, exterior=ag.NoFlux()
    )
    solution = ag.solve(problem, **settings)
    assert solution.error(lambda t, x: line(x[:, 0]) * (1 + x[:, 1]), "max") < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "sampling"])
def test_bates_model_has_its_characteristic_function(method):
    kappa, theta, xi, rho, k = 2.0, 0.1, 0.3, -0.5, 3.0

    def riccati(t, w):
        square = -(k**2 + 1j * k) / 2 + (1j * k * rho * xi - kappa) * w[1] + (xi * w[1]) ** 2 / 2
        return [kappa * theta * w[1] + JUMPS.symbol(k), square]

    a, b = integrate.solve_ivp(riccati, (0, 0.5), [0j, 0j], rtol=1e-10, atol=1e-12).y[:, -1]
    root = np.array([[1, 0], [rho * xi, xi * np.sqrt(1 - rho**2)]])
    bsde = ag.BSDE(
        [0.0, 0.1],
        0.5,
        lambda x: np.cos(k * x[:, 0]),
        drift=lambda s, x: np.column_stack([-x[:, 1] / 2, kappa * (theta - x[:, 1])]),
        volatility=lambda s, x: np.sqrt(np.maximum(x[:, 1], 0))[:, None, None] * root,
        kernel=ALONG_X,
    )
    result = ag.solve(bsde, tol=5e-3, method=method)
    assert abs(result.y0 - np.exp(a + 0.1 * b).real) <= result.error_estimate <= 5e-3


def test_a_product_needs_an_axis_that_jumps():
    with pytest.raises(ag.InputError, match="may be None"):
        ag.Kernel.product([None, None], 1.0)
