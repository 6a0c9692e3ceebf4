"""An implicit step whose forcing has a kink in the gradient, beside a kink of the data."""

import numpy as np
import pytest
from scipy.stats import norm

import adaptgrid as ag


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_call_under_an_uncertain_drift(dim):
    """u rises along the first axis, so 0.1 |∇u| acts as a drift."""
    problem = ag.Problem(
        None,
        lambda x: np.maximum(x.reshape(len(x), -1)[:, 0] - 0.3, 0),
        [(-1, 1)] * dim,
        1.0,
        lambda t, x, u, p: 0.1 * np.abs(p).reshape(len(x), -1).sum(axis=1),
        diffusion=0.5,
        inputs=[ag.Gradient()],
    )
    solution = ag.solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(16))
    truth = norm.pdf(-0.2) - 0.2 * norm.cdf(-0.2)
    assert solution(np.zeros(dim)) == pytest.approx(truth, abs=1e-3)


def test_the_call_spread_with_two_rates():
    problem = ag.Problem(
        None,
        lambda x: np.maximum(x - 95, 0) - 2 * np.maximum(x - 105, 0),
        (80, 120),
        0.25,
        lambda t, x, u, p: -0.01 * u - 0.04 * x * p + 0.05 * np.maximum(x * p - u, 0),
        drift=lambda t, x: 0.05 * x,
        diffusion=lambda t, x: 0.02 * x**2,
        inputs=[ag.Gradient()],
    )
    solution = ag.solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(16))
    assert solution(100.0) == pytest.approx(2.958454, abs=1e-2)
