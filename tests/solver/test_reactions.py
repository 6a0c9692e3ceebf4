"""Error control under forcing whose effect is invisible at first: seeds, patches, thin layers."""

import numpy as np
import pytest
from hard_problems import AT, true_error
from references import bump
from scipy.integrate import solve_ivp
from scipy.special import sici

import adaptgrid as ag


def by_lines(problem, jumps, nodes=12):
    """Return nodes in [0, 1] and u there, by Nyström's method on cells that end at the jumps."""
    edges = np.union1d(np.linspace(-1.5, 2.5, 41), jumps)
    z, w = np.polynomial.legendre.leggauss(nodes)
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + z)).ravel(), (half * w).ravel()
    matrix = 2 * np.exp(-((x[:, None] - x) ** 2) / 0.02) / np.sqrt(0.02 * np.pi) * weights

    def slope(t, u):
        return matrix @ u - matrix.sum(axis=1) * u + problem.forcing(t, x, u)

    start = problem.initial(x) + 0.0 * x
    run = solve_ivp(slope, (0, problem.t_end), start, "DOP853", rtol=1e-11, atol=1e-22)
    inside = (x > 0) & (x < 1)
    return x[inside], run.y[inside, -1]


def patch(x):
    return np.abs(x - 0.7123) < 0.001


PATCH = [0.7113, 0.7133]
HIDDEN = {
    "seed below tol": (lambda x: 1e-9 * patch(x), lambda t, x, u: 25 * u * (1 - u), PATCH),
    "source below tol": (lambda x: 0, lambda t, x, u: 20 * u * (1 - u) + 1e-6 * patch(x), PATCH),
    "seed that grows later": (
        lambda x: 1e-6 * patch(x),
        lambda t, x, u: 500 * np.maximum(t - 0.5, 0) ** 2 * u * (1 - u),
        PATCH,
    ),
    "fertile patch": (lambda x: 1e-5, lambda t, x, u: 15 * u * (1 - u) * patch(x), PATCH),
    "sink, idle at first": (lambda x: 0, lambda t, x, u: 1 - 5 * u * patch(x), PATCH),
    "sink above a threshold": (
        lambda x: 0,
        lambda t, x, u: 2 - 5 * np.maximum(u - 0.5, 0) ** 3 * patch(x),
        PATCH,
    ),
    "two habitats": (
        lambda x: x < 0.1234,
        lambda t, x, u: u * (1 - u) * np.where(x < 0.6123, 3, -1),
        [0.1234, 0.6123],
    ),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("name", HIDDEN)
def test_what_is_hidden_at_the_start_is_found(name, tol):
    initial, forcing, jumps = HIDDEN[name]
    problem = ag.Problem(ag.kernels.gaussian(0.1, 2.0), initial, (0, 1), 1.0, forcing)
    solution = ag.solve(problem, tol=tol)
    x, values = by_lines(problem, jumps)
    assert np.abs(solution(x) - values).max() <= tol
    np.testing.assert_allclose(solution.discontinuities, jumps, atol=1e-14)


@pytest.mark.parametrize(
    ("forcing", "start", "end"),
    [
        (lambda t, x, u: 1e3 * u * (1 - u), 1e-6, 1.0),
        (lambda t, x, u: -u * np.log(u), 1e-8, 1e-8 ** np.exp(-2.0)),
        (lambda t, x, u: -u / (1e-6 + u), 1.0, 0.0),
    ],
    ids=["logistic", "Gompertz", "Michaelis-Menten"],
)
def test_one_long_step_does_not_pass_for_the_answer(forcing, start, end):
    problem = ag.Problem(ag.kernels.gaussian(0.1, 1.0), lambda x: start, (0, 1), 2.0, forcing)
    for tol in (1e-2, 1e-3, 1e-4):
        assert ag.solve(problem, tol=tol)(AT) == pytest.approx(end, abs=tol)


def test_a_narrow_band_of_the_forcing_in_u_is_not_stepped_over():
    def forcing(t, x, u):
        return 1 - 0.99 * np.exp(-(((u - 0.53) / 0.005) ** 2))

    truth = solve_ivp(lambda t, u: forcing(t, 0, u), (0, 1), [0], max_step=1e-3, rtol=1e-10)
    problem = ag.Problem(ag.kernels.gaussian(0.1, 1.0), lambda x: 0, (0, 1), 1.0, forcing)
    assert ag.solve(problem, tol=1e-6)(AT) == pytest.approx(truth.y[0, -1], abs=1e-6)


def test_a_seed_grows_in_two_dimensions():
    unit = bump(dim=2, t_end=1.0)

    def exact(t, x):
        return 1e-5 * np.exp(12 * t) * unit.exact(t, x)

    initial, forcing = lambda x: exact(0.0, x), lambda t, x, u: 12 * u
    problem = ag.Problem(unit.kernel, initial, unit.domain, 1.0, forcing)
    assert ag.solve(problem, tol=1e-2).error(exact, "l1") <= 1e-2


def test_a_kernel_whose_only_peak_is_a_weak_pole():
    kernel = ag.Kernel(lambda e: -np.log(np.abs(e)), (-1, 1))

    def exact(t, x):
        return np.exp(2 * t * (sici(5.0)[0] / 5 - 1)) * np.cos(5 * x)

    problem = ag.Problem(kernel, lambda x: exact(0.0, x), (0, 1), 0.5)
    assert true_error(ag.solve(problem, tol=1e-8), exact) <= 1e-8


def test_a_forcing_need_not_be_defined_where_u_never_goes():
    def logistic(t, x, u):
        if np.max(u) > 1.5:
            raise ValueError("past the end of the table")
        return u * (1 - u)

    problem = ag.Problem(ag.kernels.gaussian(0.1, 2.0), lambda x: 0.5, (0, 1), 2.0, logistic)
    assert ag.solve(problem, tol=1e-6)(AT) == pytest.approx(1 / (1 + np.exp(-2)), abs=1e-6)
