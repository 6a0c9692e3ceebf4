"""`Solution.integrate`, against integrals that are known in closed form."""

import numpy as np
import pytest
from scipy import special

import adaptgrid as ag


def frozen(initial, dim, grid):
    """Return the interpolant of `initial` on a grid, as a solution."""
    problem = ag.Problem(None, initial, [(0, 1), (-1, 2), (0, 2)][:dim], 1, lambda t, x, u: 0 * u)
    return ag.solve(problem, grid=grid, scheme=ag.Theta(1))


def test_mass_and_moments_over_time_and_after_loading(tmp_path):
    kernel = ag.kernels.uniform(-0.5, 0.5, rate=2)
    problem = ag.Problem(kernel, lambda x: abs(x) < 1, (-9, 9), 1, lambda t, x, u: -u)
    solution, times = ag.solve(problem, tol=1e-7, dense_output=True), np.array([[0.1, 0.37, 1]])
    solution.save(tmp_path / "run.npz")
    mass = 2 * np.exp(-times)
    for own in (solution, ag.load(tmp_path / "run.npz")):
        assert own.integrate(t=times) == pytest.approx(mass, abs=1e-7)
        moments = own.integrate(lambda x, u: np.column_stack([u * (x > 0), u * x * x]), times)
        expected = np.stack([mass / 2, mass * (1 / 3 + 2 * times * kernel.variance)], axis=-1)
        assert moments == pytest.approx(expected, abs=1e-6)
    assert solution.integrate(lambda x, u: x > 0.123) == pytest.approx(8.877, rel=1e-9)
    assert isinstance(solution.integrate(), float)
    assert solution.integrate(t=[]).shape == (0,)
    with pytest.raises(ag.InputError, match="`f`"):
        solution.integrate(3)


def test_a_system_in_the_plane():
    def initial(x):
        return np.exp(-(x**2).sum(axis=1))[:, None] * [1, 2]

    solution = ag.solve(ag.Problem(None, initial, [(-1, 1)] * 2, 1, diffusion=0.25), tol=1e-7)
    assert solution.integrate() == pytest.approx(
        np.pi * special.erf(0.5**0.5) ** 2 * np.array([1, 2]), abs=1e-6
    )
    product = solution.integrate(lambda x, u: u[:, 0] * u[:, 1])
    assert product == pytest.approx(np.pi / 2 * special.erf(1) ** 2, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_integral_on_a_sparse_grid_is_that_of_its_interpolant(order):
    grid = ag.Adaptive(1e-3, order=order, max_level=5)
    solution = frozen(lambda x: np.exp(x[:, 0] * x[:, 1]) * np.cos(2 * x[:, 1]), 2, grid)
    z, _ = np.polynomial.legendre.leggauss(2)
    shares = ((np.arange(128)[:, None] + (1 + z) / 2) / 128).ravel()
    x = np.stack(np.meshgrid(shares, 3 * shares - 1), axis=-1)
    assert solution.integrate() == pytest.approx(3 * solution(x).mean(), rel=1e-12)
    if order == 3:
        squares = 3 * np.mean(solution(x) ** 2)
        assert solution.integrate(lambda x, u: u * u) == pytest.approx(squares, rel=1e-4)


def test_a_rough_quasi_random_integral_gets_a_warning():
    solution = frozen(lambda x: x[:, 0], 3, ag.Adaptive(1e-3))
    with pytest.warns(ag.AccuracyWarning, match="quasi-random"):
        solution.integrate(lambda x, u: np.exp(-3e3 * ((x - 0.3) ** 2).sum(axis=1)))


def test_a_tensor_grid_whose_rule_is_taken_in_parts():
    solution = frozen(lambda x: x[:, 0] * x[:, 1] ** 2, 2, ag.Uniform(300, order=2))
    assert solution.integrate(lambda x, u: u * u) == pytest.approx(11 / 5, rel=1e-10)


@pytest.mark.parametrize("dim", [1, 2])
def test_given_values_beyond_a_region_are_left_out(dim, tmp_path):
    ball = ag.VolumeConstraint(3.0, lambda x: (x**2).reshape(len(x), -1).sum(axis=1) < 0.49)
    kernel = ag.kernels.gaussian(0.3, 1, dim=dim)
    problem = ag.Problem(kernel, lambda x: 3.0, [(-1, 1)] * dim, 0.1, exterior=ball)
    ag.solve(problem, tol=1e-3).save(tmp_path / "run.npz")
    solution, volume = ag.load(tmp_path / "run.npz"), (1.4, 0.49 * np.pi)[dim - 1]
    assert solution.integrate() == pytest.approx(3 * volume, rel=1e-4)
    assert solution.integrate(lambda x, u: 1) == pytest.approx(volume, rel=1e-5)
