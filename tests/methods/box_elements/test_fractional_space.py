"""Non-integrable kernels on the whole plane and space, and under Periodic(), against transforms."""

import numpy as np
import pytest
from radial_waves import BUMP, CENTRE, DISC, RADIUS, K, bump, disc, errors, inverse
from scipy.special import j1

import adaptgrid as ag
from adaptgrid.kernels import fractional

BOX = [(-1, 1)] * 2


@pytest.mark.parametrize("s", [0.1, 0.25, 0.5, 0.75, 0.9])
def test_the_fractional_heat_equation_in_the_plane(s):
    solution = ag.solve(ag.Problem(fractional(s, 2), bump, BOX, 0.5), tol=1e-5)
    assert errors(solution, inverse(BUMP * np.exp(-0.5 * K ** (2 * s)))).mean() <= 1e-5


def test_the_largest_error_at_each_kept_time():
    problem = ag.Problem(fractional(0.4, 2), bump, BOX, 2.0)
    solution = ag.solve(problem, tol=1e-7, norm="max", save_at=[0.01, 0.5])
    for t in solution.times:
        assert errors(solution, inverse(BUMP * np.exp(-t * K**0.8)), t=t).max() <= 1e-7


def test_a_cauchy_density_in_space_widens():
    def density(scale):
        return lambda x: scale / (scale**2 + (x**2).sum(axis=1)) ** 2 / 8

    solution = ag.solve(ag.Problem(fractional(0.5, 3), density(0.5), [(-1, 1)] * 3, 0.5), tol=1e-5)
    assert errors(solution, density(1.0), dim=3).mean() <= 1e-5


def test_a_disc_is_smoothed():
    solution = ag.solve(ag.Problem(fractional(0.5, 2), disc, BOX, 0.3), tol=1e-3)
    assert errors(solution, inverse(DISC * np.exp(-0.3 * K))).mean() <= 1e-3


def test_the_estimate_holds_the_error_of_the_outer_elements():
    solution = ag.solve(ag.Problem(fractional(0.9, 2), disc, BOX, 0.3), tol=2e-3)
    assert errors(solution, inverse(DISC * np.exp(-0.3 * K**1.8))).mean() <= solution.error_estimate


def test_a_half_plane():
    problem = ag.Problem(fractional(0.5, 2), lambda x: x[:, 0] < 1 / 3, BOX, 0.3)
    solution = ag.solve(problem, tol=1e-5)
    assert (
        errors(solution, lambda x: 0.5 + np.arctan((1 / 3 - x[:, 0]) / 0.3) / np.pi).mean() <= 1e-5
    )


def test_with_ordinary_jumps_drift_diffusion_and_a_source():
    kernel, drift = 0.5 * fractional(0.3, 2) + ag.kernels.gaussian(0.2, 2.0, dim=2), [0.4, -0.2]

    def source(t, x, u):
        return bump(x + t * np.array(drift)) - u

    problem = ag.Problem(kernel, bump, BOX, 1.0, source, drift=drift, diffusion=0.02)
    rate = -0.5 * K**0.6 + 2 * np.expm1(-0.02 * K**2) - 0.02 * K**2 - 1
    truth = inverse(BUMP * (np.exp(rate) + np.expm1(rate) / rate))
    assert errors(ag.solve(problem, tol=1e-5), lambda x: truth(x + drift)).mean() <= 1e-5


def test_a_bump_far_outside_the_domain_reaches_it():
    shift = np.array([7.0, 0.0])
    solution = ag.solve(ag.Problem(fractional(0.5, 2), lambda x: bump(x - shift), BOX, 1), tol=1e-6)
    assert errors(solution, lambda x: inverse(BUMP * np.exp(-K))(x - shift)).mean() <= 1e-6


@pytest.mark.parametrize(
    "terms",
    [{"drift": [6, 0]}, {"inputs": [ag.Gradient()], "forcing": lambda t, x, u, g: 6 * g[:, 0]}],
    ids=["drift", "gradient"],
)
def test_a_drift_brings_a_bump_from_far_away(terms):
    problem = ag.Problem(0.1 * fractional(0.5, 2), lambda x: bump(x - [6, 0]), BOX, 1, **terms)
    solution = ag.solve(problem, tol=3e-3)
    assert errors(solution, inverse(BUMP * np.exp(-0.1 * K))).mean() <= 3e-3
    assert solution.stats.peak_points < 20_000


@pytest.mark.slow
def test_a_fading_source_on_a_disc():
    def forcing(t, x, u):
        return np.exp(-t) * disc(x) - u

    solution = ag.solve(ag.Problem(fractional(0.75, 2), lambda x: 0, BOX, 0.5, forcing), tol=3e-4)
    truth = inverse(-DISC * np.exp(-0.5) * np.expm1(-0.5 * K**1.5) / K**1.5)
    assert errors(solution, truth).mean() <= 3e-4


