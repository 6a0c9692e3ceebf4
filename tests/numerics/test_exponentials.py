import numpy as np
import pytest
from scipy.linalg import expm

from adaptgrid.numerics.linalg.exponential import exponential_less_one
from adaptgrid.numerics.linalg.krylov import arnoldi_exponential


@pytest.mark.parametrize("mean", [1e-3, 0.3, 7.0, 1e4])
def test_the_exponential_of_a_generator_is_scipys(mean):
    chances = np.triu(np.tril(np.random.default_rng(0).random((40, 40)), 2), -1)
    generator = mean * (chances / chances.sum(axis=1, keepdims=True) - np.eye(40))
    ours = exponential_less_one(generator) + np.eye(40)
    np.testing.assert_allclose(ours, expm(generator), rtol=0, atol=1e-15 * (1 + mean))


@pytest.mark.parametrize("drift", [0.0, 0.4])
@pytest.mark.parametrize("mean", [50.0, 3000.0])
def test_arnoldis_method_sums_the_series_of_a_random_walk(mean, drift):
    count, calls = 4096, []

    def jump(values):
        calls.append(1)
        return (0.5 + drift) * np.roll(values, -1, 0) + (0.5 - drift) * np.roll(values, 1, 0)

    values = np.column_stack([np.arange(count) < 1000, 1e-9 * np.cos(np.arange(count) ** 1.5)])
    waves = np.exp(2j * np.pi * np.fft.fftfreq(count))[:, None]
    factors = np.exp(mean * ((0.5 + drift) * waves + (0.5 - drift) / waves - 1))
    truth = np.fft.ifft(factors * np.fft.fft(values, axis=0), axis=0).real
    assert (
        np.abs(arnoldi_exponential(lambda v: jump(v) - v, values, mean, 1e-13) - truth)
        <= [1e-11, 1e-20]
    ).all()
    assert drift or len(calls) < 25 * np.sqrt(mean)


def test_arnoldis_method_keeps_constants_and_zeros():
    values = np.column_stack([np.full(9, 3.0), np.zeros(9)])
    np.testing.assert_array_equal(
        arnoldi_exponential(lambda v: v[::-1] - v, values, 500.0, 1e-13), values
    )
