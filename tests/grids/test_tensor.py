"""`Uniform` and `Tensor`: piecewise Lagrange interpolation, in the domain and around it."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import adaptgrid as ag
from adaptgrid.grids.lagrange import TensorInterpolant
from adaptgrid.grids.region import Falloff, Region

BOX = np.array([(-1.0, 1.0), (2.0, 2.5), (0.0, 3.0)])
FALLOFF = Falloff(np.array([0.0, 0.8]), np.array([1.0, 1e-6]))


def region(dim, broken=None):
    if broken is None:
        return Region.bare(BOX[:dim])
    return Region(BOX[:dim], ((FALLOFF, FALLOFF),) * dim, broken)


def scatter(dim, margin=0.0):
    return np.random.default_rng(0).uniform(
        *(BOX[:dim] + np.array([-margin, margin])).T, (1000, dim)
    )


def uneven(dim, count):
    steps = np.random.default_rng(1).uniform(0.5, 1.5, (dim, count)).cumsum(axis=1)
    return [np.interp(row, row[[0, -1]], ends) for row, ends in zip(steps, BOX, strict=False)]


def error(mesh, function, x):
    return np.abs(mesh.interpolant(function(mesh.points))(x) - function(x)).max()


@pytest.mark.parametrize("order", range(1, 8))
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_polynomials_of_the_order_are_exact_on_uneven_axes_and_in_the_margins(dim, order):
    def function(x):
        return ((x / 4 + 0.1) ** order + 0.5).prod(axis=1, keepdims=True) * [1.0, -2.0]

    mesh = ag.Tensor(uneven(dim, 9), order).mesh(region(dim, broken=False))
    assert error(mesh, function, scatter(dim, 0.8)) < 1e-11


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_error_falls_at_one_more_than_the_order(dim, order):
    def function(x):
        return np.sin(3 * x.sum(axis=1, keepdims=True))

    meshes = (ag.Uniform(n, order).mesh(region(dim, broken=False)) for n in (65, 129))
    coarse, fine = (error(mesh, function, scatter(dim)) for mesh in meshes)
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.2)


def test_order_one_agrees_with_scipy():
    axes, x = uneven(3, 6), scatter(3)
    values = np.random.default_rng(2).normal(size=(6, 6, 6))
    ours = ag.Tensor(axes, 1).mesh(region(3)).interpolant(values.reshape(-1, 1))(x)
    assert ours[:, 0] == pytest.approx(RegularGridInterpolator(axes, values)(x), abs=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@pytest.mark.parametrize("broken", [None, False, True])
@pytest.mark.parametrize("dim", [1, 2])
def test_random_values_are_interpolated_and_the_snapshot_holds_those_inside(dim, broken, order):
    mesh = ag.Uniform([9, 8][:dim], order).mesh(region(dim, broken))
    values = np.random.default_rng(3).normal(size=(len(mesh.points), 2))
    assert mesh.interpolant(values)(mesh.points) == pytest.approx(values, abs=1e-9)
    for axis, basis in enumerate(mesh.bases):
        assert np.array_equal(basis.nodes[mesh.indices[:, axis]], mesh.points[:, axis])
    snapshot = mesh.snapshot(values)
    assert len(snapshot.points) == len(snapshot.levels) == [9, 72][dim - 1]
    assert (snapshot.levels == 3).all()
    assert snapshot.function(snapshot.points) == pytest.approx(values[mesh.inside], abs=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_broken_region_holds_a_jump_at_its_faces(dim):
    def function(x):
        return np.where(region(dim).contains(x), x[:, 0], 7 - x.prod(axis=1))[:, None]

    x = np.vstack([scatter(dim, 0.8), BOX[:dim].T, BOX[:dim].T + np.array([[-1e-12], [1e-12]])])
    assert error(ag.Uniform(6, 1).mesh(region(dim, broken=True)), function, x) < 1e-10


def test_an_interpolant_rebuilds_to_the_bit_and_refuses_damage():
    mesh = ag.Uniform([5, 7]).mesh(region(2))
    function = mesh.interpolant(np.sin(mesh.points))
    arrays = function.arrays()
    assert np.array_equal(TensorInterpolant.from_arrays(arrays)(scatter(2)), function(scatter(2)))
    for stencils in (arrays["stencils0"] + 1, arrays["stencils0"] / 1, arrays["stencils0"][1:]):
        with pytest.raises(ValueError, match="do not match"):
            TensorInterpolant.from_arrays(arrays | {"stencils0": stencils})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ag.Uniform(3), "`points` must be a whole number from 4"),
        (lambda: ag.Uniform(9.5), "`points`"),
        (lambda: ag.Uniform([]), "one per axis"),
        (lambda: ag.Uniform(9, 8), "`order`"),
        (lambda: ag.Uniform([9, 9, 9]), "3 axes, but the domain has 2"),
        (lambda: ag.Uniform(10**6), "limit is 20,000,000"),
        (lambda: ag.Tensor(5), "`axes`"),
        (lambda: ag.Tensor([0, 2, 1, 3]), "increasing"),
        (lambda: ag.Tensor([0, 1]), "from 4 to"),
        (lambda: ag.Tensor([[-1, 1], [2, 2.4]], 1), r"span the domain \[2, 2.5\]"),
    ],
)
def test_bad_grids_are_refused(make, message):
    with pytest.raises(ag.InputError, match=message):
        make().mesh(region(2))
