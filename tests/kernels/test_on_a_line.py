"""Kernels of one variable from a user's function, against integrals in closed form."""

import math
import pickle

import numpy as np
import pytest
import references
from scipy import special, stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, laplace, power, uniform
from adaptgrid.kernels.kernel import measure_of

LINE, HALF, ROOT_PI = (-np.inf, np.inf), (0, np.inf), math.sqrt(math.pi)


def bell(e, mean=0.0, width=1.0):
    return np.exp(-(((e - mean) / width) ** 2))


#: The density, its support, and its mass, mean and variance.
KNOWN = {
    "kinks": (lambda e: np.maximum(1 - abs(e - 0.1) / 0.3, 0), LINE, 0.3, 0.1, 0.015),
    "boolean": (lambda e: abs(e - 0.1) < 0.3, LINE, 0.6, 0.1, 0.03),
    "constant": (lambda e: 2, (1, 4), 6, 2.5, 0.75),
    "scalar only": (lambda e: math.exp(-e) if e > 0 else 0, LINE, 1, 1, 1),
    "semicircle": (lambda e: np.sqrt(0.01 - e * e), (-0.1, 0.1), np.pi / 200, 0, 0.0025),
    "arcsine": (lambda e: (0.09 - e * e) ** -0.5, (-0.3, 0.3), np.pi, 0, 0.045),
    "logarithm": (lambda e: -np.log(abs(e - 0.3)), (-0.7, 1.3), 2, 0.3, 1 / 9),
    "bessel": (lambda e: special.k0(abs(e)), LINE, np.pi, 0, 1),
    "tempered": (lambda e: np.exp(-e) / e**0.7, HALF, math.gamma(0.3), 0.3, 0.3),
    "one-sided pole": (lambda e: np.where(e > 1, (e - 1) ** -0.5, 0), (0, 2), 2, 4 / 3, 4 / 45),
    "overflows far out": (lambda e: np.exp(e) / (1 + np.exp(e)) ** 2, LINE, 1, 0, np.pi**2 / 3),
    "overflows at 0": (lambda e: np.exp(-1 / e) / e**13, HALF, math.gamma(12), 1 / 11, 1 / 1210),
    "narrow": (lambda e: bell(e, 0, 1e-9), LINE, 1e-9 * ROOT_PI, 0, 5e-19),
    "wide": (lambda e: bell(e, 0, 1e9), LINE, 1e9 * ROOT_PI, 0, 5e17),
    "off centre": (lambda e: bell(e, 5, 1e-3), LINE, 1e-3 * ROOT_PI, 5, 5e-7),
    "huge": (lambda e: 1e200 * bell(e), LINE, 1e200 * ROOT_PI, 0, 0.5),
    "tiny": (lambda e: 1e-200 * bell(e), LINE, 1e-200 * ROOT_PI, 0, 0.5),
    "loose support": (bell, (-1e300, 1e300), ROOT_PI, 0, 0.5),
}


@pytest.mark.parametrize("name", KNOWN)
def test_mass_and_moments_follow_from_the_function_alone(name):
    density, support, mass, mean, variance = KNOWN[name]
    kernel = Kernel(density, support)
    assert kernel.rate == pytest.approx(mass, rel=1e-9, abs=0)
    assert kernel.mean == pytest.approx(mean, abs=1e-8 * math.sqrt(variance))
    assert kernel.variance == pytest.approx(variance, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("density", "support", "mass"),
    [
        (lambda e: np.floor(200 * e), (0, 1), 99.5),
        (lambda e: 1 + np.cos(600 * np.pi * e), (0, 1), 1),
        (lambda e: abs(np.sin(e)) ** -0.5, (0, 4 * np.pi), 4 * special.beta(0.25, 0.5)),
        (lambda e: -np.log(e) / np.sqrt(e), (0, 1), 4),
        (lambda e: e**-0.9 + e**-0.8, (0, 1), 15),
        (lambda e: (1 + abs(e)) ** -1.1, LINE, 20),
        (lambda e: (1 + e) ** -1.1 + (1 + e) ** -1.2, HALF, 15),
        (lambda e: e / (np.exp(e) - 1), HALF, np.pi**2 / 6),
        (lambda e: e**3 / (np.exp(e) - 1), HALF, np.pi**4 / 15),
        (lambda e: bell(e) + 1e3 * (abs(e - 0.7313) < 5e-4), LINE, ROOT_PI + 1),
    ],
)
def test_mass_of_awkward_formulas(density, support, mass):
    assert Kernel(density, support).rate == pytest.approx(mass, rel=1e-9)


@pytest.mark.parametrize("exponent", [-0.1, -0.5, -0.9, -0.99])
@pytest.mark.parametrize("at", [0.0, 1 / np.pi, 100.3])
@pytest.mark.parametrize("hinted", [False, True])
def test_a_singularity_is_found_with_or_without_a_hint(exponent, at, hinted):
    hint = {at: exponent} if hinted else None
    kernel = Kernel(lambda e: abs(e - at) ** exponent, (at - 0.4, at + 0.7), singularities=hint)
    mass = (0.4 ** (1 + exponent) + 0.7 ** (1 + exponent)) / (1 + exponent)
    assert kernel.rate == pytest.approx(mass, rel=1e-10)
    assert measure_of(kernel).line.singularities == pytest.approx({at: exponent})


def test_wrong_hints_do_no_harm():
    kernel = Kernel(bell, LINE, breaks=[0.2, -40, np.inf], singularities={0.5: -0.5})
    assert kernel.rate == pytest.approx(ROOT_PI, rel=1e-12)


