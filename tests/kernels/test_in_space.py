"""Kernels of several variables: their structure, masses and moments."""

import math

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, power, uniform
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.radial import Radial

LINE, BOX = (-np.inf, np.inf), (-1, 1)


def length(e):
    return np.linalg.norm(e, axis=1)


def sphere(dim):
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize("excess", [0.05, 0.5, 3.0])
def test_a_radial_power(dim, excess):
    kernel = Kernel.radial(lambda r: r ** (excess - dim), 0.2, dim)
    assert kernel.rate == pytest.approx(sphere(dim) * 0.2**excess / excess, rel=1e-8)
    assert kernel.variance == pytest.approx(0.04 * excess / (excess + 2) / dim, rel=1e-8)
    assert kernel(np.full(dim, 0.1 / math.sqrt(dim))) == pytest.approx(0.1 ** (excess - dim))
    assert kernel(np.full(dim, 0.21 / math.sqrt(dim))) == 0


@pytest.mark.parametrize("dim", [2, 3, 12])
def test_radial_tails(dim):
    normal = Kernel.radial(lambda r: np.exp(-r * r), np.inf, dim)
    assert normal.rate == pytest.approx(np.pi ** (dim / 2), rel=1e-10)
    cauchy = Kernel.radial(lambda r: (1 + r * r) ** (-(dim + 1) / 2), np.inf, dim)
    assert cauchy.rate == pytest.approx(sphere(dim + 1) / 2, rel=1e-8)
    assert np.isinf(cauchy.variance).all()


def test_a_product_takes_kernels_and_distributions():
    kernel = Kernel.product([uniform(0, 0.2, 7.0), stats.norm(-1, 0.5), power(-0.5, 1, 1)], 3.0)
    assert (kernel.rate, kernel.dim, kernel.support) == (3, 3, ((0, 0.2), LINE, BOX))
    assert kernel([0.1, -1, 0.25]) == pytest.approx(3 * 5 * stats.norm.pdf(0, 0, 0.5) * 0.5)
    assert kernel([0.3, -1, 0.0]) == 0
    assert kernel.mean == pytest.approx([0.1, -1, 0])
    assert kernel.variance == pytest.approx([0.04 / 12, 0.25, 0.2])


def test_a_shifted_anisotropic_gaussian():
    kernel, e = gaussian([0.1, 0.3], 2.0, [0.2, -0.1]), np.random.default_rng(0).random((9, 2))
    assert kernel(e) == pytest.approx(
        2 * stats.multivariate_normal.pdf(e, [0.2, -0.1], [0.01, 0.09])
    )


@pytest.mark.parametrize(
    ("density", "support", "structure", "mass"),
    [
        (lambda e: 1, [BOX] * 4, Product, 16),
        (lambda e: np.exp(-1e4 * length(e - 0.3) ** 2), [LINE] * 3, Product, np.pi**1.5 / 1e6),
        (lambda e: (length(e) > 0.5) & (length(e) < 0.51), [BOX] * 2, Radial, np.pi * 0.0101),
        (lambda e: math.exp(-math.hypot(*e)), [LINE] * 2, Radial, 2 * np.pi),
        (lambda e: 1 / length(e), [BOX] * 2, General, 8 * np.arcsinh(1)),
        (lambda e: abs(e).sum(axis=1) < 1, [BOX] * 2, General, 2),
        (lambda e: e.sum(axis=1), [(0, 1)] * 3, General, 1.5),
    ],
)
def test_any_function_on_a_box(density, support, structure, mass):
    kernel = Kernel(density, support)
    assert kernel.rate == pytest.approx(mass, rel=1e-9)
    assert isinstance(measure_of(kernel).parts[0][1], structure)


@pytest.mark.parametrize("hint", [None, {(0.1, 0.2): -1.5}])
def test_a_singularity_away_from_the_origin(hint):
    def density(e):
        return np.exp(-length(e - [0.1, 0.2])) / length(e - [0.1, 0.2]) ** 1.5

    kernel = Kernel(density, [LINE] * 2, singularities=hint)
    assert kernel.rate == pytest.approx(2 * np.pi**1.5, rel=1e-7)
    assert kernel.mean == pytest.approx([0.1, 0.2], abs=1e-7)


def test_a_correlated_kernel_its_reflection_and_a_sum():
    frozen = stats.multivariate_normal([0.05, -0.1], [[0.01, 0.008], [0.008, 0.02]])
    kernel, e = Kernel(frozen.pdf, [LINE] * 2), np.random.default_rng(0).normal(0, 0.1, (9, 2))
    assert kernel.rate == pytest.approx(1, rel=1e-10)
    assert kernel.variance == pytest.approx([0.01, 0.02], rel=1e-7)
    total = 3 * kernel.reflected() + gaussian(0.1, 1.0, dim=2)
    assert total(e) == pytest.approx(3 * frozen.pdf(-e) + stats.norm.pdf(e, 0, 0.1).prod(axis=1))
    assert total.mean == pytest.approx([-0.0375, 0.075])


def test_a_kernel_that_cannot_be_resolved_warns():
    with pytest.warns(ag.AccuracyWarning, match="resolved only"):
        kernel = Kernel(lambda e: abs(e).sum(axis=1) < 1, [BOX] * 5)
    assert kernel.rate == pytest.approx(32 / 120, rel=0.1)
