"""`SparseGrid.fit` with a cap on the evaluations, and with no nodes on the faces."""

import math
import warnings

import numpy as np
import pytest

import adaptgrid as ag


class Recorded:
    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x):
        values = self.function(x)
        self.calls.append(np.atleast_1d(x))
        return values

    @property
    def points(self):
        return np.concatenate(self.calls)


def rows(x):
    return x.reshape(len(x), -1)


def bump(x):
    return np.exp(-5 * ((rows(x) - 0.4) ** 2).sum(axis=1))


def logarithms(x):
    return np.log(rows(x)).sum(axis=1)


def scatter(dim):
    return np.random.default_rng(0).random((2000, dim)).squeeze()


def test_a_cap_holds_and_is_spent_on_nodes():
    f = Recorded(bump)
    with pytest.warns(ag.AccuracyWarning, match="500 evaluations.*`max_evaluations`"):
        grid = ag.SparseGrid.fit(f, [(0, 1)] * 3, 1e-6, max_evaluations=500)
    assert len(f.points) <= 500
    assert len(grid.points) > 380
    assert np.abs(grid(scatter(3)) - bump(scatter(3))).max() < 0.08


@pytest.mark.parametrize("seed", range(40))
def test_a_cap_holds_whatever_the_function_and_the_settings(seed):
    random = np.random.default_rng(seed)
    dim = int(random.integers(1, 5))
    cap = 2 * dim + int(10 ** random.uniform(0, 3.5))
    kinds = [
        bump,
        lambda x: 1.0,
        lambda x: rows(x).sum(axis=1) < 0.9,
        lambda x: bump(x) + 1e-3 * random.random(len(x)),
        lambda x: np.column_stack([bump(x), np.sin(rows(x)[:, 0])]),
    ]
    f, features = Recorded(kinds[seed % 5]), random.random((seed % 3, dim)).squeeze()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AccuracyWarning)
        options = {"max_evaluations": cap, "boundary": seed % 2 == 0, "features": features}
        ag.SparseGrid.fit(f, [(0, 1)] * dim, 10 ** random.uniform(-5, -1), **options)
    assert len(f.points) <= cap


def test_a_cap_that_suffices_changes_nothing_and_one_that_is_tight_still_finds_features():
    free = ag.SparseGrid.fit(bump, [(0, 1)] * 2, 1e-3)
    capped = ag.SparseGrid.fit(bump, [(0, 1)] * 2, 1e-3, max_evaluations=10**6)
    assert np.array_equal(free.points, capped.points)

    def spike(x):
        return np.exp(-(((x - 0.31) / 1e-5) ** 2))

    grid = ag.SparseGrid.fit(spike, (0, 1), 1e-2, features=[0.31], max_evaluations=200)
    assert grid(0.31) == pytest.approx(1, abs=0.02)


def test_a_function_that_mixes_points_is_refused_under_a_cap_too():
    with pytest.raises(ag.InputError, match="other points"):
        ag.SparseGrid.fit(np.linalg.norm, [(0, 1)] * 2, 1e-3, max_evaluations=300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evaluations": 6}, "`max_evaluations` = 6 is less than the 7 points"),
        ({"max_evaluations": 100, "min_level": 4}, "lower `min_level`"),
        ({"max_evaluations": 10.5}, "max_evaluations"),
        ({"boundary": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ag.InputError, match=message):
        ag.SparseGrid.fit(bump, [(0, 1)] * 3, 1e-3, **options)


@pytest.mark.parametrize(("dim", "order"), [(1, 1), (2, 1), (2, 3), (3, 2)])
def test_a_function_that_is_infinite_on_faces(dim, order):
    f, x = Recorded(logarithms), scatter(dim)
    grid = ag.SparseGrid.fit(f, [(0, 1)] * dim, 1e-4, order, boundary=False, features=[[0] * dim])
    assert ((f.points > 0) & (f.points < 1)).all()
    assert np.abs(grid(x) - logarithms(x)).max() < dim * 2e-4
    assert grid.integrate() == pytest.approx(-dim, abs=dim * 1e-4)
    assert np.isfinite(grid(np.zeros(dim))).all()


def test_a_product_of_singularities_under_the_mean_error():
    def f(x):
        return (x**-0.25).prod(axis=1)

    grid = ag.SparseGrid.fit(f, [(0, 1)] * 2, 1e-7, 3, norm="l1", boundary=False)
    assert grid.integrate() == pytest.approx(16 / 9, abs=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_multilinear_functions_are_exact_up_to_the_faces(dim):
    def f(x):
        return (1 + rows(x)).prod(axis=1)

    grid = ag.SparseGrid.fit(f, [(-2, 3)] * dim, 1e-9, boundary=False)
    corners = np.random.default_rng(0).choice([-2.0, 3.0], (20, dim)).squeeze()
    assert grid(corners) == pytest.approx(f(corners))
    assert rows(grid.gradient(corners)) == pytest.approx(f(corners)[:, None] / (1 + rows(corners)))
    assert grid.integrate() == pytest.approx(7.5**dim)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_smooth_function_is_extrapolated_to_the_faces(dim, order):
    grid = ag.SparseGrid.fit(bump, [(0, 1)] * dim, 1e-5, order, boundary=False)
    x = np.clip(1.2 * scatter(dim) - 0.1, 0, 1)
    assert np.abs(grid(x) - bump(x)).max() < 5e-5
    assert grid(grid.points) == pytest.approx(bump(grid.points), abs=1e-13)
    line = math.sqrt(math.pi / 20) * (math.erf(0.6 * 5**0.5) + math.erf(0.4 * 5**0.5))
    assert grid.integrate() == pytest.approx(line**dim, abs=1e-5)
    coarse = grid.coarsen(1e-3)
    assert 5e-5 < np.abs(coarse(x) - bump(x)).max() < 1e-2


def test_levels_without_the_faces():
    grid = ag.SparseGrid.fit(np.exp, (0, 1), 1e-9, max_level=3, boundary=False)
    assert np.array_equal(np.sort(grid.points), np.arange(1, 16) / 16)
    assert grid.plot() is not None
