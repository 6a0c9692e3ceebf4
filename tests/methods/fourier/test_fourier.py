"""The Fourier method on every term, input and exterior, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
from references import bump
from scipy import linalg, special
from scipy.integrate import solve_ivp

import adaptgrid as ag
from adaptgrid.methods.fourier.system import FourierSystem

CIRCLE = (0, 2 * np.pi)


def solve(problem, tol, **settings):
    solution = ag.solve(replace(problem, exact=None), tol=tol, **settings)
    assert solution.settings["method"] == "Fourier"
    return solution


def largest_error(solution, exact, t=None):
    box = np.reshape(solution.domain, (-1, 2))
    x = np.random.default_rng(0).uniform(*box.T, (500, len(box)))
    x = np.vstack([x, box.T]).squeeze()
    t = solution.times[-1] if t is None else t
    return np.abs(solution(x, t) - exact(t, x)).max()


def check(problem, exact, tol, **settings):
    solution = solve(problem, tol, norm="max", **settings)
    errors = [largest_error(solution, exact, t) for t in solution.times]
    assert max(errors) <= solution.error_estimate <= tol
    return solution


def by_lines(slope, initial, t_end, nodes=256):
    """Return u(t_end, x) on the circle, for a slope of x, u and a function for multipliers."""
    x, k = np.arange(nodes) * 2 * np.pi / nodes, np.arange(nodes // 2 + 1)

    def apply(symbol, u):
        return np.fft.irfft(symbol(k) * np.fft.rfft(u))

    span = (0, t_end)
    run = solve_ivp(
        lambda t, u: slope(x, u, apply), span, initial(x), "DOP853", rtol=1e-11, atol=1e-12
    )
    modes = np.fft.rfft(run.y[:, -1]) / nodes * np.where(k, 2, 1)
    return lambda t, at: (np.exp(1j * np.outer(at, k)) @ modes).real


@pytest.mark.parametrize(("dim", "tol"), [(1, 1e-3), (1, 1e-11), (2, 1e-8), (3, 1e-4)])
def test_a_bump_with_a_linear_forcing(dim, tol):
    unit = bump(dim=dim)
    problem = replace(unit, forcing=lambda t, x, u: 0.7 * u)
    check(problem, lambda t, x: np.exp(0.7 * t) * unit.exact(t, x), tol, save_at=[0, 0.1])


@pytest.mark.parametrize("shift", [0.0, 1e4])
def test_a_plane_wave_that_does_not_decay(shift):
    k, mean, drift = np.array([5.0, -3.3]), np.array([0.05, 0.02]), np.array([0.3, -0.8])
    diffusion = np.array([[0.02, 0.01], [0.01, 0.03]])
    jumps = 2 * np.expm1(1j * k @ mean - 0.005 * k @ k)

    def exact(t, x):
        return np.exp(1j * (x - shift) @ k + t * (jumps + 1j * drift @ k - k @ diffusion @ k)).real

    kernel, box = ag.kernels.gaussian(0.1, 2.0, mean), [(shift, shift + 1)] * 2
    problem = ag.Problem(kernel, lambda x: exact(0, x), box, 1, drift=drift, diffusion=diffusion)
    check(problem, exact, 1e-6)


def gaussian_density(x, mean, covariance):
    z = x - mean
    square = (z @ np.linalg.inv(covariance) * z).sum(axis=1)
    return np.exp(-square / 2) / np.sqrt(np.linalg.det(100 * covariance))


@pytest.mark.parametrize("turns", [0.0, 2.0], ids=["correlated diffusion", "rotating drift"])
def test_a_gaussian_in_the_plane(turns):
    centre, diffusion = np.array([0.4, 0.1]), np.array([[0.01, 0.006], [0.006, 0.005]])
    spin, start = turns * np.array([[0, -1.0], [1, 0]]), np.diag([0.02, 0.01])

    def exact(t, x):
        # u(t, x) = E u0(X_t), where X is an Ornstein–Uhlenbeck process from x (Van Loan's formula).
        blocks = linalg.expm(t * np.block([[-spin, 2 * diffusion], [0 * spin, spin.T]]))
        return gaussian_density(
            x @ blocks[2:, 2:], centre, start + blocks[2:, 2:].T @ blocks[:2, 2:]
        )

    drift = (lambda t, x: x @ spin.T) if turns else None
    box = [(-1, 1)] * 2
    problem = ag.Problem(None, lambda x: exact(0, x), box, 1, drift=drift, diffusion=diffusion)
    check(problem, exact, 1e-6)


def test_coefficients_that_vary_in_time_and_space():
    def exact(t, x):
        return np.sin(x + t)

    def drift(t, x):
        return np.cos(x - 2 * t)

    def diffusion(t, x):
        return (1 + t) * (1.5 + np.sin(x))

    def forcing(t, x, u):
        return (1 - drift(t, x)) * np.cos(x + t) + diffusion(t, x) * np.sin(x + t)

    problem = ag.Problem(
        None, np.sin, CIRCLE, 2, forcing, ag.Periodic(), drift=drift, diffusion=diffusion
    )
    check(problem, exact, 1e-6)


@pytest.mark.parametrize("dim", [1, 2])
def test_cole_hopf(dim):
    def exact(t, x):
        square, variance = (np.reshape(x, (-1, dim)) ** 2).sum(axis=1), 0.1 + 0.2 * t
        return np.log1p(3 * (0.1 / variance) ** (dim / 2) * np.exp(-square / (2 * variance)))

    def forcing(t, x, u, slope):
        return 0.1 * (np.reshape(slope, (-1, dim)) ** 2).sum(axis=1)

    box, inputs = [(-1, 1)] * dim, [ag.Gradient()]
    problem = ag.Problem(None, lambda x: exact(0, x), box, 1, forcing, diffusion=0.1, inputs=inputs)
    solution = check(problem, exact, 1e-6)
    x, h = np.full((1, dim), 0.3), 1e-5 * np.eye(dim)[0]
    slope = (exact(1, x + h) - exact(1, x - h)) / 2e-5
    assert solution.gradient(x).flat[0] == pytest.approx(slope[0], abs=1e-4)


def test_a_viscous_burgers_front():
    def exact(t, x):
        return 0.5 - np.tanh((x - t / 2) / 0.1) / 2

    problem = ag.Problem(
        None, lambda x: exact(0, x), (-1, 2), 2, lambda t, x, u, slope: -u * slope,
        diffusion=0.025, inputs=[ag.Gradient()],
    )  # fmt: skip
    check(problem, exact, 1e-7)


def test_stability_does_not_hold_back_a_steepening_wave():
    problem = ag.Problem(
        None, np.sin, CIRCLE, 2, lambda t, x, u, slope: -u * slope, ag.Periodic(),
        diffusion=0.01, inputs=[ag.Gradient()],
    )  # fmt: skip

    def exact(t, x):
        y = x[:, None] + np.linspace(-4, 4, 2001)  # Hopf's formula.
        weights = special.softmax((np.cos(y) - (x[:, None] - y) ** 2 / (2 * t)) / 0.02, axis=1)
        return (weights * np.sin(y)).sum(axis=1)

    assert check(problem, exact, 1e-6).stats.steps < 300


def test_a_jump_integral_adds_weighted_jumps():
    unit = bump(rate=3.0)
    problem = replace(
        bump(rate=2.0),
        inputs=[ag.JumpIntegral(lambda e: 0.25 + 0 * e)],
        forcing=lambda t, x, u, weighted: 2 * weighted,
    )
    check(problem, unit.exact, 1e-7)


def test_a_lopsided_convolution_of_either_sign():
    def weight(e):
        return (1 - 3 * e) * np.exp(-((e - 0.2) ** 2) / 0.08) / np.sqrt(0.08 * np.pi)

    def symbol(k):
        return (0.4 + 0.12j * k) * np.exp(-0.2j * k - 0.02 * k * k)

    def initial(x):
        return np.sin(x) * np.exp(np.cos(x)) / 2

    cubed = ag.Convolution(weight, (-np.inf, np.inf), of=lambda t, y, u: u**3)
    forcing = lambda t, x, u, spread: spread - u**3  # noqa: E731
    problem = ag.Problem(None, initial, CIRCLE, 2, forcing, ag.Periodic(), inputs=[cubed])
    check(problem, by_lines(lambda x, u, apply: apply(symbol, u**3) - u**3, initial, 2), 1e-7)


def test_a_noisy_table_costs_no_more_nodes_than_the_data():
    e, h = np.linspace(-1, 1, 401, retstep=True)
    table = (1 - e * e) * np.random.default_rng(0).uniform(0.5, 1.5, len(e))

    def symbol(k):
        hats = h * np.exp(1j * np.outer(k, e)) @ table * np.sinc(k * h / (2 * np.pi)) ** 2
        return hats - hats[0]

    def initial(x):
        return np.exp(3 * np.cos(x) - 3)

    kernel, forcing = ag.Kernel.from_table(e, table), lambda t, x, u: u * (1 - u)
    truth = by_lines(lambda x, u, apply: apply(symbol, u) + u * (1 - u), initial, 1)
    solution = check(ag.Problem(kernel, initial, CIRCLE, 1, forcing, ag.Periodic()), truth, 1e-7)
    assert solution.stats.peak_points < 100


def test_integrals_over_one_period():
    def exact(t, x):
        return 0.5 * np.exp(2 * np.pi * t) + np.exp((np.pi - 1) * t) * np.cos(x)

    inputs = [ag.Integral(), ag.Integral(lambda x, y: np.cos(x - y))]
    problem = ag.Problem(
        None, lambda x: exact(0, x), CIRCLE, 0.3, lambda t, x, u, total, wave: total + wave,
        ag.Periodic(), diffusion=1.0, inputs=inputs,
    )  # fmt: skip
    check(problem, exact, 1e-8)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("s", [0.1, 0.25, 0.5, 0.75, 0.9])
def test_the_periodic_fractional_allen_cahn_equation(s, tol):
    def initial(x):
        return 0.5 * np.sin(x) + 0.3 * np.cos(3 * x + 1)

    def slope(x, u, apply):
        return apply(lambda k: -0.1 * k ** (2 * s), u) + u - u**3

    kernel, forcing = 0.1 * ag.kernels.fractional(s), lambda t, x, u: u - u**3
    problem = ag.Problem(kernel, initial, CIRCLE, 3, forcing, ag.Periodic())
    check(problem, by_lines(slope, initial, 3, 2048 if s < 0.5 else 384), tol)


def test_a_compensated_kernel_keeps_a_straight_line():
    kernel = ag.kernels.gaussian(0.1, 3.0, mean=0.2).compensated()
    check(ag.Problem(kernel, lambda x: 2 * x - 1, (0, 1), 1), lambda t, x: 2 * x - 1, 1e-8)


def test_diffusion_reflects_at_the_walls():
    def exact(t, x):
        decay = np.exp(-t * np.pi**2 * (0.1 + 0.05 * 9 / 4) - t)
        return decay * np.cos(np.pi * (x[:, 0] - 3)) * np.cos(1.5 * np.pi * x[:, 1])

    def initial(x):
        assert ((x >= [3, 0]) & (x <= [4, 2])).all()
        return exact(0, x)

    box, forcing = [(3, 4), (0, 2)], lambda t, x, u: -u
    check(
        ag.Problem(None, initial, box, 1, forcing, ag.NoFlux(), diffusion=[0.1, 0.05]), exact, 1e-8
    )


def test_a_stiff_linear_exchange_between_components_costs_no_steps():
    exchange = 1e5 * np.array([[-1.0, 2.0], [1.0, -2.0]]) - 0.3 * np.eye(2)

    def exact(t, x):
        mobile = 2 * np.expm1(-0.5 * 0.3**2 * 4) + 2j
        wave = linalg.expm(t * (exchange + np.diag([mobile, 0]))) @ [1, 0]
        return np.outer(np.exp(2j * x), wave).real

    problem = ag.Problem(
        ag.PerComponent(ag.kernels.gaussian(0.3, 2.0), None), lambda x: exact(0, x), CIRCLE, 3,
        lambda t, x, u: u @ exchange.T, ag.Periodic(), drift=ag.PerComponent(1.0, None),
    )  # fmt: skip
    assert check(problem, exact, 1e-6).stats.steps <= 6


def test_a_fast_linear_decay_and_many_jumps_cost_no_steps():
    unit = bump(sigma=0.002, rate=1e4)
    problem = replace(unit, forcing=lambda t, x, u: 1e4 * (1 - u))
    solution = check(
        problem, lambda t, x: 1 + np.exp(-1e4 * t) * (unit.exact(t, x) - 1), 1e-8, save_at=[1e-4]
    )
    assert solution.stats.steps <= 6


@pytest.mark.parametrize("forcing", [None, lambda t, x, u: -u], ids=["exact", "exponential"])
def test_kept_times_within_steps_follow_modes_that_decay_at_once(forcing):
    k = np.array([1, 6, 25])

    def exact(t, x):
        return np.cos(np.outer(x, k)) @ np.exp(-t * (k * k + bool(forcing)))

    problem = ag.Problem(
        None, lambda x: exact(0, x), CIRCLE, 1, forcing, ag.Periodic(), diffusion=1
    )
    assert check(problem, exact, 1e-7, save_at=np.linspace(0, 1, 201)).stats.steps < 50


def test_a_source_that_is_not_periodic():
    def exact(t, x):
        return t * special.erf(x / np.sqrt(0.01 + 0.4 * t)) + x * np.sin(t)

    def forcing(t, x, u):
        return special.erf(x / np.sqrt(0.01 + 0.4 * t)) + x * np.cos(t)

    check(ag.Problem(None, lambda x: 0, (-1, 1), 1, forcing, diffusion=0.1), exact, 1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_non_integrable_kernel_on_a_torus(dim):
    waves = np.array([[1.0, 0, 2], [3, -2, 1]])[:, :dim] / [1, 2, 1][:dim]

    def exact(t, x):
        return np.cos(x @ waves.T + 1) @ np.exp(-t * (0.3 * (waves**2).sum(axis=1) ** 0.4 + 1))

    kernel, box = 0.3 * ag.kernels.fractional(0.4, dim), [CIRCLE, (0, 4 * np.pi), CIRCLE][:dim]
    problem = ag.Problem(kernel, lambda x: exact(0, x), box, 1, lambda t, x, u: -u, ag.Periodic())
    check(problem, exact, 1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_manufactured_system_with_every_term_and_input(dim):
    k, mean, weight = np.array([1.0, -1, 1])[:dim], np.array([0.2, 0.1, 0])[:dim], 0.5
    jumps = 2 * np.expm1(1j * k @ mean - 0.045 * k @ k)

    def waves(t, x):
        return np.exp(1j * (x @ k + t))[:, None] * [1, 0.5j]

    def exact(t, x):
        return waves(t, x).real

    def drift(t, x):
        return 0.3 * np.sin(x[:, ::-1] + t)

    def diffusion(t, x):
        return 0.05 * (np.eye(dim) + 0.3) * (2 + np.cos(x[:, 0]))[:, None, None]

    def reaction(u, slopes, weighted):
        return u * u[:, ::-1] * 0.2 + 0.2 * slopes[:, :, 0] * slopes[:, ::-1, 1] + np.sin(weighted)

    def forcing(t, x, u, slopes, weighted):
        z, zero = waves(t, x), np.zeros(len(x))
        generator = np.column_stack([jumps + 1j * drift(t, x) @ k, -k @ diffusion(t, x) @ k + zero])
        own = reaction(z.real, (1j * z[:, :, None] * k).real, (weight * jumps * z * [1, 0]).real)
        return reaction(u, slopes, weighted) - own + ((1j - generator) * z).real

    problem = ag.Problem(
        ag.PerComponent(ag.kernels.gaussian(0.3, 2.0, mean), None),
        lambda x: exact(0, x),
        [CIRCLE] * dim,
        0.5,
        forcing,
        ag.Periodic(),
        drift=ag.PerComponent(drift, None),
        diffusion=ag.PerComponent(None, diffusion),
        inputs=[ag.Gradient(), ag.JumpIntegral(lambda e: weight)],
    )
    check(problem, exact, 1e-5)


def test_the_symbol_preconditions_a_steady_state(monkeypatch):
    def exact(t, x):
        return np.exp(np.sin(x[:, 0]) + np.cos(x[:, 1]))

    def forcing(t, x, u):
        s, c = np.sin(x), np.cos(x)
        return exact(t, x) * (1 - c[:, 0] ** 2 + s[:, 0] - s[:, 1] ** 2 + c[:, 1]) - u

    calls, slope = [], FourierSystem.slope
    monkeypatch.setattr(FourierSystem, "slope", lambda *given: calls.append(0) or slope(*given))
    problem = ag.Problem(
        None, lambda x: 0, [CIRCLE] * 2, np.inf, forcing, ag.Periodic(), diffusion=1
    )
    check(problem, exact, 1e-8)
    preconditioned = len(calls)
    monkeypatch.setattr(FourierSystem, "preconditioner", lambda *_: lambda residual: residual)
    solve(problem, 1e-8, norm="max")
    assert len(calls) - preconditioned > 2 * preconditioned