def test_a_hint_points_out_a_peak_that_probing_cannot_find():
    with pytest.raises(ag.InputError, match="`breaks`"):
        Kernel(lambda e: bell(e, 1e3, 1e-3), LINE)
    kernel = Kernel(lambda e: bell(e) + 1e6 * bell(e, 7.0, 1e-6), LINE, breaks=[7.0])
    assert kernel.rate == pytest.approx(2 * ROOT_PI, rel=1e-9)


@pytest.mark.parametrize(
    ("low", "high"), [(0, 0.5), (2, np.inf)], ids=["at a singularity", "in a tail"]
)
def test_a_barely_integrable_kernel_warns(low, high):
    with pytest.warns(ag.AccuracyWarning, match="resolved only"):
        kernel = Kernel(lambda e: 1 / (e * np.log(e) ** 2), (low, high))
    assert kernel.rate == pytest.approx(1 / np.log(2), rel=3e-3)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.t(3, scale=0.1),
        stats.cauchy(2, 1e-3),
        stats.beta(0.5, 0.3),
        stats.gamma(0.4, -1),
        stats.lognorm(2),
        stats.levy(),
        stats.triang(0.3, 50),
        stats.burr(10.5, 4.3),
        stats.invweibull(10.6),
        stats.rdist(1.6),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_a_distribution_keeps_its_quantiles(frozen):
    kernel, chances = Kernel.from_distribution(frozen, 3.0), np.array([0.01, 0.3, 0.5, 0.9])
    offsets = frozen.ppf(chances)
    assert kernel.rate == pytest.approx(3.0)
    assert kernel(offsets) == pytest.approx(3 * frozen.pdf(offsets), rel=1e-8)
    assert measure_of(kernel).line.below(offsets) == pytest.approx(chances, abs=1e-8)


def test_a_distribution_whose_mass_is_not_all_found_warns():
    spiked = stats.rv_histogram(([7, 0, 3, 0], [0, 1, 77, 77 + 1e-7, 100]), density=False)
    with pytest.warns(ag.AccuracyWarning, match="mass 0.7"):
        Kernel.from_distribution(spiked, 1.0)


@pytest.mark.parametrize(
    ("frozen", "mean", "variance"),
    [
        (stats.t(3), 0, 3),
        (stats.t(2), 0, np.inf),
        (stats.pareto(1.5), 3, np.inf),
        (stats.levy(), np.inf, np.inf),
        (stats.cauchy(), np.nan, np.inf),
    ],
)
def test_moments_of_fat_tails(frozen, mean, variance):
    kernel = Kernel.from_distribution(frozen, 1.0)
    wanted = pytest.approx((mean, variance), rel=1e-5, abs=1e-8, nan_ok=True)
    assert (kernel.mean, kernel.variance) == wanted


@pytest.mark.parametrize(
    ("kernel", "frozen"),
    [
        (lambda: uniform(-0.1, 0.3, 2.0), stats.uniform(-0.1, 0.4)),
        (lambda: gaussian(0.1, 2.0, 0.05), stats.norm(0.05, 0.1)),
        (lambda: laplace(0.1, 2.0), stats.laplace(0, 0.1)),
    ],
)
def test_ready_made_kernels(kernel, frozen):
    kernel, e = kernel(), np.linspace(-0.51, 0.51, 20)
    assert kernel(e) == pytest.approx(2 * frozen.pdf(e))
    assert (kernel.rate, kernel.mean, kernel.variance) == pytest.approx((2, *frozen.stats()))


@pytest.mark.parametrize("exponent", [-0.9999, -0.5, 0.0, 7.5])
def test_the_power_kernel(exponent):
    kernel = power(exponent, 0.3, 2.0)
    assert kernel([0.15, 0.31]) == pytest.approx([(1 + exponent) / 0.3 / 2**exponent, 0])
    assert kernel.variance == pytest.approx(0.09 * (1 + exponent) / (3 + exponent))


def test_sums_multiples_and_reflections():
    first, second = uniform(0.1, 0.3, 1.0), power(-0.5, 0.2, 2.0)
    kernel, e = (np.float64(3) * first + second / 2).reflected(), np.array([-0.25, -0.15, 0.1, 1])
    assert kernel(e) == pytest.approx(3 * first(-e) + second(-e) / 2)
    assert (kernel.rate, kernel.mean, kernel.support) == (4, pytest.approx(-0.15), (-0.3, 0.2))
    assert sum([first, first, second]).rate == 4
    assert np.array_equal(pickle.loads(pickle.dumps(kernel))(e), kernel(e))


def test_the_density_is_never_called_outside_its_support():
    def density(e):
        assert ((e >= 0.2) & (e <= 0.5)).all()
        return e

    assert Kernel(density, (0.2, 0.5))([0.0, 0.3, 9.0]) == pytest.approx([0, 0.3, 0])


@pytest.mark.parametrize(
    ("kernel", "characteristic"),
    [
        (lambda: Kernel(lambda e: 30 * np.exp(-10 * e), HALF), 1 / (1 - 0.5j)),
        (lambda: Kernel(lambda e: 30 * np.exp(-10 * e), HALF).reflected(), 1 / (1 + 0.5j)),
        (lambda: Kernel(lambda e: np.exp(-10 * e) / e**0.7, HALF), (1 - 0.5j) ** -0.3),
        (
            lambda: uniform(0, 0.2, 1.0) + laplace(0.1, 3.0),
            (2 * np.sin(0.5) * np.exp(0.5j) + 3 / 1.25) / 4,
        ),
    ],
    ids=["one-sided", "reflected", "singular", "sum"],
)
def test_a_wave_moves_as_the_characteristic_function_says(kernel, characteristic):
    problem = references.mode(kernel(), characteristic, k=5.0)
    assert ag.solve(problem, tol=1e-8).error(norm="max") < 1e-8
