"""The option and the plume with two phases, against theory, also away from their defaults."""

import inspect
import pickle

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.examples.drifting import option, sorption
from experiments.gallery_drifting import phases, put_and_delta


@pytest.mark.parametrize("model", [{}, {"volatility": 0.3, "interest": -0.01, "rate": 1.0}])
def test_the_put_and_its_delta_agree_with_mertons_series(model):
    solution = ag.solve(pickle.loads(pickle.dumps(option(**model))), tol=1e-6)
    price = np.linspace(70, 130, 301)
    value, delta = put_and_delta(0.25, price, **model)
    assert np.abs(solution(price) - value).max() <= 1e-6
    assert np.abs(solution.gradient(price) - delta).max() <= 1e-6


@pytest.mark.parametrize("model", [{}, {"dispersion": 0.2, "capture": 3.0, "release": 2.0}])
def test_the_phases_agree_with_the_law_of_the_time_in_motion(model):
    solution = ag.solve(pickle.loads(pickle.dumps(sorption(**model))), tol=1e-6)
    x = np.linspace(*solution.domain, 301)
    assert np.abs(solution(x) - phases(4.0, x, **model)).max() <= 1e-6


@pytest.mark.parametrize("example", [option, sorption])
def test_a_bad_parameter_is_named(example):
    for parameter in inspect.signature(example).parameters:
        with pytest.raises(ag.InputError, match=f"`{parameter}`"):
            example(**{parameter: np.inf})
