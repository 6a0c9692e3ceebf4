"""Spectral and mixed bases, in `SparseGrid.fit` and in `Adaptive`."""

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid.cli.parser import make_parser
from adaptgrid.cli.settings import chosen_grid
from experiments.cases.general_problems import bump, cole_hopf


def cube(dim, count=500):
    return np.random.default_rng(0).random((count, dim))


def test_a_ridge_takes_few_nodes():
    c = np.array([1.5, 1.2, 0.9, 0.6, 0.3])
    grid, x = (
        ag.SparseGrid.fit(lambda x: np.cos(1 + x @ c), [(0, 1)] * 5, 1e-9, "spectral"),
        cube(5),
    )
    assert np.abs(grid(x) - np.cos(1 + x @ c)).mean() < 2e-9
    assert len(grid.points) < 5000
    assert grid.gradient(x) == pytest.approx(-np.outer(np.sin(1 + x @ c), c), abs=1e-6)
    integral = (np.exp(1j) * np.prod(np.expm1(1j * c) / (1j * c))).real
    assert grid.integrate() == pytest.approx(integral, abs=1e-9)
    coarser = grid.coarsen(1e-4)
    assert 1e-6 < np.abs(coarser(x) - grid(x)).max() < 1e-2


@pytest.mark.parametrize(
    "f",
    [
        lambda z: z.prod(axis=1),
        lambda z: np.sin(3 * z[:, 0]) * np.exp(-(z[:, 1:] ** 2).sum(axis=1)),
        lambda z: np.sin(4 * z).prod(axis=1),
        lambda z: 1e3 + np.cos(z[:, 0] * z[:, 1] * 9) + 1e-3 * np.exp(z[:, 2] * z[:, 3] * 9),
    ],
)
def test_surpluses_that_vanish_by_symmetry_stop_no_refinement(f):
    grid, x = ag.SparseGrid.fit(lambda x: f(x - 0.5), [(0, 1)] * 4, 1e-7, "spectral"), cube(4)
    assert np.abs(grid(x) - f(x - 0.5)).max() < 1e-5


def test_idle_axes_cost_next_to_nothing():
    def nodes(dim):
        def f(x):
            return (x[:, 1] > 1 / 3) * np.exp(x[:, 0] + x[:, 1])

        orders = ["spectral", 3] + ["spectral"] * (dim - 2)
        grid, x = ag.SparseGrid.fit(f, [(0, 1)] * dim, 1e-6, orders), cube(dim)
        assert np.abs(grid(x) - f(x)).max() < 1e-5
        assert grid.integrate() == pytest.approx((np.e - 1) * (np.e - np.exp(1 / 3)), abs=1e-5)
        return len(grid.points)

    assert nodes(12) < nodes(2) + 200


def test_local_orders_may_differ():
    def f(x):
        return np.column_stack([np.abs(x[:, 1] - 1 / 3) * np.cos(x[:, 0]), x[:, 0]])

    grid, x = ag.SparseGrid.fit(f, [(0, 1)] * 2, 1e-7, [3, 1]), cube(2)
    assert grid(x) == pytest.approx(f(x), abs=1e-6)
    slope = np.sign(x[:, 1] - 1 / 3) * np.cos(x[:, 0])
    assert grid.gradient(x)[:, 0, 1] == pytest.approx(slope, abs=1e-4)


def test_a_list_of_equal_orders_is_that_order():
    one, other = (ag.SparseGrid.fit(np.exp, (0, 1), 1e-6, order) for order in (2, [2]))
    assert np.array_equal(one.points, other.points)


def test_high_degrees_on_a_line():
    grid = ag.SparseGrid.fit(lambda x: 1 / (1 + 25 * x**2), (-1, 1), 1e-13, "spectral")
    assert grid.integrate() == pytest.approx(0.4 * np.arctan(5), abs=1e-13)
    x, values = grid.plot().lines[0].get_data()
    assert values == pytest.approx(1 / (1 + 25 * x**2), abs=1e-11)


def test_a_kink_along_a_spectral_axis_is_reported():
    with pytest.warns(ag.AccuracyWarning, match="axis 1 .* not smooth"):
        ag.SparseGrid.fit(lambda x: np.abs(x[:, 1] - 1 / 3), [(0, 1)] * 2, 1e-6, "spectral")


