"""The rules, against moments and characteristic functions in closed form."""

import itertools
from functools import cache

import numpy as np
import pytest
import references
from scipy import special, stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, laplace, power, uniform
from adaptgrid.quadrature import GaussJacobi, GaussLegendre, MonteCarlo, NewtonCotes, Sparse

LINE = (-np.inf, np.inf)
COVARIANCE = np.array([[0.01, 0.006], [0.006, 0.02]])

#: A kernel, a wave vector k, and E[exp(i k·e)].
WAVES = {
    "uniform": (lambda: uniform(0, 0.4, 2), 5.0, np.sin(1) * np.exp(1j)),
    "gaussian": (lambda: gaussian(0.1, 2, 0.04), 5.0, np.exp(0.2j - 0.125)),
    "laplace": (lambda: laplace(0.1, 2), 5.0, 0.8),
    "gap": (lambda: uniform(-0.6, -0.2, 1) + uniform(0.2, 0.6, 1), 5.0, np.sin(1) * np.cos(2)),
    "singular": (lambda: Kernel.from_distribution(stats.arcsine(-0.2, 0.4), 2), 5.0, special.j0(1)),
    "product": (
        lambda: Kernel.product([uniform(0, 0.4, 1), stats.norm(0, 0.1)], 2),
        [5.0, 3.0],
        np.sin(1) * np.exp(1j - 0.045),
    ),
    "disc": (lambda: Kernel.radial(lambda r: 1, 0.2, 2), [3.0, 4.0], 2 * special.j1(1)),
    "ball": (lambda: Kernel.radial(lambda r: r**-2, 0.2, 3), [3.0, 0, 4.0], special.sici(1)[0]),
    "correlated": (
        lambda: Kernel(stats.multivariate_normal([0.1, 0], COVARIANCE).pdf, [LINE] * 2),
        [3.0, 4.0],
        np.exp(0.3j - 0.277),
    ),
    "slope": (
        lambda: Kernel(lambda e: 1 + e[:, 0] * e[:, 1], [(-1, 1)] * 2),
        [1.0, 1.0],
        np.sin(1) ** 2 - (np.sin(1) - np.cos(1)) ** 2,
    ),
}


@cache
def kernel_of(name):
    return WAVES[name][0]()


def miss(rule, name):
    kernel, (_, k, characteristic) = kernel_of(name), WAVES[name]
    offsets, weights = rule.nodes(kernel)
    assert offsets.shape == (len(weights), kernel.dim)[: min(kernel.dim, 2)]
    return abs(weights @ np.exp(1j * np.dot(offsets, k)) / kernel.rate - characteristic)


@pytest.mark.parametrize("name", WAVES)
@pytest.mark.parametrize(
    ("rule", "bound"),
    [(GaussJacobi(48), 1e-8), (NewtonCotes(61, 4), 1e-4), (Sparse(9), 1e-6)],
    ids=str,
)
def test_every_rule_integrates_a_wave_under_every_kind_of_kernel(rule, bound, name):
    assert miss(rule, name) < bound


@pytest.mark.parametrize("name", WAVES)
def test_monte_carlo_is_within_its_standard_error(name):
    assert miss(MonteCarlo(10_000, seed=1), name) < 3 / np.sqrt(10_000)


def test_monte_carlo_has_order_one_half_and_repeats():
    errors = [
        np.sqrt(np.mean([miss(MonteCarlo(n, seed), "gaussian") ** 2 for seed in range(40)]))
        for n in (10, 1000)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.3)
    assert miss(MonteCarlo(9, 4), "disc") == miss(MonteCarlo(9, 4), "disc")


def test_gauss_legendre_is_the_classical_rule_on_each_piece():
    offsets, weights = GaussLegendre(5).nodes(uniform(-1, 1, 2.0))
    assert np.array([offsets, weights]) == pytest.approx(np.array(special.roots_legendre(5)))
    triangle = Kernel(lambda e: 1 - abs(e - 0.3), (-0.7, 1.3))
    offsets, weights = GaussLegendre(3).nodes(triangle)
    assert len(offsets) == 6
    assert weights @ (offsets - 0.3) ** 4 == pytest.approx(1 / 15, rel=1e-7)


@pytest.mark.parametrize("exponent", [-0.9, -0.5, -0.2])
def test_gauss_jacobi_is_exact_at_a_singularity_and_gauss_legendre_is_not(exponent):
    kernel, wanted = power(exponent, 1.0, 1.0), (1 + exponent) / (np.arange(0, 8, 2) + 1 + exponent)
    offsets, weights = GaussJacobi(4).nodes(kernel)
    assert weights @ offsets[:, None] ** np.arange(0, 8, 2) == pytest.approx(wanted, rel=1e-10)
    assert abs(GaussLegendre(4).nodes(kernel)[1].sum() - 1) > 1e-3


