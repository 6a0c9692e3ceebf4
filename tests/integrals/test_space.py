"""Whole solves in more than one dimension, on grids of the user's choice."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import references
from scipy import integrate, special, stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, laplace, uniform
from adaptgrid.quadrature import GaussJacobi, MonteCarlo, Sparse

LINE = (-np.inf, np.inf)
WAVE = np.array([4.0, -3.0, 2.0, 1.0])


def at_rate_two(kernel):
    return kernel * (2 / kernel.rate)


def radial_power(k, exponent=0.0, radius=0.2):
    """Return the kernel r**exponent on a ball, and its characteristic function at k."""
    power = exponent + len(k) - 1

    def on_sphere(s):
        return special.hyp0f1(len(k) / 2, -(k @ k) * (radius * s) ** 2 / 4)

    mean, _ = integrate.quad(on_sphere, 0, 1, weight="alg", wvar=(power, 0))
    return at_rate_two(Kernel.radial(lambda r: r**exponent, radius, len(k))), (power + 1) * mean


def shifted(k):
    sigma, mean = np.linspace(0.05, 0.1, len(k)), np.linspace(0.05, -0.02, len(k))
    return gaussian(sigma, 2.0, mean), np.exp(1j * k @ mean - (k * k) @ sigma**2 / 2)


def product(k):
    kernel = Kernel.product([uniform(0, 0.2, 1), *[laplace(0.03, 1)] * (len(k) - 1)], 2.0)
    return kernel, np.exp(0.1j * k[0]) * np.sinc(0.1 * k[0] / np.pi) / np.prod(
        1 + 9e-4 * k[1:] ** 2
    )


def singular(k):
    return radial_power(k, 0.5 - len(k))


def correlated(k):
    mean, covariance = np.linspace(0.05, -0.02, len(k)), 0.002 * np.eye(len(k)) + 0.003
    kernel = Kernel(stats.multivariate_normal(mean, covariance).pdf, [LINE] * len(k))
    return 2 * kernel, np.exp(1j * k @ mean - k @ covariance @ k / 2)


def student(k):
    kernel = Kernel.radial(lambda r: (1 + (r / 0.02) ** 2) ** (-(len(k) + 3) / 2), np.inf, len(k))
    phase = 0.02 * np.linalg.norm(k)
    return at_rate_two(kernel), (1 + phase) * np.exp(-phase)


def mixed(k):
    (first, one), (second, other) = shifted(k), radial_power(k)
    return first.reflected() / 4 + second * 0.75, one.conjugate() / 4 + 0.75 * other


@cache
def mode(kind, dim, k=1.0):
    wave = k * WAVE[:dim]
    return references.mode(*kind(wave), wave, [(0.0, 1.0)] * dim)


def error(problem, grid, steps=1, rule=None):
    """Return the largest error at random points."""
    solution = ag.solve(problem, grid=grid, scheme=ag.Theta(steps, quadrature=rule))
    x = np.random.default_rng(0).random((2000, problem.kernel.dim))
    return np.abs(solution(x) - problem.exact(problem.t_end, x)).max()


def order(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


GRIDS = {
    "adaptive": ag.Adaptive(3e-5),
    "uniform": ag.Uniform(25),
    "tensor": ag.Tensor([np.linspace(0, 1, 29) ** 1.2, np.linspace(0, 1, 21)]),
}


@pytest.mark.parametrize("kind", [shifted, product, singular, correlated, mixed])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("exterior", [ag.WholeSpace, ag.KnownSolution, ag.VolumeConstraint])
def test_a_wave_in_the_plane(kind, grid, exterior):
    problem = mode(kind, 2)
    if exterior is not ag.WholeSpace:
        problem = replace(problem, exterior=exterior(problem.exact))
    # Only values that change on stopped paths leave an error in time.
    steps = 24 if exterior is ag.VolumeConstraint else 2
    assert error(problem, GRIDS[grid], steps) < 1e-4


@pytest.mark.parametrize("grid", ["adaptive", "uniform"])
def test_a_fat_tail(grid):
    assert error(mode(student, 2), GRIDS[grid]) < 1e-4


@pytest.mark.parametrize("radius", [0.004, 1.5])
def test_a_kernel_much_narrower_than_a_cell_or_wider_than_the_domain(radius):
    kernel, characteristic = radial_power(WAVE[:2], radius=radius)
    speed = max(1.0, 0.2 / radius)
    problem = references.mode(speed * kernel, characteristic, WAVE[:2], [(0.0, 1.0)] * 2)
    assert error(problem, ag.Uniform(25, 5)) < 2e-6


@pytest.mark.parametrize("kind", [product, singular])
@pytest.mark.parametrize("grid", [ag.Adaptive(1e-3), ag.Uniform(13)], ids=["adaptive", "uniform"])
def test_a_wave_in_three_dimensions(kind, grid):
    assert error(mode(kind, 3), grid) < 1e-3


@pytest.mark.parametrize("kind", [shifted, singular])
def test_a_wave_in_four_dimensions(kind):
    assert error(mode(kind, 4, k=0.5), ag.Uniform(7, 5)) < 1e-4


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_order_in_space_under_a_radial_singular_kernel(degree):
    errors = [error(mode(singular, 2), ag.Uniform(n, degree)) for n in (17, 33, 65)]
    assert order(errors) == pytest.approx(degree + 1, abs=0.35)


def test_the_order_in_time_of_a_nonlinear_system():
    wave = mode(singular, 2, k=0.5)

    def exact(t, x):
        return np.column_stack([wave.exact(t, x), 1 - wave.exact(t, x) / 2])

    def reaction(u):
        return np.column_stack([u[:, 0] * (1 - u[:, 1]), np.sin(u[:, 0]) - u[:, 1] ** 2])

    # The factor exp(t) makes the forcing vary along the solution, so the steps leave an error.
    def grown(t, x):
        return np.exp(t) * exact(t, x)

    def forcing(t, x, u):
        return grown(t, x) + reaction(u) - reaction(grown(t, x))

    problem = replace(wave, initial=lambda x: exact(0.0, x), forcing=forcing, exact=grown)
    assert order([error(problem, ag.Uniform(17, 5), n) for n in (2, 4, 8)]) == pytest.approx(
        2, 0.05
    )


@pytest.mark.parametrize(
    ("dim", "tol", "level", "bound"), [(2, 4e-6, 8, 1e-3), (3, 1e-4, 4, 0.015)]
)
def test_a_ball(dim, tol, level, bound):
    grid = ag.Adaptive(tol, 1, max_level=level, norm="l1")
    solution = ag.solve(references.ball(dim=dim), grid=grid, scheme=ag.Theta(1))
    assert solution.error(norm="l1") < bound
    assert solution.stats.points < 10_000


@pytest.mark.parametrize("sigma", [0.1, 0.01])
@pytest.mark.parametrize(
    "grid",
    [ag.Adaptive(1e-5, 1, max_level=7, norm="l1"), ag.Uniform(65, 1)],
    ids=["adaptive", "uniform"],
)
def test_a_lattice_adds_little_to_the_error_at_a_discontinuity(sigma, grid):
    problem = references.ball(sigma=sigma)
    radial = at_rate_two(Kernel.radial(lambda r: np.exp(-((r / sigma) ** 2) / 2), np.inf, 2))
    by_axis, by_lattice = (
        ag.solve(replace(problem, kernel=kernel), grid=grid, scheme=ag.Theta(1))
        for kernel in (problem.kernel, radial)
    )
    x = np.random.default_rng(0).random((20_000, 2))
    assert np.abs(by_axis(x) - by_lattice(x)).mean() < 0.03 * by_axis.error(norm="l1")


@pytest.mark.parametrize("grid", [ag.Adaptive(1e-4), ag.Uniform(33)], ids=["adaptive", "uniform"])
def test_a_constraint_that_drains_the_domain(grid):
    # Every jump within the domain is equally likely, so a constant stays one, and decays.
    kernel = Kernel.radial(lambda r: 0.5, 1.5, 2)
    problem = ag.Problem(
        kernel,
        lambda x: 1,
        [(0, 1)] * 2,
        0.5,
        exterior=ag.VolumeConstraint(0.0),
        exact=lambda t, x: np.exp((0.5 - 0.5 * np.pi * 1.5**2) * t),
    )
    assert error(problem, grid) < 1e-5


def test_a_bump_in_four_dimensions():
    problem = references.bump(np.sqrt(0.5), 0.5, 0.05, dim=4)
    assert ag.solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(1)).error() < 1e-3


@pytest.mark.parametrize("kind", [shifted, product, singular, correlated])
@pytest.mark.parametrize("grid", ["adaptive", "uniform"])
def test_sparse_quadrature(kind, grid):
    coarse, fine = (error(mode(kind, 2), GRIDS[grid], rule=Sparse(level)) for level in (0, 3))
    assert fine < 1e-4 < 1e-2 < coarse


def test_gauss_jacobi_at_a_radial_singularity():
    assert error(mode(singular, 2), GRIDS["uniform"], rule=GaussJacobi(4)) < 1e-4


def test_monte_carlo_solves_the_equation_of_its_own_jumps():
    problem, rule = mode(singular, 2), MonteCarlo(100, seed=3)
    sampled = np.exp(1j * rule.nodes(problem.kernel)[0] @ WAVE[:2]).mean()
    own = references.mode(problem.kernel, sampled, WAVE[:2], problem.domain)
    assert error(own, GRIDS["adaptive"], rule=rule) < 1e-4
    assert 1e-4 < error(problem, GRIDS["adaptive"], rule=rule) < 3 / np.sqrt(100)
