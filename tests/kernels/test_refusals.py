"""What is no kernel gets an error that says what to change."""

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid import Kernel
from adaptgrid.kernels import gaussian, laplace, power, uniform

LINE, BOX = (-np.inf, np.inf), (-1, 1)


def length(e):
    return np.linalg.norm(e, axis=1)


@pytest.mark.parametrize(
    ("density", "support", "message"),
    [
        (lambda e: e + 0.999, BOX, "negative at e = -1.*Convolution"),
        (np.sqrt, BOX, "not finite at e = -1"),
        (lambda e: np.where(abs(e - 0.5) < 0.01, np.nan, 1), BOX, "not finite at e = 0.49"),
        (np.exp, LINE, "not finite"),
        (lambda e: abs(e) ** -3, BOX, "must be above −3. .* use `diffusion`"),
        (lambda e: 1 / abs(e - 0.3), BOX, r"grows like \|e − 0.3\|\^-1\."),
        (lambda e: (e - 0.3) ** -2, BOX, r"grows like \|e − 0.3\|\^-2\."),
        (lambda e: 1 / (0.09 - e * e), (-0.3, 0.3), "not integrable"),
        (lambda e: -1 / (e * np.log(e)), (0, 0.5), "not integrable"),
        (lambda e: 1 / (e * np.log(e)), (2, np.inf), "falls off"),
        (lambda e: 1 / (1 + abs(e)), LINE, "falls off"),
        (lambda e: 1, LINE, "finite `support`"),
        (lambda e: 0, LINE, "zero wherever"),
        (lambda e: e + 1j, BOX, "real numbers"),
        (lambda e: np.ones(3), BOX, "shape"),
        (3.0, BOX, "must be a function"),
        (stats.norm(), LINE, "from_distribution"),
        (abs, (1, 0), "`support` is empty or reversed"),
        (abs, (0, np.nan), "`support`"),
        (abs, (1, 1 + 2e-16), "`support`"),
        (lambda e: e[:, 0] + 0.99, [BOX] * 2, "negative"),
        (lambda e: length(e) ** -2, [BOX] * 2, "not integrable"),
        (lambda e: length(e - 0.1) ** -3, [BOX] * 3, "not integrable"),
        (lambda e: (2 + e[:, 0] / length(e)) / (1 + length(e) ** 2), [LINE] * 2, "not integrable"),
        (lambda e: np.exp(-np.linalg.norm(e)), [BOX] * 2, "axis=1"),
        (lambda e: 0, [BOX] * 3, "zero wherever"),
    ],
)
def test_a_bad_density(density, support, message):
    with pytest.raises(ag.InputError, match=message):
        Kernel(density, support)


def test_noise_is_not_taken_for_a_kernel():
    random = np.random.default_rng(0)
    with pytest.raises(ag.InputError, match="too noisy"):
        Kernel(lambda e: random.random(e.shape), BOX)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Kernel(abs, BOX, breaks=[np.nan]), "`breaks`"),
        (lambda: Kernel(abs, BOX, singularities=[0.0]), "`singularities` must map"),
        (lambda: Kernel(abs, BOX, singularities={0.5: -1}), "above −1"),
        (lambda: Kernel(abs, BOX, singularities={0.0: -3}), "above −3"),
        (lambda: Kernel(abs, BOX, singularities={0.0: -1}), "the kernel is integrable there"),
        (lambda: Kernel(lambda e: e**-2, BOX, singularities={0.0: -1.5}), r"like \|e\|\^-2 there"),
        (lambda: Kernel(length, [BOX] * 2, singularities={(0, 0, 0): -1}), "no point"),
        (lambda: Kernel.from_distribution(stats.poisson(2), 1), "continuous"),
        (lambda: Kernel.from_distribution(stats.norm(0, -1), 1), "valid parameters"),
        (lambda: Kernel.from_distribution(stats.norm([0, 1]), 1), "one variable"),
        (lambda: Kernel.from_distribution(stats.norm(), 0), "`rate`"),
        (lambda: Kernel.radial(lambda r: r**-5, 1, 3), "above −5"),
        (lambda: Kernel.radial(lambda r: 1 / (1 + r**3), np.inf, 3), "r\\^−3"),
        (lambda: Kernel.radial(lambda r: 0.5 - r, 1, 2), r"negative at \|e\|"),
        (lambda: Kernel.radial(abs, -1, 2), "`radius`"),
        (lambda: Kernel.radial(abs, 1, 400), "`dim`"),
        (lambda: Kernel.product([], 1), "`factors`"),
        (lambda: Kernel.product([abs, abs], 1), "`factors`"),
        (lambda: Kernel.product([gaussian(1, 1, dim=2)], 1), "`factors`"),
        (lambda: gaussian(0, 1), "`sigma`"),
        (lambda: gaussian([1, 2], 1, dim=3), r"shape \(3,\)"),
        (lambda: gaussian(1e-12, 1, mean=1e6), "too narrow"),
        (lambda: laplace(1, np.inf), "`rate`"),
        (lambda: uniform(1, 1, 1), "empty"),
        (lambda: power(-1, 1, 1), "`exponent`"),
        (lambda: -2 * laplace(1, 1), "factor.*Convolution"),
        (lambda: laplace(1, 1) - laplace(2, 1), "Convolution"),
        (lambda: -laplace(1, 1), "Convolution"),
        (lambda: laplace(1, 1) / 0, "divisor"),
        (lambda: laplace(1, 1) + gaussian(1, 1, dim=2), "cannot be added"),
        (lambda: gaussian(1, 1, dim=2)(np.zeros((2, 5))), r"\(n, 2\)"),
    ],
)
def test_a_bad_argument(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()
