"""Symbols against characteristic functions that are known in closed form."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, laplace, uniform
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import has_fast_symbol, symbol_on_grid
from adaptgrid.kernels.signed import signed_measure, weighted_measure

LINE = (-np.inf, np.inf)
K = np.concatenate([-np.geomspace(1e-7, 1e7, 15), [0.0], np.geomspace(1e-7, 1e7, 120)])


def length(e):
    return np.linalg.norm(e, axis=-1)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def sinc_less_one(z):
    series = sum((-(z**2)) ** n / special.factorial(2 * n + 1) for n in range(1, 12))
    return np.where(abs(z) < 1, series, np.sinc(z / np.pi) - 1)


@pytest.mark.parametrize(
    ("named", "exact"),
    [
        (lambda: gaussian(0.3, 2, -0.9), lambda k: 2 * np.expm1(-0.9j * k - 0.045 * k**2)),
        (lambda: laplace(0.5, 3), lambda k: -3 * k**2 / (4 + k**2)),
        (lambda: uniform(-2, 2, 1), lambda k: sinc_less_one(2 * k)),
        (
            lambda: (2 * gaussian(1, 1, 0.5) + laplace(1, 1)).reflected(),
            lambda k: 2 * np.expm1(-0.5j * k - k**2 / 2) - k**2 / (1 + k**2),
        ),
    ],
)
def test_on_a_line_named_and_typed_in(named, exact):
    kernel = named()
    typed = Kernel(kernel, kernel.support)
    np.testing.assert_allclose(kernel.symbol(K), exact(K), rtol=1e-13)
    np.testing.assert_allclose(typed.symbol(K).real, exact(K).real, rtol=2e-12)
    assert (abs(typed.symbol(K).imag - exact(K).imag) <= 1e-12 * np.minimum(abs(K), 1)).all()


def test_a_singular_density_a_heavy_tail_and_a_table():
    gamma = Kernel.from_distribution(stats.gamma(0.5), 1)
    np.testing.assert_allclose(gamma.symbol(K), (1 - 1j * K) ** -0.5 - 1, rtol=1e-11, atol=1e-15)
    cauchy = Kernel.from_distribution(stats.cauchy(), 1)
    np.testing.assert_allclose(cauchy.symbol(K), np.expm1(-abs(K)), rtol=1e-10)
    hat, half = Kernel.from_table([-2, 0, 2], [0, 0.5, 0]), sinc_less_one(K)
    np.testing.assert_allclose(hat.symbol(K), half * (2 + half), rtol=1e-10)


def test_tiny_jumps_at_a_huge_rate_are_a_diffusion():
    for kernel in (gaussian(1e-9, 2e18), Kernel.radial(lambda r: 8e36 / np.pi + 0 * r, 1e-9, 2)):
        assert kernel.symbol(np.full(kernel.dim, 3.0)) == pytest.approx(-9 * kernel.dim, rel=1e-12)


@pytest.mark.parametrize(
    ("profile", "radius", "dim", "characteristic"),
    [
        (lambda r: 1 + 0 * r, 1.0, 2, lambda k: 2 * special.j1(k) / k),
        (lambda r: 1 + 0 * r, 1.0, 3, lambda k: 3 * special.spherical_jn(1, k) / k),
        (lambda r: np.exp(-r), np.inf, 2, lambda k: (1 + k**2) ** -1.5),
        (lambda r: np.exp(-r) / r**2, np.inf, 3, lambda k: np.arctan(k) / k),
        (lambda r: (1 + r**2) ** -1.5, np.inf, 2, lambda k: np.exp(-k)),
        (lambda r: np.exp(-r), np.inf, 4, lambda k: (1 + k**2) ** -2.5),
    ],
)
def test_radial_kernels(profile, radius, dim, characteristic):
    kernel, k = Kernel.radial(profile, radius, dim), np.geomspace(1e-2, 1e6, 40)
    found = kernel.symbol(np.outer(k, np.ones(dim) / np.sqrt(dim))) / kernel.rate
    np.testing.assert_allclose(found, characteristic(k) - 1, rtol=1e-12, atol=2e-14)
    if dim < 4:
        axes = [np.fft.fftfreq(n, 1 / n) / 2 for n in ((96, 64) if dim == 2 else (24, 20, 16))]
        k = length(grid(*axes)) + 1e-30
        found = symbol_on_grid(measure_of(kernel), axes) / kernel.rate
        np.testing.assert_allclose(found, characteristic(k) - 1, atol=1e-12)


def test_products_and_correlated_gaussians():
    axes = [np.array([0.0, 1e-6, -2.0, 7.0]), np.array([-1e3, 0.0, 1e-6, 3.0, 1.0])]
    k, mean = grid(*axes), np.array([0.3, -0.1])
    for covariance in (np.diag([0.04, 0.25]), np.array([[0.04, 0.05], [0.05, 0.25]])):
        kernel = Kernel.from_distribution(stats.multivariate_normal(mean, covariance), 2.0)
        exact = 2 * np.expm1(1j * k @ mean - ((k @ covariance) * k).sum(axis=-1) / 2)
        assert has_fast_symbol(measure_of(kernel))
        np.testing.assert_allclose(kernel.symbol(k), exact, rtol=1e-10)
        np.testing.assert_allclose(symbol_on_grid(measure_of(kernel), axes), exact, rtol=1e-10)


@pytest.mark.slow
def test_a_tilted_ellipse_is_right_or_warns():
    shape = np.array([[1.0, 0.4], [0.0, 0.7]])
    inverse = np.linalg.inv(shape)
    kernel = Kernel(lambda e: 1.0 * (length(e @ inverse.T) < 1), [(-1.5, 1.5)] * 2)
    axes = [np.array([-3.0, 9.0]), np.array([0.0, 5.0])]
    z = length(grid(*axes) @ shape)
    found = symbol_on_grid(measure_of(kernel.reflected()), axes)
    np.testing.assert_allclose(found, 0.7 * np.pi * (2 * special.j1(z) / z - 1), atol=1e-9)
    assert not has_fast_symbol(measure_of(kernel))
    with pytest.warns(ag.AccuracyWarning, match="only approximate"):
        kernel.symbol([1e4, 0.0])


def test_compensation_takes_out_the_mean_of_its_own_jumps_only():
    first, second = gaussian(0.2, 3, 0.5), uniform(0, 1, 2)
    kernel = pickle.loads(pickle.dumps((2 * first.compensated() + second).reflected()))
    assert measure_of(kernel).compensation == pytest.approx([3.0])
    assert not measure_of(kernel).compensated
    plain = (2 * first + second).reflected()
    np.testing.assert_allclose(kernel.symbol(K), plain.symbol(K) + 3j * K, rtol=1e-12)
    assert kernel.compensated().symbol(1e-4).imag == pytest.approx(0, abs=1e-11)
    with pytest.raises(ag.InputError, match="too heavy"):
        Kernel.from_distribution(stats.halfcauchy(), 1).compensated()


@pytest.mark.parametrize(
    ("weight", "dim", "transform", "parts"),
    [
        (
            lambda e: (1 - abs(e)) * np.exp(-abs(e)),
            1,
            lambda k: 4 * k[..., 0] ** 2 / (1 + k[..., 0] ** 2) ** 2,
            1,
        ),
        (
            lambda e: -np.exp(-abs(e)) / np.sqrt(abs(e)) * np.sign(e),
            1,
            lambda k: -2j * np.sqrt(np.pi) * ((1 - 1j * k[..., 0]) ** -0.5).imag,
            1,
        ),
        (
            lambda e: (2 - length(e) ** 2) * np.exp(-(length(e) ** 2) / 2),
            2,
            lambda k: 2 * np.pi * length(k) ** 2 * np.exp(-(length(k) ** 2) / 2),
            1,
        ),
        (
            lambda e: -e[:, 0] * np.exp(-(length(e) ** 2) / 2),
            2,
            lambda k: -2j * np.pi * k[..., 0] * np.exp(-(length(k) ** 2) / 2),
            1,
        ),
        pytest.param(
            lambda e: (1 + e[:, 0] + e[:, 1]) * np.exp(-(length(e) ** 2) / 2),
            2,
            lambda k: 2 * np.pi * (1 + 1j * k.sum(axis=-1)) * np.exp(-(length(k) ** 2) / 2),
            2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_weights_of_either_sign(weight, dim, transform, parts):
    measure, axes = signed_measure(weight, [LINE] * dim, "w"), [np.linspace(-3, 6, 10)] * dim
    assert len(measure.parts) == parts
    np.testing.assert_allclose(measure.transform_on_grid(axes), transform(grid(*axes)), atol=1e-11)
    mirrored = measure.reflected().transform_on_grid(axes)
    np.testing.assert_allclose(mirrored, transform(-grid(*axes)), atol=1e-11)
    rules = [(mass, law.rule(np.full(dim, 0.25), np.inf)) for mass, law in measure.parts]
    waves = sum(mass * (np.exp(1j * e.sum(axis=1)) @ weights) for mass, (e, weights) in rules)
    assert waves == pytest.approx(transform(np.ones(dim)), abs=1e-4)


def test_a_weighted_kernel_has_no_break_where_it_changes_sign():
    measure = weighted_measure(gaussian(0.01, 2, 5.0), lambda e: e - 5.001, "weight")
    assert measure.total == pytest.approx(-0.002, rel=1e-9)
    assert not len(measure.line.breaks)
    assert weighted_measure(gaussian(1, 1), lambda e: 0 * e, "weight").parts == ()
