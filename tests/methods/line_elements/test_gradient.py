"""`Solution.gradient` on every kind of interpolant."""

from dataclasses import replace

import numpy as np
import pytest
from references import mode

import adaptgrid as ag

RATE, SIGMA = 2.0, 0.1


@pytest.mark.parametrize(
    ("k", "settings", "bound"),
    [
        (3.0, {"tol": 1e-9}, 1e-6),
        (3.0, {"grid": ag.Uniform(65, 5), "scheme": ag.Theta(1)}, 1e-4),
        ([2.0, -1.0], {"grid": ag.Uniform(17, 5), "scheme": ag.Theta(1)}, 1e-3),
        ([2.0, -1.0], {"grid": ag.Adaptive(1e-5), "scheme": ag.Theta(1)}, 2e-3),
    ],
)
def test_the_gradient_of_a_system_of_waves(k, settings, bound):
    dim, damping = np.size(k), np.exp(-(SIGMA**2) * np.dot(k, k) / 2)
    wave = mode(ag.kernels.gaussian(SIGMA, RATE, dim=dim), damping, k, [(1.0, 1.5)] * dim)
    system = replace(wave, initial=lambda x: np.outer(wave.initial(x), [1, 2, 3]), exact=None)
    solution = ag.solve(system, save_at=[0.2], **settings)
    x = 1 + np.random.default_rng(0).random((40, *np.shape(k))) / 2
    for t in (0.2, None):
        slopes = -np.sin(np.dot(x, k)) * np.exp(RATE * (t or wave.t_end) * (damping - 1))
        expected = np.multiply.outer(np.outer(slopes, [1, 2, 3]), k)
        np.testing.assert_allclose(solution.gradient(x, t), expected, 0, bound, strict=True)


def test_one_point_gives_one_number_and_none_may_lie_outside():
    problem = ag.Problem(ag.kernels.gaussian(SIGMA, RATE), lambda x: 3 * x, (0, 1), 0.5)
    solution = ag.solve(problem, tol=1e-8)
    np.testing.assert_allclose(solution.gradient(1.0), 3.0, atol=1e-5, strict=True)
    with pytest.raises(ag.InputError, match="`x`"):
        solution.gradient(1.5)