@pytest.mark.filterwarnings("ignore::adaptgrid.AccuracyWarning")
@pytest.mark.parametrize("cap", [30, 200, 1000])
def test_evaluations_are_capped_and_keep_off_the_faces(cap):
    calls = []

    def f(x):
        calls.append(x)
        return np.sin(5 * (x - 0.5)).prod(axis=1)

    ag.SparseGrid.fit(f, [(0, 1)] * 3, 1e-12, "spectral", max_evaluations=cap, boundary=False)
    x = np.concatenate(calls)
    assert len(x) <= cap
    assert 0 < x.min() < x.max() < 1


@pytest.mark.parametrize(
    ("order", "words"),
    [("leja", '"spectral"'), ([], "empty"), ([1, 4], "order"), ([1, 2, 3], "3 entries")],
)
def test_bad_orders_are_named(order, words):
    with pytest.raises(ag.InputError, match=words):
        ag.SparseGrid.fit(lambda x: x[:, 0], [(0, 1)] * 2, 1e-3, order)


def test_what_spectral_axes_cannot_take_is_refused():
    walled = ag.Problem(None, np.sin, (0, 1), 1, diffusion=0.1, exterior=ag.NoFlux())
    heavy = ag.Problem(ag.Kernel.from_distribution(stats.cauchy(), 1.0), np.sin, (0, 1), 1)
    singular = ag.Problem(ag.kernels.fractional(0.5), np.sin, (0, 1), 1)
    for problem, words in ((walled, "whole space"), (heavy, "heavy"), (singular, "infinite")):
        with pytest.raises(ag.InputError, match=words):
            ag.solve(problem, grid=ag.Adaptive(1e-4, "spectral"))


def test_the_theta_scheme_has_order_two():
    problem, grid, x = cole_hopf(2, width=1.0, delta=0.2), ag.Adaptive(1e-5, "spectral"), cube(2)
    runs = [ag.solve(problem, grid=grid, scheme=ag.Theta(n)) for n in (2, 4)]
    coarse, fine = (np.abs(run(x) - problem.exact(0.5, x)).max() for run in runs)
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("order", ["spectral", [3, "spectral"]])
def test_a_run_saves_plots_and_resumes(order, tmp_path):
    class Stop(Exception):
        pass

    stop = []

    def forcing(t, x, u):
        if stop and t > 0.6:
            raise Stop(stop.pop())
        return u * (1 - u)

    problem = ag.Problem(
        ag.kernels.gaussian(0.1, 2.0, dim=2),
        bump(2).initial,
        [(0, 1)] * 2,
        1.0,
        forcing,
        drift=[0.3, -0.2],
        diffusion=0.01,
    )
    settings = {"grid": ag.Adaptive(1e-5, order), "scheme": ag.Theta(8), "save_at": [0, 0.3]}
    whole, x = ag.solve(problem, **settings), cube(2)
    reference = ag.solve(problem, tol=1e-4, save_at=[0, 0.3])
    for t in (0.0, 0.3, 1.0):
        assert np.abs(whole(x, t) - reference(x, t)).max() < 5e-4
    assert whole.integrate() == pytest.approx(reference.integrate(), abs=2e-4)
    assert ((whole.points >= 0) & (whole.points <= 1)).all()
    whole.plot()
    whole.save(tmp_path / "run.npz")
    assert np.array_equal(ag.load(tmp_path / "run.npz").gradient(x, 0.3), whole.gradient(x, 0.3))
    stop.append(True)
    with pytest.raises(Stop):
        ag.solve(problem, checkpoint=tmp_path / "state", **settings)
    assert np.array_equal(ag.solve(problem, checkpoint=tmp_path / "state", **settings)(x), whole(x))


@pytest.mark.parametrize(
    ("text", "order"), [("spectral", "spectral"), ("3,spectral", (3, "spectral"))]
)
def test_the_command_line_takes_these_orders(text, order):
    flags = make_parser().parse_args(
        ["solve", "discontinuous", "--grid-tol", "1e-3", "--order", text]
    )
    assert chosen_grid(flags) == ag.Adaptive(1e-3, order)
