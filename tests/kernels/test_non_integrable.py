"""Kernels with an infinite rate, against the symbols of stable and tempered stable laws."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import cgmy, fractional, gaussian
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import symbol_on_grid

LINE = (-np.inf, np.inf)
K = np.array([-40.0, -1.0, 0.3, 2.0, 17.0, 1e3, 1e6])


def typed_in(kernel):
    return Kernel(kernel, np.reshape(kernel.support, (-1, 2)))


def tempered(m, y, k):
    """The symbol of exp(−m e) / e^(1 + y) on e > 0, up to a multiple of ik that m does not set."""
    if y == 0:
        return -np.log(1 - 1j * k / m)
    if y == 1:
        return (m - 1j * k) * np.log(m - 1j * k) - m * np.log(m)
    return special.gamma(-y) * ((m - 1j * k) ** y - m**y)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("s", [0.02, 0.5, 1 / 3, 0.99])
def test_the_fractional_laplacian_named_and_typed_in(s, dim):
    kernel, k = fractional(s, dim), np.array([0.0, 1e-8, 0.7, 3e7])
    waves = k if dim == 1 else np.outer(k, np.eye(dim)[-1])
    assert kernel.rate == np.inf
    np.testing.assert_allclose(kernel.symbol(waves), -(k ** (2 * s)), rtol=1e-14)
    np.testing.assert_allclose(typed_in(kernel).symbol(waves), -(k ** (2 * s)), rtol=2e-12)


@pytest.mark.parametrize("y", [-0.5, 0, 0.5, 1, 1.5, 1.98])
def test_cgmy_named_and_typed_in(y):
    kernel = cgmy(0.7, 3, 8, y)
    exact = 0.7 * (tempered(8, y, K) + tempered(3, y, -K))
    np.testing.assert_allclose(kernel.symbol(K), exact, rtol=1e-11)
    np.testing.assert_allclose(typed_in(kernel).symbol(K), exact, rtol=1e-10)
    if y >= 0:
        variance = 0.7 * special.gamma(2 - y) * (3.0 ** (y - 2) + 8.0 ** (y - 2))
        assert kernel.variance == pytest.approx(variance, rel=1e-13)
        assert kernel.symbol(1e-9) == pytest.approx(1e-9j * kernel.mean, rel=1e-8)
    centred = kernel.compensated()
    np.testing.assert_allclose(typed_in(kernel).compensated().symbol(K), centred.symbol(K), 1e-11)


def test_the_normal_inverse_gaussian_kernel_has_logarithms_in_its_expansion():
    kernel = Kernel(lambda e: 5 * np.exp(2 * e) * special.k1(5 * abs(e)) / (np.pi * abs(e)), LINE)
    exact = np.sqrt(21) - np.sqrt(25 - (2 + 1j * K) ** 2)
    np.testing.assert_allclose(kernel.symbol(K), exact, rtol=1e-10)


def test_a_one_sided_kernel_needs_compensation_or_its_mirror_image():
    kernel = Kernel(lambda e: e**-2.5, (0, np.inf), singularities={0.0: -2.5})
    exact = special.gamma(-1.5) * (-1j * K) ** 1.5
    with pytest.raises(ag.InputError, match=r"compensated\(\)"):
        kernel.symbol(1.0)
    with pytest.raises(ag.InputError, match=r"compensated\(\)"):
        ag.Problem(kernel, np.cos, (0, 1), 1.0)
    np.testing.assert_allclose(kernel.compensated().symbol(K), exact, rtol=1e-12)
    np.testing.assert_allclose(kernel.compensated().reflected().symbol(-K), exact, rtol=1e-12)
    np.testing.assert_allclose((kernel + kernel.reflected()).symbol(K), 2 * exact.real, rtol=1e-12)
    assert (kernel.mean, kernel.variance) == (np.inf, np.inf)


@pytest.mark.parametrize(
    "density",
    [
        lambda e: np.where(e > 0, 1.001, 1) * abs(e) ** -2.0,
        lambda e: abs(e) ** np.where(e > 0, -2.2, -2.4),
        lambda e: abs(e) ** -2.9 + (e > 0) * abs(e) ** -2.1,
    ],
)
def test_a_principal_value_that_diverges_is_found(density):
    with pytest.raises(ag.InputError, match=r"compensated\(\)"):
        measure_of(Kernel(density, (-1, 1))).check_principal_value()


def test_two_exponents_an_integrable_side_and_a_sum():
    def density(e, below):
        return np.exp(-abs(e) * 1e4) * abs(e) ** np.where(e > 0, -1.7, below)

    for below in (-1.2, -0.5):
        kernel = 3 * Kernel(lambda e, p=below: density(e, p), LINE) + gaussian(0.1, 2, 1.0)
        kernel = pickle.loads(pickle.dumps(cgmy(1, 2, 2, 0.5))) + kernel
        k = 1e3 * K
        exact = 3 * (tempered(1e4, 0.7, k) + tempered(1e4, -1 - below, -k))
        exact += 2 * np.expm1(1j * k - k**2 / 200) + 2 * tempered(2, 0.5, k).real
        np.testing.assert_allclose(kernel.symbol(k), exact, rtol=1e-11)


@pytest.mark.parametrize(
    ("density", "support", "breaks"),
    [
        (lambda r: r**-2.5 * (r < 0.3), (0, 1), [0.3]),
        (lambda r: r**-2.0 * np.maximum(1 - r / 0.3, 0), (0, np.inf), [0.3]),
        (lambda r: r**-1.5 * (1 + (r > 0.1)), (0, 0.3), [0.1, 0.3]),
        (lambda r: r**-2.5 + r**-2.4, (0, 0.3), [0.3]),
        (lambda r: -np.log(r) * r**-1.5, (0, 0.3), [0.3]),
    ],
)
def test_horizons_and_kinks_are_found(density, support, breaks):
    singular = measure_of(Kernel(density, support)).singular
    assert singular.breaks(1) == pytest.approx(breaks)
    assert singular.reach(1) == pytest.approx(0.3)
    for n, low, high in [(2, 0, 0.2), (1, 1e-9, 1.01e-9), (0, 0.05, 0.3)]:
        cuts = np.log(np.unique(np.clip([1e-40, 1e-9, 0.1, 1], low, high)))
        exact = sum(
            integrate.quad(lambda t, n=n: np.exp((n + 1) * t) * density(np.exp(t)), a, b, epsabs=0)[
                0
            ]
            for a, b in pairwise(cuts)
        )
        assert singular.moment(n, low, high, 1) == pytest.approx(exact, rel=1e-11)


def test_a_formula_that_cancels_near_zero_is_still_read():
    kernel = Kernel(lambda e: np.exp(-e) / (e * (1 - np.exp(-e))), (0, np.inf)).compensated()
    exact = special.loggamma(1 - 1j * K[:5]) - 1j * np.euler_gamma * K[:5]
    np.testing.assert_allclose(kernel.symbol(K[:5]), exact, rtol=1e-7)


def test_a_power_that_is_cut_off_near_zero_has_a_finite_rate():
    assert Kernel(lambda e: (e > 1e-8) * e**-2.0, (0, 1)).rate == pytest.approx(1e8 - 1)


def test_a_tempered_radial_kernel_on_a_grid():
    kernel = Kernel.radial(lambda r: np.exp(-r) / r**4.5, np.inf, 3, singularities={0.0: -4.5})
    axes = [np.arange(1.0, 17)] * 3
    k = np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes)))
    exact = 4 * np.pi * special.gamma(-2.5) * (((1 - 1j * k) ** 2.5).imag / k + 2.5)
    np.testing.assert_allclose(symbol_on_grid(measure_of(kernel), axes), exact, rtol=1e-11)


def test_the_long_jumps_form_an_ordinary_measure():
    for kernel in (
        fractional(0.1) + gaussian(1, 2),
        fractional(0.1, dim=2) + gaussian(1, 2, dim=2),
    ):
        measure, unit = measure_of(kernel), np.eye(kernel.dim)[:1]
        constant = (measure.density(unit) - measure.regular.density(unit))[0]
        far = constant * (2 if kernel.dim == 1 else 2 * np.pi) * 0.5**-0.2 / 0.2
        assert measure.beyond(0.5).rate == pytest.approx(2 + far, rel=1e-11)
        with pytest.raises(ag.InputError, match="not integrable"):
            _ = measure.parts


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fractional(1), "`diffusion=1`"),
        (lambda: fractional(0.5, horizon=0), "`horizon`"),
        (lambda: cgmy(1, 5, 5, 2), "`y` must be below 2"),
        (lambda: cgmy(1, 0, 5, 1), "`g`"),
        (lambda: Kernel(lambda e: 1 / abs(e), LINE), "falls off"),
        (lambda: Kernel(lambda e: np.cos(e) / e**2, (-2, 2)), "negative.*Convolution"),
        (lambda: Kernel(lambda e: e**-1.5, (0, np.inf)).compensated(), "too heavy"),
        (lambda: Kernel(lambda e: (e**2 @ [1, 2]) ** -1.5, [LINE] * 2), "must be radial"),
        (lambda: Kernel.product([fractional(0.5)] * 2, 1), "finite rates"),
        (lambda: ag.quadrature.GaussJacobi(8).nodes(fractional(0.5)), "Leave `quadrature` out"),
        (lambda: ag.quadrature.MonteCarlo(8).nodes(fractional(0.5)), "Leave `quadrature` out"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()


def test_a_picture_shows_the_exponent_and_an_ordinary_summand():
    ax = (fractional(0.25, horizon=0.5) + gaussian(0.1, 3, 4.0)).plot(Figure().add_subplot())
    assert (ax.get_title(), ax.texts[0].get_text()) == ("λ = ∞", "unbounded, exponent −1.5")
    assert ax.get_xlim()[1] > 4.2
    assert fractional(0.5, dim=2).plot(Figure().add_subplot()).get_title() == "λ = ∞"
    assert "per unit time" in cgmy(1, 2, 3, 0.5)._repr_html_()
