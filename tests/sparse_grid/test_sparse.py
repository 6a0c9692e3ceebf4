"""`SparseGrid` against functions whose values, integrals and gradients are known."""

import math
import pickle

import numpy as np
import pytest
from scipy import special

import adaptgrid as ag

fit = ag.SparseGrid.fit


def cube(dim):
    return [(0.0, 1.0)] * dim


def scatter(box, count=2000):
    low, high = np.reshape(box, (-1, 2)).T
    x = np.random.default_rng(0).uniform(low, high, (count, len(low)))
    return x[:, 0] if len(low) == 1 else x


def square(x, centre):
    return ((x.reshape(len(x), -1) - centre) ** 2).sum(axis=1)


def worst(grid, f, x):
    return np.abs(grid(x) - f(x)).max()


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_polynomials_of_the_order_are_exact_with_their_integrals_and_gradients(dim, order):
    box = np.array([(-2.0, 1.0), (3.0, 3.5), (-1.0, 4.0)][:dim])
    factor = np.polynomial.Polynomial([0.7, -1.1, 0.4, 0.3][: order + 1])

    def f(x):
        return factor(x).reshape(len(x), dim).prod(axis=1)

    grid, x = fit(f, box, 1e-9, order), scatter(box)
    assert grid(x) == pytest.approx(f(x), abs=1e-10)
    assert grid.integrate() == pytest.approx(np.diff(factor.integ()(box)).prod(), rel=1e-12)
    slopes = (f(x) * (factor.deriv()(x) / factor(x)).T).T
    assert grid.gradient(x) == pytest.approx(slopes, abs=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2])
def test_regular_grids_converge_at_one_more_than_the_order(dim, order):
    def f(x):
        return np.exp(-2 * square(x, 0.3))

    x = scatter(cube(dim))
    coarse, fine = (worst(fit(f, cube(dim), 1e9, order, level), f, x) for level in (8, 10))
    # In two dimensions a logarithm of the spacing takes a little away.
    assert np.log2(coarse / fine) / 2 == pytest.approx(order + 1, abs=0.1 if dim == 1 else 0.5)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_error_of_a_smooth_function_follows_the_tolerance(dim, order):
    def f(x):
        return np.sin(3 * square(x, 0.2))

    for tol in (1e-2, 1e-3):
        assert worst(fit(f, cube(dim), tol, order), f, scatter(cube(dim))) < 4 * tol


def test_surpluses_of_a_parabola_are_the_known_ones():
    grid = fit(lambda x: x**2, (0, 1), 1.0, min_level=3)
    assert grid.surpluses[np.argsort(grid.points)] == pytest.approx(
        [-1 / 4, -1 / 64, -1 / 16, -1 / 64, 1 / 4, -1 / 64, -1 / 16, -1 / 64, 3 / 4]
    )


@pytest.mark.parametrize(("dim", "level", "size"), [(1, 5, 33), (2, 4, 65), (10, 3, 1581)])
def test_a_constant_takes_the_regular_grid_and_one_surplus(dim, level, size):
    grid = fit(lambda x: 2.5, cube(dim), 1e-12, 3, level)
    assert len(grid.points) == size
    assert grid.surpluses[0] == 2.5
    assert not grid.surpluses[1:].any()
    assert (grid(scatter(cube(dim))) == 2.5).all()


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_wave_that_vanishes_on_the_coarse_nodes_is_found(dim, scale):
    def f(x):
        return scale * np.sin(8 * np.pi * x).reshape(len(x), -1).prod(axis=1)

    assert worst(fit(f, cube(dim), 1e-3 * scale, 3), f, scatter(cube(dim))) < 4e-3 * scale


@pytest.mark.parametrize(("dim", "width"), [(1, 3e-4), (2, 1e-2), (3, 5e-2)])
@pytest.mark.parametrize("order", [1, 3])
def test_narrow_bumps_are_found_and_resolved(dim, width, order):
    rng = np.random.default_rng(dim)
    # At 0.2 and the widest bump, a whole plane of surpluses vanishes by accident.
    for centre in [np.full(dim, 0.2), *rng.uniform(0.15, 0.85, (3, dim))]:

        def f(x, centre=centre):
            return np.exp(-square(x, centre) / (2 * width**2))

        x = (centre + width * rng.normal(size=(1000, dim))).clip(0, 1)
        assert worst(fit(f, cube(dim), 1e-2, order), f, x[:, 0] if dim == 1 else x) < 0.08


@pytest.mark.parametrize(("dim", "width"), [(1, 1e-7), (2, 3e-4), (3, 4e-3)])
def test_a_feature_that_is_pointed_out_is_resolved_even_if_it_vanishes_there(dim, width):
    centre = np.array([0.31, 0.68, 0.22][:dim])

    def f(x):
        return (x.reshape(-1, dim) - centre)[:, 0] / width * np.exp(-square(x, centre) / width**2)

    x = scatter(np.add.outer(centre, [-3 * width, 3 * width]))
    assert worst(fit(f, cube(dim), 1e-2), f, x) > 0.3
    assert worst(fit(f, cube(dim), 1e-2, features=centre), f, x) < 0.05


