"""The built-in patterns, against linear theory and against solves that share no code with ours."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import adaptgrid as ag
from adaptgrid.examples.patterns import crowding, neural_field
from experiments import gallery_patterns as theory


def test_the_neural_field_forms_the_pattern_of_an_independent_solve():
    problem, cells = neural_field(side=20.0, t_end=25.0), 96
    x = np.linspace(-10, 10, cells, endpoint=False)
    x = np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2)
    k = 2 * np.pi * np.fft.fftfreq(cells, 20 / cells)
    square = k[:, None] ** 2 + k[: cells // 2 + 1] ** 2
    weight = 3.5 * (np.exp(-square / 2) - np.exp(-2 * square))

    def slope(t, u):
        firing = np.tanh(u.reshape(cells, cells) - 0.5)
        return np.fft.irfft2(weight * np.fft.rfft2(firing)).ravel() - u

    truth = solve_ivp(slope, (0, 25), problem.initial(x), "DOP853", rtol=1e-8, atol=1e-9).y[:, -1]
    solution = ag.solve(problem, tol=1e-4, norm="max")
    assert np.ptp(truth) > 3
    assert np.abs(solution(x) - truth).max() <= 1e-4
    wavenumbers, sizes = theory.amplitudes(solution)
    assert theory.field_growth(wavenumbers[sizes.argmax()]) > 0.9 * theory.field_growth(0.96)


@pytest.mark.parametrize("k", [2.0, 4.0])
def test_a_ripple_on_the_crowd_grows_as_linear_theory_says(k):
    ripple = replace(
        crowding(t_end=10.0),
        initial=lambda x: 1 + 1e-6 * np.cos(k * x),
        domain=(0, np.pi),
        exterior=ag.Periodic(),
    )
    amplitude = (ag.solve(ripple, tol=1e-11)(0.0) - 1) / 1e-6
    assert amplitude == pytest.approx(np.exp(10 * theory.crowding_growth(k)), rel=1e-3)


def test_the_leading_edge_of_the_crowd_is_resolved_although_it_is_tiny():
    problem, (x, h) = crowding(), np.linspace(-12, 12, 1200, endpoint=False, retstep=True)
    second = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / (5040 * h * h)
    mean = np.sinc(2 * np.fft.rfftfreq(len(x), h))

    def slope(t, u):
        peers = np.fft.irfft(mean * np.fft.rfft(u))
        return 0.004 * np.convolve(u, second, "same") + u * (1 - peers)

    truth = solve_ivp(slope, (0, 60), problem.initial(x), "DOP853", [60], rtol=1e-8).y[:, 0]
    solution, inside = ag.solve(problem, tol=1e-4), np.abs(x) < 9
    assert np.abs(solution(x[inside]) - truth[inside]).max() <= 1e-4
    assert solution.settings["method"] == "Fourier"


@pytest.mark.parametrize("dim", [1, 2])
def test_a_faint_wave_is_kept_if_only_its_own_wavelength_grows(dim):
    def exact(t, x):
        x = np.reshape(x, (len(x), -1))
        slow, fast = (np.exp(t * theory.field_growth(k, 6 * np.cosh(0.5) ** 2)) for k in (0.1, 1.3))
        return slow * np.cos(0.1 * x[:, 0]) + 1e-9 * fast * np.cos(1.3 * x[:, -1])

    def weight(e):
        square = (np.reshape(e, (len(e), -1)) ** 2).sum(axis=1)
        return 6 * (np.exp(-square / 2) - np.exp(-square / 8) / 2**dim) / (2 * np.pi) ** (dim / 2)

    drive, box = ag.Convolution(weight, [(-np.inf, np.inf)] * dim), [(0, 20 * np.pi)] * dim
    problem = ag.Problem(
        None,
        lambda x: exact(0, x),
        box,
        11,
        lambda t, x, u, w: w - u,
        ag.Periodic(),
        inputs=[drive],
    )
    x = np.random.default_rng(0).uniform(0, 60, (99, dim)).squeeze()
    assert np.abs(ag.solve(problem, tol=1e-4, norm="max")(x) - exact(11, x)).max() <= 1e-4
