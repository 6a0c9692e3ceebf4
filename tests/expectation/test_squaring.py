import numpy as np
import pytest
from scipy.linalg import expm

from adaptgrid.expectation.squaring import exponential_less_one


@pytest.mark.parametrize("mean", [1e-3, 0.3, 7.0, 1e4])
def test_the_exponential_of_a_generator_is_scipys(mean):
    chances = np.triu(np.tril(np.random.default_rng(0).random((40, 40)), 2), -1)
    generator = mean * (chances / chances.sum(axis=1, keepdims=True) - np.eye(40))
    ours = exponential_less_one(generator) + np.eye(40)
    np.testing.assert_allclose(ours, expm(generator), rtol=0, atol=1e-15 * (1 + mean))
