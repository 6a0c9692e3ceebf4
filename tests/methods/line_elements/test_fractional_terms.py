"""A user's non-integrable kernel with other terms, exteriors, grids and schemes, on a line."""

from dataclasses import replace

import levy_truth as truth
import numpy as np
import pytest
from scipy import fft
from scipy.integrate import quad, quad_vec, solve_ivp
from scipy.linalg import expm

import adaptgrid as ag
from adaptgrid.kernels import fractional, gaussian
from adaptgrid.methods.line_elements.galerkin import galerkin, multigrid

LINE, EDGE, CIRCLE = (-np.inf, np.inf), 1 / np.pi, (0, 2 * np.pi)
slow = pytest.mark.slow


def check(solution, x, expected, tol, t=None):
    assert np.abs(solution(x, t) - expected).max() < tol


def bump(x):
    return np.exp(-(x**2))


def cauchy(t, x):
    return (1 + t) / ((1 + t) ** 2 + x**2)


@pytest.mark.parametrize("y", [0.3, 1.2, 1.7])
def test_a_lopsided_tempered_kernel_with_a_drift(y):
    def density(e):
        return np.where(e > 0, np.exp(-2 * abs(e)), 0.3 * np.exp(-abs(e) / 2)) / abs(e) ** (1 + y)

    def symbol(k):
        return truth.tempered(1, 2.0, y)(k) + truth.tempered(0.3, 0.5, y, -1)(k)

    kernel = ag.Kernel(density, LINE).compensated() if y > 1 else ag.Kernel(density, LINE)
    solution = ag.solve(ag.Problem(kernel, lambda x: x > EDGE, (-1, 2), 0.3, drift=0.7), tol=1e-6)
    x = np.linspace(-1, 2, 100)
    check(solution, x, truth.step(symbol, 0.3, x + 0.21 - EDGE), 1e-6)


def test_a_sum_with_an_ordinary_kernel_and_diffusion():
    def symbol(k):
        return -2 * k**0.8 + 3 * np.expm1(0.3j * k - 0.02 * k**2) - 0.05 * k**2

    kernel = 2 * fractional(0.4) + gaussian(0.2, 3.0, mean=0.3)
    solution = ag.solve(ag.Problem(kernel, bump, (-3, 3), 0.5, diffusion=0.05), tol=1e-6)
    x = np.linspace(-3, 3, 100)
    check(solution, x, truth.bump(symbol, 0.5, x), 1e-6)


def test_a_drift_that_varies():
    problem = ag.Problem(fractional(0.75), bump, (-3, 3), 1, drift=lambda t, x: -x)
    x = np.linspace(-3, 3, 100)
    expected = truth.bump(truth.stable(0.75), -np.expm1(-1.5) / 1.5, x / np.e)
    check(ag.solve(problem, tol=1e-4), x, expected, 1e-4)


def test_a_horizon_and_a_square_wave():
    kernel = ag.Kernel(lambda e: abs(e) ** -2.0, (-1, 1))
    problem = ag.Problem(kernel, lambda x: np.sign(np.sin(x - 1)), CIRCLE, 0.3, None, ag.Periodic())
    k, x = np.arange(1, 40, 2), np.linspace(*CIRCLE, 100)
    rates = np.array([quad(lambda e, n=n: 4 * (np.sin(n * e / 2) / e) ** 2, 0, 1)[0] for n in k])
    expected = np.sin(np.outer(x - 1, k)) @ (4 / (np.pi * k) * np.exp(-0.3 * rates))
    check(ag.solve(problem, tol=1e-6), x, expected, 1e-6)