def test_a_narrow_peak_is_not_taken_for_a_discontinuity():
    def f(x):
        return np.exp(-1800 * square(x, [0.51, 0.27, 0.48]))

    x = [0.51, 0.27, 0.48] + 0.02 * np.random.default_rng(0).normal(size=(2000, 3))
    assert worst(fit(f, cube(3), 1e-3), f, x) < 8e-3


def test_a_jump_costs_a_few_nodes_per_level():
    grid = fit(lambda x: x > 1 / 3, (0, 1), 1e-6)
    assert len(grid.points) < 70
    assert grid(1 / 3 + np.array([-2e-9, 2e-9])) == pytest.approx([0, 1], abs=1e-12)
    assert grid.integrate() == pytest.approx(2 / 3, abs=1e-9)


@pytest.mark.parametrize("overlap", [0.003, 0.01, 0.03])
@pytest.mark.parametrize("order", [1, 3])
def test_a_circle_that_grazes_a_cell_is_followed_all_round(overlap, order):
    centre, level = np.array([0.47, 0.56]), 8
    radius = centre[0] - 0.25 + overlap  # It just crosses the grid line x = 1/4.
    grid = fit(lambda x: square(x, centre) < radius**2, cube(2), 1e-2, order, max_level=level)
    angles = np.linspace(0, 2 * np.pi, 3000)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    for cells, inside in ((-3, 1.0), (3, 0.0)):
        assert grid(centre + (radius + cells / 2**level) * rays) == pytest.approx(inside, abs=0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_discontinuity_stops_by_itself_within_the_default_budget(dim):
    grid = fit(lambda x: square(x, 0.5) < 0.09, cube(dim), 1e-2)
    volume = np.pi ** (dim / 2) / special.gamma(dim / 2 + 1) * 0.3**dim
    assert grid.integrate() == pytest.approx(volume, rel=0.02)


def test_each_norm_spends_a_budget_best_on_its_own_error():
    def f(x):
        return square(x, 1 / 3) ** 0.25

    with pytest.warns(ag.AccuracyWarning):
        grids = [fit(f, cube(2), 1e-12, max_points=1500, norm=norm) for norm in ("max", "l1")]
    by_max, by_mean = (np.abs(grid(scatter(cube(2))) - f(scatter(cube(2)))) for grid in grids)
    assert by_mean.mean() < by_max.mean()
    assert grids[0]([1 / 3, 1 / 3]) < grids[1]([1 / 3, 1 / 3]) / 2  # At the cusp f is 0.


def test_only_the_directions_that_matter_are_refined():
    def f(x):
        return np.sin(9 * x[:, 2]) + x[:, 0]

    grid = fit(f, cube(5), 1e-5, min_level=2)
    distinct = [len(np.unique(column)) for column in grid.points.T]
    assert distinct[:2] + distinct[3:] == [5] * 4
    assert distinct[2] > 1000
    assert worst(grid, f, scatter(cube(5))) < 2e-5


def test_ten_dimensions():
    rates = 2.0 ** -np.arange(10)

    def f(x):
        return np.exp(-x @ rates)

    grid, x = fit(f, cube(10), 1e-5, 2), scatter(cube(10), 300)
    assert worst(grid, f, x) < 1e-4
    assert grid.integrate() == pytest.approx(np.prod(-np.expm1(-rates) / rates), abs=1e-5)
    assert grid.gradient(x) == pytest.approx(-f(x)[:, None] * rates, abs=3e-3)


def test_every_component_of_a_vector_is_resolved():
    def f(x):
        return np.column_stack([x[:, 0], np.sin(7 * x[:, 1]), x.prod(axis=1)])

    grid, x = fit(f, cube(2), 1e-6, 3), scatter(cube(2))
    assert worst(grid, f, x) < 2e-6
    assert grid.surpluses.shape == (len(grid.points), 3)
    assert grid.integrate() == pytest.approx([1 / 2, (1 - np.cos(7)) / 7, 1 / 4], abs=1e-6)
    expected = [[1, 0], [0, 7 * np.cos(4.9)], [0.7, 0.2]]
    assert grid.gradient([0.2, 0.7]) == pytest.approx(np.array(expected), abs=1e-3)


def test_at_a_kink_the_gradient_is_from_above_and_on_the_upper_face_from_below():
    grid = fit(lambda x: abs(x - 0.25), (0, 1), 1e-9)
    assert grid.gradient([0.0, 0.25, 1.0]) == pytest.approx([-1, 1, 1])


def test_results_take_the_shape_of_the_points():
    line, plane = fit(np.sin, (0, 1), 1e-3), fit(lambda x: x, cube(2), 1e-3)
    assert np.ndim(line(0.3)) == np.ndim(line.gradient(0.3)) == 0
    assert line(np.zeros((4, 5))).shape == (4, 5)
    assert line([]).shape == (0,)
    assert plane([0.1, 0.2]).shape == (2,)
    assert plane.gradient(np.zeros((4, 5, 2))).shape == (4, 5, 2, 2)


def test_many_points_at_once_give_what_few_do():
    grid, x = fit(lambda x: np.sin(square(x, 0.0)), cube(2), 1e-2), scatter(cube(2), 300_000)
    assert grid(x)[::1000] == pytest.approx(grid(x[::1000]), abs=1e-14)


def test_a_domain_far_from_the_origin():
    def f(x):
        return np.sin(5 * (x[:, 0] - 1e9)) * x[:, 1] * 1e6

    box = [(1e9, 1e9 + 1), (-1e-6, 1e-6)]
    assert worst(fit(f, box, 1e-5, 3), f, scatter(box)) < 4e-5


def test_level_limits_hold_on_every_axis():
    grid = fit(lambda x: np.sin(40 * x.sum(axis=1)), cube(2), 1e-6, max_level=4)
    assert len(grid.points) == 17**2
    assert (grid.points * 16 % 1 == 0).all()


@pytest.mark.parametrize("dim", [1, 2])
def test_a_spent_budget_warns_and_goes_to_the_largest_surpluses(dim):
    def f(x):
        return np.exp(-300 * square(x, 0.25)) + 1e-4 * np.exp(-300 * square(x, 0.75))

    budget = 100 * dim**3
    with pytest.warns(ag.AccuracyWarning, match="max_points"):
        grid = fit(f, cube(dim), 1e-9, max_points=budget)
    assert 0.95 * budget <= len(grid.points) <= budget
    added = grid.points[len(fit(f, cube(dim), 1e9).points) :]
    tall, low = (np.count_nonzero(square(added, c) < 0.2**2) for c in (0.25, 0.75))
    assert tall > 10 * low


def test_a_tolerance_below_round_off_warns():
    with pytest.warns(ag.AccuracyWarning, match="round-off"):
        grid = fit(lambda x: 1e6 + np.sin(x), (0, 3), 1e-13, 3)
    assert grid(1.0) == pytest.approx(1e6 + np.sin(1), abs=1e-8)


@pytest.mark.parametrize("dim", [1, 3])
def test_coarsening_drops_small_surpluses_and_keeps_the_others(dim):
    def f(x):
        return np.exp(-9 * square(x, 0.3))

    fine = fit(f, cube(dim), 1e-4, 2)
    size, coarse = len(fine.points), fine.coarsen(1e-2)
    assert len(coarse.points) < size / 3
    assert len(fine.points) == size
    assert coarse(coarse.points) == pytest.approx(f(coarse.points), abs=1e-14)
    assert worst(coarse, f, scatter(cube(dim))) < 0.05
    large = [grid.surpluses[abs(grid.surpluses) > 1e-2] for grid in (fine, coarse)]
    assert np.array_equal(*large)
    assert np.array_equal(coarse.coarsen(1e-2).points, coarse.points)


def test_a_grid_pickles_and_shares_no_arrays():
    grid = fit(lambda x: x[:, 0] * x[:, 1], cube(2), 1e-3)
    grid.points[:], grid.surpluses[:] = 0.0, 0.0
    assert pickle.loads(pickle.dumps(grid))([0.3, 0.9]) == pytest.approx(0.27)


def test_a_function_of_scalars_works():
    assert fit(math.sin, (0, 1), 1e-6, 3)(0.3) == pytest.approx(math.sin(0.3), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": 3}, "`f` must be a function"),
        ({"f": lambda x: 1 / x}, "`f` returned inf at x = 0"),
        ({"f": lambda x: x[:5]}, "`f` returned shape"),
        ({"domain": (1, 0)}, "reversed"),
        ({"domain": (0, np.inf)}, "finite"),
        ({"domain": (1, 1 + 3e-16)}, "rescale"),
        ({"domain": (-1e308, 1e308)}, "rescale"),
        ({"domain": cube(1001)}, "limit of 1,000"),
        ({"tol": 0}, "`tol`"),
        ({"tol": np.nan}, "`tol`"),
        ({"features": [2.0]}, "`features` = 2 lies outside"),
        ({"order": 4}, "`order`"),
        ({"norm": "l2"}, "`norm`"),
        ({"min_level": 6, "max_level": 5}, "above `max_level`"),
        ({"max_level": 51}, "`max_level`"),
        ({"min_level": 6, "max_points": 20}, "less than the 65 points"),
        ({"domain": cube(10), "min_level": 12}, "limit of 2,000,000"),
        ({"domain": cube(10), "max_points": 10**7}, "limit of 2,000,000"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(ag.InputError, match=message):
        fit(**{"f": np.sin, "domain": (0, 1), "tol": 1e-3} | change)


def test_bad_queries_are_refused():
    grid = fit(lambda x: x[:, 0], cube(2), 1e-3)
    for x, message in (
        ([0.5, 1.1], "outside"),
        (np.zeros((2, 7)), "transposed"),
        ([0, np.nan], "NaN"),
    ):
        for query in (grid, grid.gradient):
            with pytest.raises(ag.InputError, match=message):
                query(x)
    with pytest.raises(ag.InputError, match="`tol`"):
        grid.coarsen(-1)
    with pytest.raises(ag.InputError, match=r"SparseGrid\.fit"):
        ag.SparseGrid(np.sin, (0, 1), 1e-3)
