"""SciPy's distributions that have no `support`, and its discrete ones that have a `pdf`."""

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag


@pytest.mark.parametrize("dim", [1, 2])
def test_a_kernel_density_estimate(dim):
    data = 50 + np.random.default_rng(0).normal(size=(dim, 12))
    estimate = stats.gaussian_kde(data)
    kernel, k = ag.Kernel.from_distribution(estimate, 3.0), np.full(dim, 0.7)
    waves = np.exp(1j * k @ data).mean() * np.exp(-k @ estimate.covariance @ k / 2)
    assert kernel.symbol(k.squeeze()) == pytest.approx(3 * (waves - 1), rel=1e-9)
    assert kernel.mean == pytest.approx(data.mean(axis=1).squeeze(), rel=1e-8)


@pytest.mark.parametrize(
    ("frozen", "mean", "variance"),
    [
        (stats.multivariate_normal(40.0, 1e-4), 40.0, 1e-4),
        (stats.multivariate_normal([40.0, -3.0], [1e-4, 4.0]), [40.0, -3.0], [1e-4, 4.0]),
        (stats.multivariate_t([0.0, 0.0], df=6), [0.0, 0.0], [1.5, 1.5]),
        (stats.Normal(mu=2.0, sigma=0.5), 2.0, 0.25),
    ],
)
def test_other_continuous_distributions(frozen, mean, variance):
    kernel = ag.Kernel.from_distribution(frozen, 2.0)
    assert kernel.rate == pytest.approx(2.0)
    assert kernel.mean == pytest.approx(mean, abs=1e-8)
    assert kernel.variance == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.Binomial(n=10, p=0.3),
        lambda: stats.Binomial(n=1, p=0.5),
        lambda: stats.poisson(2),
    ],
)
def test_a_discrete_distribution_is_sent_to_histograms(make):
    if not hasattr(stats, "Binomial"):
        pytest.skip("SciPy has Binomial from version 1.16")
    with pytest.raises(ag.InputError, match=r"is discrete.*from_histogram"):
        ag.Kernel.from_distribution(make(), 1.0)
    with pytest.raises(ag.InputError, match=r"is discrete.*from_histogram"):
        ag.Kernel.product([make(), stats.norm()], 1.0)
