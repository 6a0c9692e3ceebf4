"""The plume with a heavy tail, against the Fourier integral and the asymptote of its tail."""

import numpy as np
import pytest
from scipy.special import gamma

import adaptgrid as ag
from adaptgrid.examples.heavy_tails import heavy_plume
from experiments.gallery_heavy_plume import theory


@pytest.mark.parametrize("order", [1.5, 2.0])
def test_the_plume_agrees_with_theory(order):
    problem = heavy_plume(order)
    x = np.linspace(*np.ravel(problem.domain), 120)
    solution = ag.solve(problem, tol=1e-6)
    assert np.abs(solution(x) - theory(order, x)).max() < 1e-6
    if order < 2:
        one_jump = 0.2 * 10 / gamma(-order) * (x[-1] - 10) ** (-1 - order)
        assert solution(x[-1]) == pytest.approx(one_jump, rel=0.05)


def test_an_order_of_1_is_refused():
    with pytest.raises(ag.InputError, match="above 1"):
        heavy_plume(1.0)