@slow
def test_a_reaction_from_a_square_wave():
    def slope(t, u):
        return fft.irfft(-np.arange(n // 2 + 1) * fft.rfft(u)) + u * (1 - u)

    results = []
    for n in (1024, 2048):
        x = (np.arange(n) + 0.5) * 2 * np.pi / n
        end = solve_ivp(slope, (0, 0.5), 1.0 * (x < np.pi), "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
        k = np.arange(100)
        modes = fft.rfft(end)[:100] * np.exp(-1j * k * x[0]) * np.where(k, 2, 1) / n
        results.append((np.exp(1j * np.outer(np.linspace(*CIRCLE, 100), k)) @ modes).real)
    problem = ag.Problem(
        fractional(0.5),
        lambda x: x < np.pi,
        CIRCLE,
        0.5,
        lambda t, x, u: u * (1 - u),
        ag.Periodic(),
    )
    extrapolated = (4 * results[1] - results[0]) / 3
    check(ag.solve(problem, tol=1e-6), np.linspace(*CIRCLE, 100), extrapolated, 1e-6)


def test_a_system_with_a_component_that_does_not_move():
    problem = ag.Problem(
        ag.PerComponent(fractional(0.5), None),
        lambda x: np.stack([cauchy(0, x), 0 * x], axis=1),
        (-2, 3),
        1,
        lambda t, x, u: np.stack([0 * x, u[:, 0] ** 2], axis=1),
    )
    x = np.linspace(-2, 3, 30)
    dose = [quad(lambda t, y=y: cauchy(t, y) ** 2, 0, 1)[0] for y in x]
    check(ag.solve(problem, tol=1e-5), x, np.column_stack([cauchy(1, x), dose]), 1e-5)


def test_an_exchange_with_an_immobile_phase():
    exchange = np.array([[-2.0, 2.0], [0.5, -0.5]])
    problem = ag.Problem(
        ag.PerComponent(None, fractional(0.5)),
        lambda x: np.outer(cauchy(0, x), [0, 1]),
        (-2, 3),
        1,
        lambda t, x, u: u @ exchange.T,
    )
    x = np.linspace(-2, 3, 30)

    def waves(k):
        return np.outer(np.cos(k * x), expm(exchange - np.diag([0, k]))[:, 1]) * np.exp(-k)

    check(ag.solve(problem, tol=1e-6), x, quad_vec(waves, 0, 25, epsabs=1e-9)[0], 1e-6)


def test_no_flux_keeps_a_line_whose_source_cancels_its_jumps():
    def source(t, x, u):
        return 2 * (np.sqrt(1 + x) - np.sqrt(1 - x))

    kernel, x = ag.Kernel(lambda e: abs(e) ** -1.5, LINE), np.linspace(-0.999, 0.999, 100)
    problem = ag.Problem(kernel, lambda x: x, (-1, 1), 0.5, source, ag.NoFlux())
    check(ag.solve(problem, tol=1e-5), x, x, 1e-5)


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_no_flux_keeps_the_mass(s):
    kernel = fractional(s)
    problem = ag.Problem(kernel, lambda x: x > EDGE, (-1, 1), 0.2, None, ag.NoFlux())
    solution = ag.solve(problem, tol=1e-6)
    mass = sum(quad(solution, *ends, epsabs=1e-7)[0] for ends in ((-1, EDGE), (EDGE, 1)))
    assert mass == pytest.approx(1 - EDGE, abs=2e-6)


def test_values_outside_that_grow():
    def harmonic(x):
        return np.maximum(x + 3, 0) ** 0.75

    outside = ag.VolumeConstraint(lambda t, x: harmonic(x))
    problem = ag.Problem(fractional(0.75), harmonic, (-1, 1), 1, None, outside)
    x = np.linspace(-1, 1, 100)
    check(ag.solve(problem, tol=1e-5), x, harmonic(x), 1e-5)


@pytest.mark.parametrize("exterior", [ag.WholeSpace(), ag.VolumeConstraint(lambda t, x: x**2)])
def test_data_that_outgrow_the_tail_are_refused(exterior):
    with pytest.raises(ag.InputError, match="diverges"):
        ag.solve(ag.Problem(fractional(0.75), np.square, (-1, 1), 1, None, exterior), tol=1e-3)


DECAYING = ag.Problem(fractional(0.5), lambda x: cauchy(0, x), (-2, 3), 0.5, lambda t, x, u: -u)


@pytest.mark.parametrize("grid", [ag.Uniform(65), ag.Adaptive(1e-4)], ids=["uniform", "adaptive"])
@pytest.mark.parametrize(
    ("scheme", "error"),
    [(ag.Theta(16), 3e-5), (ag.Multistep(16, order=3), 1e-5)],
    ids=["theta", "multistep"],
)
def test_given_grids_and_schemes(grid, scheme, error):
    x = np.linspace(-2, 3, 100)
    check(ag.solve(DECAYING, grid=grid, scheme=scheme), x, np.exp(-0.5) * cauchy(0.5, x), error)


@pytest.mark.parametrize("count", ["jumps", "forcing_jumps"])
def test_counts_of_jumps_are_refused(count):
    with pytest.raises(ag.InputError, match=f"`{count}`.*infinite rate"):
        ag.solve(DECAYING, grid=ag.Uniform(33), scheme=ag.Theta(4, **{count: 2}))


@pytest.mark.parametrize("scheme", [ag.Theta(1), pytest.param(None, marks=slow)])
def test_multigrid_solves_with_every_term(scheme, monkeypatch):
    def symbol(k):
        return -(k**1.2) + 2j * k + 30 * np.expm1(-0.02 * k**2)

    monkeypatch.setattr(galerkin, "_FEW_NODES", 100)
    monkeypatch.setattr(galerkin, "_DENSE_SHARE", 1.0)
    monkeypatch.setattr(multigrid, "_MAX_ITERATIONS", 12)
    problem = ag.Problem(fractional(0.6) + gaussian(0.2, 30.0), bump, (-3, 3), 0.5, drift=2.0)
    x = np.linspace(-3, 3, 100)
    solution = ag.solve(problem, grid=ag.Uniform(500), scheme=scheme)
    check(solution, x, truth.bump(symbol, 0.5, x), 1e-7)


@slow
def test_ten_thousand_points():
    problem, x = replace(DECAYING, forcing=None), np.linspace(-2, 3, 100)
    solution = ag.solve(problem, grid=ag.Uniform(10**4, order=1), scheme=ag.Theta(1))
    check(solution, x, cauchy(0.5, x), 1e-7)
