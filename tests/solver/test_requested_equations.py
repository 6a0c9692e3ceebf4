"""Integro-differential equations that people ask of general tools, each stated in a few lines."""

import numpy as np
import pytest
from nystrom_parts import error, gauss_panels, integrated
from scipy import linalg, special, stats

import adaptgrid as ag
from adaptgrid.kernels import fractional, gaussian, uniform

pytestmark = pytest.mark.filterwarnings("error")

LINE = (-np.inf, np.inf)
TOLERANCES = pytest.mark.parametrize("tol", [1e-4, 1e-7])


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-8])
def test_nonlinear_dispersal_from_a_step(tol):
    problem = ag.Problem(
        kernel=None,
        inputs=[ag.Convolution(gaussian(0.2, 1.0, mean=0.1), of=lambda t, y, u: u**3)],
        forcing=lambda t, x, u, arriving: arriving - u**3,
        initial=lambda x: 1.0 * (x < 1 / np.pi),
        domain=(-1, 1),
        t_end=1,
    )
    y, w = gauss_panels(1 / np.pi + np.linspace(-5, 5, 51))
    x = np.append(np.linspace(-1, 1, 41), 1 / np.pi + np.array([-1e-12, 1e-12]))
    both = np.append(y, x)
    weights = stats.norm.pdf(both[:, None] - y, 0.1, 0.2) * w
    beyond = stats.norm.sf(both - (1 / np.pi - 5), 0.1, 0.2)
    truth = integrated(
        lambda t, u: weights @ u[: len(y)] ** 3 + beyond - u**3, 1.0 * (both < 1 / np.pi), 1
    )
    assert np.abs(ag.solve(problem, tol=tol)(x) - truth[len(y) :]).max() < tol


def mexican_hat(e):
    squares = (e**2).sum(axis=-1)
    return 2.5 * np.exp(-squares / 0.5) - np.exp(-squares / 1.28)


@TOLERANCES
def test_a_neural_field_in_the_plane(tol):
    problem = ag.Problem(
        kernel=None,
        inputs=[ag.Convolution(mexican_hat, [LINE] * 2, of=lambda t, y, u: np.tanh(u))],
        forcing=lambda t, x, u, drive: drive - u,
        initial=lambda x: 0.5 * np.cos(np.pi * x[:, 0] / 2) * np.exp(np.sin(np.pi * x[:, 1] / 2)),
        domain=[(0, 4), (0, 4)],
        t_end=1,
        exterior=ag.Periodic(),
    )
    x = np.stack(np.meshgrid(*[np.arange(64) / 16] * 2, indexing="ij"), axis=-1).reshape(-1, 2)
    k = 2 * np.pi * np.fft.fftfreq(64, 1 / 16)
    squares = k[:, None] ** 2 + k**2
    symbol = np.pi * (1.25 * np.exp(-squares / 8) - 1.28 * np.exp(-0.32 * squares))

    def rate(t, u):
        return np.fft.ifft2(symbol * np.fft.fft2(np.tanh(u).reshape(64, 64))).real.ravel() - u

    truth = integrated(rate, problem.initial(x), 1)
    assert np.abs(ag.solve(problem, tol=tol)(x) - truth).mean() < tol
    if tol > 1e-5:
        given = ag.solve(problem, grid=ag.Adaptive(1e-3), scheme=ag.Theta(10))
        assert np.abs(given(x) - truth).mean() < 1e-3


@TOLERANCES
def test_resetting(tol):
    def rate(x):
        return np.where(x < 1 / 3, 1 + x, 40.0)

    problem = ag.Problem(
        kernel=None,
        inputs=[ag.Integral(of=lambda t, y, p: rate(y) * p)],
        forcing=lambda t, x, p, flux: -rate(x) * p + 2 * x * flux,
        initial=lambda x: 1 + 0 * x,
        domain=(0, 1),
        t_end=1,
    )
    x, w = gauss_panels(np.linspace(0, 1, 4))
    truth = integrated(lambda t, p: -rate(x) * p + 2 * x * (w @ (rate(x) * p)), 1 + 0 * x, 1)
    assert np.abs(ag.solve(problem, tol=tol)(x) - truth).max() < tol


@TOLERANCES
def test_an_integral_from_x_with_a_factor_that_depends_on_time(tol):
    problem = ag.Problem(
        kernel=None,
        inputs=[ag.Integral(limits=lambda x: (x, 1))],
        forcing=lambda t, x, u, above: -np.cos(t) * above,
        initial=lambda x: 1 + 0 * x,
        domain=(0, 1),
        t_end=2,
    )
    solution = ag.solve(problem, tol=tol)
    assert error(solution, lambda x: special.j0(2 * np.sqrt(np.sin(2) * (1 - x)))) < tol