def test_a_steady_state_of_a_system():
    def forcing(t, x, u):
        return np.column_stack([bump(x) - u[:, 0], u[:, 0] - u[:, 1]])

    kernels = ag.PerComponent(fractional(0.5, 2), None)
    problem = ag.Problem(kernels, lambda x: 0 * x, BOX, np.inf, forcing)
    truth = inverse(BUMP / (1 + K))
    assert errors(ag.solve(problem, tol=1e-3), lambda x: truth(x)[:, None]).mean() <= 1e-3


def test_a_forcing_by_the_total_in_the_domain():
    problem = ag.Problem(
        fractional(0.5, 2),
        lambda x: 1.0,
        BOX,
        1,
        lambda t, x, u, total: -total / 4,
        inputs=[ag.Integral()],
    )
    assert errors(ag.solve(problem, tol=1e-5), lambda x: np.exp(-1)).max() <= 1e-5


def test_a_nonlinear_forcing_agrees_with_the_line():
    def front(x):
        return 1 / (1 + np.exp(5 * x))

    def logistic(t, x, u):
        return 2 * u * (1 - u)

    line = ag.solve(ag.Problem(0.3 * fractional(0.6), front, (-1, 1), 1.0, logistic), tol=1e-6)
    problem = ag.Problem(0.3 * fractional(0.6, 2), lambda x: front(x[:, 1]), BOX, 1.0, logistic)
    assert errors(ag.solve(problem, tol=1e-4), lambda x: line(x[:, 1])).mean() <= 1e-4


def test_an_endless_wave_is_carried_by_lopsided_jumps():
    k, mean = np.array([1.0, 2.0]), np.array([0.3, -0.1])
    kernel = fractional(0.3, 2) + ag.kernels.gaussian(0.2, 2.0, mean, dim=2)
    rate = -(5**0.3) + 2 * np.expm1(1j * k @ mean - 0.1)
    solution = ag.solve(ag.Problem(kernel, lambda x: np.cos(x @ k), BOX, 0.5), tol=1e-4)
    assert errors(solution, lambda x: np.exp(1j * x @ k + rate / 2).real).mean() <= 1e-4


@pytest.mark.slow
def test_the_window_for_an_endless_wave_leaves_the_domain_alone():
    problem = ag.Problem(fractional(0.5, 2), lambda x: np.cos(3 * x[:, 0]), BOX, 0.5)
    truth = lambda x: np.exp(-1.5) * np.cos(3 * x[:, 0])  # noqa: E731
    assert errors(ag.solve(problem, tol=2e-8), truth).mean() <= 2e-8


def test_a_periodic_disc_against_its_fourier_series():
    waves = np.pi * np.arange(-30, 31)
    k = np.hypot(waves[:, None], waves) + 1e-30
    terms = np.pi / 2 * RADIUS * j1(RADIUS * k) / k * np.exp(-0.2 * k)

    def series(x):
        first, second = np.exp(1j * (x - CENTRE).T[:, :, None] * waves)
        return (first @ terms * second).sum(axis=1).real

    problem = ag.Problem(fractional(0.5, 2), disc, BOX, 0.2, exterior=ag.Periodic())
    assert errors(ag.solve(problem, tol=1e-4), series).mean() <= 1e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_wave_decays_by_the_symbol(dim):
    def wave(x):
        return np.cos(np.pi * (x[:, 0] + 2 * x[:, -1]))

    problem = ag.Problem(fractional(0.3, dim), wave, [(-1, 1)] * dim, 0.5, exterior=ag.Periodic())
    factor = np.exp(-0.5 * (5 * np.pi**2) ** 0.3)
    assert errors(ag.solve(problem, tol=1e-8), lambda x: factor * wave(x), dim).max() <= 1e-8


@pytest.mark.parametrize(
    ("dim", "exterior", "settings", "remedy"),
    [
        (2, ag.NoFlux(), {}, r"NoFlux\(\). Use Periodic"),
        (3, ag.VolumeConstraint(0.0), {}, r"VolumeConstraint\(\). Use WholeSpace"),
        (4, ag.WholeSpace(), {}, "make the rate finite"),
        (2, ag.WholeSpace(), {"grid": ag.Uniform(9)}, "give `tol` alone"),
    ],
)
def test_what_no_method_solves_is_refused_with_a_remedy(dim, exterior, settings, remedy):
    problem = ag.Problem(fractional(0.5, dim), lambda x: 1.0, [(0, 1)] * dim, 1, exterior=exterior)
    with pytest.raises(ag.InputError, match=remedy):
        ag.solve(problem, **settings)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_jump_integral_is_refused_with_a_remedy(dim):
    inputs = [ag.JumpIntegral(lambda e: 1.0)]
    problem = ag.Problem(
        fractional(0.5, dim), lambda x: 1.0, [(0, 1)] * dim, 1, lambda t, x, u, g: g, inputs=inputs
    )
    with pytest.raises(ag.InputError, match=r"takes no JumpIntegral\. Leave it out"):
        ag.solve(problem)
