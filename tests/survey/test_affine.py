"""Whether the forcing is affine, on formulas whose form can be read off."""

from dataclasses import asdict

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.survey.affine import AffineMap
from adaptgrid.survey.survey import Survey


def model_of(forcing, inputs=(), initial=np.cos):
    return Model(ag.Problem(None, initial, (0, 1), 6.0, forcing=forcing, inputs=inputs))


def form(*arguments):
    return Survey(model_of(*arguments), np.array([6.0])).forcing


def mean_of(function):
    return [ag.Convolution(np.ones_like, support=(-1, 1), of=function)]


@pytest.mark.parametrize(
    ("forcing", "inputs", "false"),
    [
        (None, (), ""),
        (lambda t, x, u: np.sin(x + t), (), "uniform_constant steady_constant"),
        (lambda t, x, u: 1e-9 * (3 - 0.7 * u), (), "source_only"),
        (lambda t, x, u: np.sin(np.pi * t) ** 2 * u, (), "source_only steady_slopes"),
        (lambda t, x, u: x * u + t, (), "source_only uniform_slopes steady_constant"),
        (lambda t, x, u, p: x * p, [ag.Gradient()], "source_only uniform_slopes"),
        (lambda t, x, u, w: w, mean_of(lambda t, x, u: t * u), "source_only steady_slopes"),
    ],
)
def test_the_coefficients_of_an_affine_forcing(forcing, inputs, false):
    found = asdict(form(forcing, inputs))
    assert {name for name, holds in found.items() if not holds} == set(false.split())


@pytest.mark.parametrize(
    ("forcing", "inputs"),
    [
        (lambda t, x, u: u * (1 - u), ()),
        (lambda t, x, u: np.abs(u), ()),
        (lambda t, x, u: np.sqrt(u), ()),
        (lambda t, x, u: 1 / u, ()),
        (lambda t, x, u: u * (1 - 1e-15 * u), ()),
        (lambda t, x, u: np.minimum(u, 1e4), ()),
        (lambda t, x, u: u + (abs(x - 0.3) < 0.002) * u**2, ()),
        (lambda t, x, u: u + (4 < t < 5) * u**2, ()),
        (lambda t, x, u, p: u * p, [ag.Gradient()]),
        (lambda t, x, u, w: w, mean_of(lambda t, x, u: u**2)),
    ],
)
def test_a_nonlinear_forcing_is_seen(forcing, inputs):
    assert not form(forcing, inputs).affine


def test_the_check_along_a_run_sees_where_a_system_stops_being_affine():
    def forcing(t, x, u):
        return np.column_stack([x - 2 * u[:, 1], np.minimum(u[:, 0], 5)])

    model, x = model_of(forcing, (), lambda x: np.outer(x, [1, 2])), np.array([[0.25], [0.5]])
    g = AffineMap.of_forcing(model, 0.0, x, 1.0)
    assert g.constant.tolist() == [[0.25, 0], [0.5, 0]]
    assert g.slopes.tolist() == [[[0, -2], [1, 0]]] * 2
    assert g.holds_at(np.full((2, 2), 4.9))
    assert not g.holds_at(np.full((2, 2), 4.9), np.full((2, 2), 5 + 1e-9))