@pytest.mark.parametrize(
    ("degree", "wanted"), [(1, [1, 2, 2, 2, 1]), (2, [1, 4, 2, 4, 1]), (4, [7, 32, 12, 32, 7])]
)
def test_newton_cotes_has_the_classical_weights(degree, wanted):
    offsets, weights = NewtonCotes(5, degree).nodes(uniform(0, 4, sum(wanted)))
    assert offsets == pytest.approx(np.arange(5))
    assert weights == pytest.approx(wanted)


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4), (3, 4)])
def test_the_order_of_newton_cotes(degree, order):
    coarse, fine = (miss(NewtonCotes(n, degree), "uniform") for n in (13, 25))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_sparse_is_exact_up_to_its_total_degree(level):
    laws = [stats.norm(0.3, 0.5), stats.uniform(0, 1), stats.gamma(2.5, 0, 0.2), stats.beta(2, 0.5)]
    offsets, weights = Sparse(level).nodes(Kernel.product(laws, 2.0))
    moments = np.array([[law.moment(k) for k in range(2 * level + 2)] for law in laws])
    for powers in itertools.product(range(2 * level + 2), repeat=4):
        if sum(powers) <= 2 * level + 1:
            wanted = 2 * moments[range(4), powers].prod()
            assert weights @ (offsets**powers).prod(axis=1) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3, 5])
def test_sparse_is_exact_for_a_radial_kernel(dim):
    kernel = Kernel.radial(lambda r: r ** (1 - dim), 1.0, dim)  # The length is uniform.
    e, weights = Sparse(2).nodes(kernel)
    moments = [e[:, 0] ** 2, e[:, 1] ** 4, e[:, 0] ** 2 * e[:, 1] ** 2, e[:, 0] ** 3 * e[:, 1]]
    mixed = 1 / (5 * dim * (dim + 2))
    assert moments @ weights / kernel.rate == pytest.approx([1 / (3 * dim), 3 * mixed, mixed, 0])


def test_sparse_is_short_in_many_dimensions():
    assert len(Sparse(2).nodes(gaussian(0.1, 1.0, dim=10))[1]) < 300


@pytest.mark.parametrize("rule", [GaussLegendre(200), NewtonCotes(200), Sparse(20)], ids=str)
def test_fat_tails(rule):
    offsets, weights = rule.nodes(Kernel.from_distribution(stats.cauchy(), 1.0))
    assert weights.sum() == pytest.approx(1)
    assert weights @ (1 / (1 + offsets**2)) == pytest.approx(0.5, abs=1e-3)


class Midpoints:
    def nodes(self, kernel):
        edges = np.linspace(*kernel.support, 101)
        offsets = (edges[1:] + edges[:-1]) / 2
        return offsets, np.diff(edges) * kernel(offsets)


class Fixed:
    def __init__(self, result):
        self.result = result

    def nodes(self, kernel):
        return self.result


def solved(rule, name="uniform"):
    problem = references.mode(kernel_of(name), WAVES[name][2])
    return ag.solve(problem, grid=ag.Uniform(65, 5), scheme=ag.Theta(2, quadrature=rule))


@pytest.mark.parametrize(
    ("rule", "bound"),
    [(GaussLegendre(8), 1e-7), (NewtonCotes(41, 2), 1e-6), (Sparse(5), 1e-7), (Midpoints(), 2e-5)],
)
def test_the_solver_takes_any_rule(rule, bound):
    assert solved(rule).error(norm="max") < bound


def test_a_rule_that_misses_mass_warns():
    with pytest.warns(ag.AccuracyWarning, match="GaussJacobi"):
        solved(GaussLegendre(4), "singular")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussLegendre(0), "`n`"),
        (lambda: GaussJacobi(2.5), "`n`"),
        (lambda: NewtonCotes(2, degree=2), "`n`"),
        (lambda: NewtonCotes(20, degree=9), "`degree`"),
        (lambda: Sparse(-1), "`level`"),
        (lambda: MonteCarlo(10**9), "`n`"),
        (lambda: MonteCarlo(10, seed=-1), "`seed`"),
        (lambda: GaussLegendre(100).nodes(gaussian(1, 1, dim=6)), "limit"),
        (lambda: Sparse(20).nodes(gaussian(1, 1, dim=10)), "limit"),
        (lambda: GaussLegendre(4).nodes(abs), "must be a Kernel"),
        (lambda: MonteCarlo(4).nodes(abs), "must be a Kernel"),
        (lambda: Sparse(4).nodes(abs), "must be a Kernel"),
        (lambda: solved(GaussLegendre), "`quadrature`"),
        (lambda: solved(Fixed(None)), r"\(offsets, weights\)"),
        (lambda: solved(Fixed(([0.1, 0.2], [2.0]))), "shapes"),
        (lambda: solved(Fixed(([np.nan], [2.0]))), "finite"),
        (lambda: solved(Fixed(([0.1], [-2.0]))), "add up to -2"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()
