"""The check points and the rule that each kind of interpolant supplies."""

import numpy as np
import pytest
from scipy.special import erf

import adaptgrid as ag
from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.norms import snapshot_distance
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.sampling import tensor_points

SQUARE = np.array([[0.0, 1.0], [0.0, 2.0]])


def snapshot_of(function, points, jumps=()):
    return Snapshot(function, points, function(points), np.zeros(len(points), int), np.array(jumps))


def step(place, height=1.0):
    function = Piecewise(np.array([0, place, 1]), np.array([[[height], [0]], [[0.0], [0]]]))
    return snapshot_of(function, np.linspace(0, 1, 4)[:, None], [place])


def corner(height):
    """Return height · x · y on [0, 0.3] × [0, 2], and 0 beside it."""
    edges = [np.array([0, 0.3, 1]), SQUARE[1]]
    stencils = [np.array([[0, 1], [2, 3]]), np.array([[0, 1]])]
    hats = np.array([[0.5, 0.5], [-0.5, 0.5]])
    values = np.zeros((4, 2, 1))
    values[1, 1] = 0.6 * height
    function = TensorInterpolant(values, edges, stencils, [np.array([hats, hats]), hats[None]])
    return snapshot_of(function, tensor_points(edges))


def test_a_jump_that_moved_by_round_off_is_no_distance():
    box = SQUARE[:1]
    assert snapshot_distance(step(0.3), step(0.3 + 5e-10, 1.25), box, "max") == pytest.approx(0.25)
    assert snapshot_distance(step(0.3), step(0.3 + 1e-7), box, "max") == 1
    assert snapshot_distance(step(0.3), step(0.3, 2.0), box, "mean") == pytest.approx(0.3)


@pytest.mark.parametrize(("norm", "expected", "rel"), [("max", 0.6, 1e-3), ("mean", 0.045, 1e-13)])
def test_tensor_interpolants_are_measured_up_to_a_jump(norm, expected, rel):
    distance = snapshot_distance(corner(1.0), corner(2.0), SQUARE, norm)
    assert distance == pytest.approx(expected, rel=rel)


def test_the_rule_of_a_spline_is_as_accurate_as_the_spline():
    problem = ag.Problem(
        domain=SQUARE,
        initial=lambda x: np.exp(-(x**2).sum(axis=1) / 0.1),
        kernel=None,
        diffusion=0.05,
        t_end=0.5,
    )
    snapshot = ag.solve(problem, tol=1e-8)._last
    rule, width = snapshot.rule(), np.sqrt(0.2)
    mass = 0.1 * np.pi / 4 * erf(1 / width) * erf(2 / width)
    assert rule.weights @ rule.values(snapshot.function)[:, 0] == pytest.approx(mass, abs=1e-8)
    assert len(rule.weights) < 2 * snapshot.function.values.size