@TOLERANCES
def test_nonlocal_competition(tol):
    problem = ag.Problem(
        kernel=None,
        diffusion=0.02,
        inputs=[ag.Convolution(uniform(-2, 2, 1.0))],
        forcing=lambda t, x, u, crowding: u * (1 - crowding),
        initial=lambda x: np.exp(np.cos(np.pi * x / 5) + np.sin(0.8 * np.pi * x) / 2),
        domain=(0, 10),
        t_end=5,
        exterior=ag.Periodic(),
    )
    x, k = np.arange(128) / 12.8, np.pi * np.arange(65) / 5

    def rate(t, u):
        diffusion, crowding = np.fft.irfft([-0.02 * k**2, np.sinc(2 * k / np.pi)] * np.fft.rfft(u))
        return diffusion + u * (1 - crowding)

    truth = integrated(rate, problem.initial(x), 5)
    assert np.abs(ag.solve(problem, tol=tol)(x) - truth).max() < tol


@TOLERANCES
def test_diffusion_with_the_total_as_a_source(tol):
    problem = ag.Problem(
        kernel=None,
        diffusion=1,
        inputs=[ag.Integral()],
        forcing=lambda t, x, u, total: total,
        initial=lambda x: np.sin(np.pi * x),
        domain=(0, 1),
        t_end=0.1,
        exterior=ag.VolumeConstraint(0),
    )
    # Galerkin's method in the odd sines, whose coefficients fall like the cube of their number.
    k = np.pi * np.arange(1, 800, 2)
    rates, modes = linalg.eigh(8 * np.outer(1 / k, 1 / k) - np.diag(k**2))
    coefficients = modes @ (np.exp(0.1 * rates) * modes[0])
    solution = ag.solve(problem, tol=tol)
    assert error(solution, lambda x: np.sin(np.outer(x, k)) @ coefficients, 101) < tol


@TOLERANCES
def test_mertons_model_with_many_tiny_jumps(tol):
    put = ag.Problem(
        kernel=gaussian(0.005, 800.0, mean=-0.001),
        drift=0.05 - 0.02 - 800 * np.expm1(-0.001 + 0.005**2 / 2),
        diffusion=0.02,
        forcing=lambda t, x, u: -0.05 * u,
        initial=lambda x: np.maximum(1 - np.exp(x), 0),
        domain=(-0.5, 0.5),
        t_end=1,
    )
    jumps = np.arange(500, 1100)

    def series(x):
        mean, deviation = x[:, None] + put.drift - 0.001 * jumps, np.sqrt(0.04 + jumps * 0.005**2)
        z = -mean / deviation
        prices = special.ndtr(z) - np.exp(mean + deviation**2 / 2) * special.ndtr(z - deviation)
        return np.exp(-0.05) * prices @ stats.poisson.pmf(jumps, 800)

    assert error(ag.solve(put, tol=tol), series) < tol


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_periodic_fractional_laplacian_from_a_square_wave(tol):
    problem = ag.Problem(
        kernel=fractional(0.75),
        initial=lambda x: np.sign(np.sin(x - 1)),
        domain=(0, 2 * np.pi),
        t_end=0.3,
        exterior=ag.Periodic(),
    )
    k = np.arange(1, 60, 2)
    coefficients = 4 / (np.pi * k) * np.exp(-0.3 * k**1.5)
    solution = ag.solve(problem, tol=tol)
    assert error(solution, lambda x: np.sin(np.outer(x - 1, k)) @ coefficients) < tol


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_fractional_laplacian_with_values_outside(tol):
    problem = ag.Problem(
        kernel=fractional(0.5),
        initial=lambda x: np.arctan(2 * x),
        domain=(-1, 2),
        t_end=0.5,
        exterior=ag.VolumeConstraint(lambda t, x: np.arctan(x / (0.5 + t))),
    )
    assert error(ag.solve(problem, tol=tol), np.arctan) < tol


@TOLERANCES
def test_a_poisson_problem_with_no_flux(tol):
    problem = ag.Problem(
        kernel=gaussian(0.1, 100.0),
        forcing=lambda t, x, u: stats.norm.pdf(x, 1, 0.1) - stats.norm.pdf(x, 0, 0.1),
        initial=lambda x: 2 + np.sin(2 * np.pi * x),
        domain=(0, 1),
        t_end=np.inf,
        exterior=ag.NoFlux(),
    )
    assert error(ag.solve(problem, tol=tol), lambda x: x + 1.5) < tol
