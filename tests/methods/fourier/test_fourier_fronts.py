"""The Fourier method where errors grow, where u turns rough, and what becomes of its results."""

from dataclasses import replace

import numpy as np
import pytest
from references import bump
from scipy.integrate import solve_ivp

import adaptgrid as ag
from adaptgrid.methods.fourier import method
from adaptgrid.methods.fourier.method import FourierMethod
from adaptgrid.solver import table


def logistic(t, x, u):
    return u * (1 - u)


def front(x):
    return 1 / (1 + np.exp(np.minimum(2 * x, 700)))


def by_sums(forcing, initial, span, t_end, h=0.25):
    """Return nodes and u there under Gaussian jumps, by the trapezoidal rule with no transform."""
    x, e = np.arange(*span, h), h * np.arange(-round(10 / h), round(10 / h) + 1)
    weights = np.exp(-e * e / 2) / np.exp(-e * e / 2).sum()

    def slope(t, u):
        return np.convolve(np.pad(u, len(e) // 2, "edge"), weights, "valid") - u + forcing(t, x, u)

    return x, solve_ivp(slope, (0, t_end), initial(x), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


FRONTS = {
    "pulled": (logistic, front, 50),
    "pulled both ways": (logistic, lambda x: np.exp(-((x - 40) ** 2) / 4), 30),
    "pulled once it may grow": (lambda t, x, u: (t > 20) * 2 * u * (1 - u), front, 40),
    "pulled, and slow to leave": (logistic, lambda x: front(x + 160), 110),
    "bistable": (lambda t, x, u: 2 * u * (1 - u) * (u - 0.25), front, 40),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (" to " in name or "once" in name))
        for name in FRONTS
    ],
)
def test_a_front_is_not_overtaken_by_round_off_or_by_its_periodic_image(name):
    forcing, initial, t_end = FRONTS[name]
    problem = ag.Problem(ag.kernels.gaussian(1, 1), initial, (-20, 100), t_end, forcing)
    solution = ag.solve(problem, tol=1e-5)
    x, values = by_sums(forcing, initial, (-200, 160), t_end)
    inside = (x >= -20) & (x <= 100)
    assert np.ptp(values[inside]) > 0.9
    assert np.abs(solution(x[inside]) - values[inside]).max() <= 1e-5
    assert solution.settings["method"] == "Fourier"


def test_a_pulled_front_in_the_plane():
    kernel = ag.kernels.gaussian(1, 1, dim=2)
    problem = ag.Problem(kernel, lambda x: front(x[:, 1]), [(0, 10), (0, 70)], 35, logistic)
    solution = ag.solve(problem, tol=1e-3, norm="max")
    y, values = by_sums(logistic, front, (-40, 110), 35)
    inside = (y >= 0) & (y <= 70)
    x = np.column_stack([np.full(inside.sum(), 3.3), y[inside]])
    assert np.abs(solution(x) - values[inside]).max() <= 1e-3


def test_a_pulled_front_under_diffusion_keeps_the_speed_of_its_tail():
    def exact(t, x):
        return (1 + np.exp(np.minimum((x - 5 * t / 6**0.5) / 6**0.5, 300))) ** -2.0

    problem = ag.Problem(None, lambda x: exact(0, x), (0, 120), 45, logistic, diffusion=1.0)
    solution, x = ag.solve(problem, tol=1e-6), np.linspace(0, 120, 500)
    assert np.abs(solution(x) - exact(45, x)).max() <= 1e-6
    assert solution.settings["method"] == "Fourier"


def test_an_epidemic_that_grows_through_its_convolution():
    spread = ag.Convolution(ag.kernels.gaussian(1, 1))
    forcing = lambda t, x, u, contacts: (1 - u) * contacts  # noqa: E731
    problem = ag.Problem(None, front, (0, 90), 40, forcing, inputs=[spread])
    x, h = np.arange(-40, 150, 0.25), 0.25
    weights = h * np.exp(-((h * np.arange(-40, 41)) ** 2) / 2) / np.sqrt(2 * np.pi)

    def slope(t, u):
        return (1 - u) * np.convolve(np.pad(u, 40, "edge"), weights, "valid")

    values = solve_ivp(slope, (0, 40), front(x), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    inside = (x >= 0) & (x <= 90)
    solution = ag.solve(problem, tol=1e-3)
    assert np.abs(solution(x[inside]) - values[inside]).max() <= 1e-3
    assert solution.settings["method"] == "Fourier"


def bistable(t, x, u):
    return 4 * u * (1 - u) * (u - 0.25)


def test_a_bistable_front_needs_no_margin_for_the_growth_within_it():
    problem = ag.Problem(ag.kernels.gaussian(1, 1), front, (-20, 30), 40, bistable)
    opaque = replace(problem, forcing=lambda t, x, u: bistable(t, x, u))  # It may depend on x.
    narrow, wide = (ag.solve(own, tol=1e-3) for own in (problem, opaque))
    x = np.linspace(-20, 30, 500)
    assert np.abs(narrow(x) - wide(x)).max() <= 1e-3
    cells = [own.stats.peak_points / own.stats.points for own in (narrow, wide)]
    assert cells[0] < 0.8 * cells[1]


HABITATS = {
    "uneven": lambda t, x, u: u * (1 + 0.5 * np.cos(x / 2) - u),
    "a source outside": lambda t, x, u: 0.1 * np.exp(-((x - 15) ** 2)) + u * (1 - u),
    "a late source outside": lambda t, x, u: (t > 1) * np.exp(-((x + 17) ** 2)) + u * (1 - u),
    "an oasis outside": lambda t, x, u: (1 + 6 * np.exp(-((x - 17) ** 2) / 4)) * u * (1 - u),
}


@pytest.mark.parametrize("name", HABITATS)
def test_a_habitat_outside_the_domain_counts(name):
    def initial(x):
        return np.exp(-x * x)

    problem = ag.Problem(ag.kernels.gaussian(1, 1), initial, (-10, 10), 4, HABITATS[name])
    x, values = by_sums(HABITATS[name], initial, (-40, 40), 4, h=0.125)
    solution, inside = ag.solve(problem, tol=1e-5), np.abs(x) <= 10
    assert np.abs(solution(x[inside]) - values[inside]).max() <= 1e-5
    assert solution.settings["method"] == "Fourier"


def test_a_pulled_front_that_is_carried_through_its_gradient():
    def exact(t, x):
        return (1 + np.exp(np.minimum((x + t - 5 * t / 6**0.5) / 6**0.5, 300))) ** -2.0

    def forcing(t, x, u, slope):
        return u * (1 - u) + slope

    inputs = [ag.Gradient()]
    problem = ag.Problem(
        None, lambda x: exact(0, x), (0, 70), 40, forcing, diffusion=1, inputs=inputs
    )
    solution, x = ag.solve(problem, tol=1e-4), np.linspace(0, 70, 500)
    assert np.abs(solution(x) - exact(40, x)).max() <= 1e-4
    assert solution.settings["method"] == "Fourier"


@pytest.fixture
def alone(monkeypatch):
    """No other method takes over, and this one gets no second turn."""
    monkeypatch.setattr(table, "Inefficient", type(None))
    monkeypatch.setattr(table, "AUTOMATIC", (table.Row(FourierMethod, range(1, 4)),))


def beside(dim, feature):
    unit = bump(dim=dim)
    return replace(unit, initial=lambda x: unit.initial(x) + feature(np.reshape(x, (len(x), -1))))


ROUGH = {
    "small jump": beside(1, lambda x: 1e-5 * (x[:, 0] < 0.7)),
    "kink": beside(1, lambda x: np.abs(x[:, 0] - 0.3)),
    "spike": beside(1, lambda x: np.exp(-(((x[:, 0] - 0.7) / 1e-3) ** 2))),
    "disc": beside(2, lambda x: 0.1 * (((x - 0.5) ** 2).sum(axis=1) < 0.1)),
    "thin strip": beside(2, lambda x: np.abs(x[:, 1] - 0.7123) < 5e-4),
    "thin slab": beside(3, lambda x: np.abs(x[:, 2] - 0.7123) < 5e-4),
    "named spot": replace(
        beside(2, lambda x: np.abs(x - 0.7).max(axis=1) < 1e-6), features=[(0.7, 0.7)]
    ),
    "late strip": replace(
        bump(dim=2), forcing=lambda t, x, u: (t > 0.3) * (np.abs(x[:, 0] - 0.7123) < 5e-4)
    ),
    "ignition later": replace(bump(), forcing=lambda t, x, u: 1.0 + (u > 1.1)),
    "seam": replace(bump(), initial=lambda x: x, exterior=ag.Periodic()),
}


@pytest.mark.parametrize("name", ROUGH)
def test_what_is_rough_is_handed_over(name, alone):
    with pytest.raises(ag.InputError, match="only data that are smooth"):
        ag.solve(ROUGH[name], tol=1e-6)


def test_algebraic_tails_are_handed_over(alone):
    with pytest.raises(ag.InputError, match="would need more"):
        ag.solve(replace(bump(), kernel=ag.kernels.fractional(0.5)), tol=1e-6)


def test_in_the_plane_they_are_handed_over_before_any_mesh_is_made(alone, monkeypatch):
    monkeypatch.delattr(method.FourierGrid, "mesh")
    with pytest.raises(ag.InputError, match="very wide cell"):
        ag.solve(replace(bump(dim=2), kernel=ag.kernels.fractional(0.5, 2)), tol=1e-3)


def test_when_it_is_named_it_resolves_what_it_would_hand_over():
    unit, spike = bump(), lambda x: np.exp(-(((x - 0.7) / 1e-3) ** 2))
    problem, x = replace(unit, initial=spike, exact=None), np.linspace(0.69, 0.71, 200)
    named, chosen = ag.solve(problem, tol=1e-6, method="Fourier"), ag.solve(problem, tol=1e-6)
    assert (named.settings["method"], chosen.settings["method"]) == ("Fourier", "elements")
    assert np.abs(named(x) - chosen(x)).max() <= 1e-6


def test_with_no_other_method_left_rough_data_warn_and_a_blow_up_is_named(monkeypatch):
    monkeypatch.setattr(table, "AUTOMATIC", (table.Row(FourierMethod, range(1, 4)),))
    monkeypatch.setitem(method.LAST_BUDGETS, 1, method.Budget(2**10, 1e7))
    with pytest.warns(ag.AccuracyWarning, match="budget of points"):
        ag.solve(ROUGH["seam"], tol=1e-3)
    problem = replace(ROUGH["seam"], initial=lambda x: 1, forcing=lambda t, x, u: u * u, t_end=2)
    with pytest.raises(ag.ConvergenceError, match="blows up") as caught:
        ag.solve(problem, tol=1e-2)
    assert caught.value.time == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_result_is_saved_exported_and_resumed(dim, tmp_path):
    calls, limit = [], [np.inf]

    def forcing(t, x, u):
        calls.append(None)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return 8 * u * (1 - u)

    problem, path = replace(bump(dim=dim), forcing=forcing), tmp_path / "checkpoint.npz"
    whole = ag.solve(problem, tol=1e-6, save_at=[0.2])
    assert whole.settings["method"] == "Fourier"
    limit[0] = 1.8 * len(calls)
    with pytest.raises(KeyboardInterrupt):
        ag.solve(problem, tol=1e-6, save_at=[0.2], checkpoint=path)
    limit[0] = np.inf
    resumed = ag.solve(problem, tol=1e-6, save_at=[0.2], checkpoint=path)
    resumed.save(tmp_path / "run.npz")
    loaded = ag.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded(whole.points, 0.2), whole(whole.points, 0.2))
    np.testing.assert_allclose(loaded(whole.points), whole.values, atol=1e-13)
    assert loaded.to_xarray(5).size == 2 * 5**dim
    assert loaded.plot().has_data()


@pytest.mark.slow
def test_a_run_of_more_e_foldings_than_a_float_holds_keeps_its_front():
    def exact(t, x):
        return 1 / (1 + np.exp(np.minimum((x - 0.02 * t / 2**0.5) / 2**0.5, 700)))

    def forcing(t, x, u):
        return u * (1 - u) * (u - 0.49)

    problem = ag.Problem(None, lambda x: exact(0, x), (0, 50), 2500, forcing, diffusion=1.0)
    solution, x = ag.solve(problem, tol=1e-3), np.linspace(0, 50, 500)
    assert np.abs(solution(x) - exact(2500, x)).max() <= 1e-3
    assert solution.settings["method"] == "Fourier"


def test_a_blow_up_in_the_plane_is_foreseen(alone):
    # So weak a diffusion leaves u = 1 / (1 / u0 − t), which blows up at t = 1.
    problem = ag.Problem(
        None,
        lambda x: np.exp(np.cos(x[:, 1]) - 1) * (1 + 1e-3 * np.cos(20 * x[:, 0])),
        [(0, 2 * np.pi)] * 2,
        2,
        lambda t, x, u: u * u,
        ag.Periodic(),
        diffusion=[1e-5, 0],
    )
    with pytest.raises(ag.ConvergenceError, match="blows up") as caught:
        ag.solve(problem, tol=1e-5)
    assert caught.value.time == pytest.approx(1, rel=0.01)


def test_a_peak_that_levels_off_is_no_blow_up(alone):
    def forcing(t, x, u):
        return u * u * (1 - u / 100)

    def initial(x):
        return np.exp(2 * np.cos(x).sum(axis=1) - 4)

    problem = ag.Problem(
        None, initial, [(-np.pi, np.pi)] * 2, 1.1, forcing, ag.Periodic(), diffusion=1e-3
    )
    solution = ag.solve(problem, tol=1e-3)
    assert solution.stats.peak_points > 10_000
    assert 50 < solution.values.max() < 100


def test_stiffness_that_passes_is_not_handed_over(alone):
    def initial(x):
        return 2 + np.sin(x)

    forcing, x = lambda t, x, u: -1e5 * u**3, np.linspace(0, 6, 50)
    problem = ag.Problem(None, initial, (0, 2 * np.pi), 1, forcing, ag.Periodic(), drift=1.0)
    assert (
        np.abs(ag.solve(problem, tol=1e-8)(x) - (initial(x + 1) ** -2 + 2e5) ** -0.5).max() < 1e-8
    )
