"""Non-integrable kernels under VolumeConstraint() in the plane, against closed forms."""

import numpy as np
import pytest
from radial_waves import errors
from scipy.special import i0e

import adaptgrid as ag
from adaptgrid.kernels import fractional
from experiments.cases import fractional_disc
from experiments.cases.fractional_disc import PYNUCLEUS_ERRORS, PYNUCLEUS_UNKNOWNS

BOX, SLOW = [(-1, 1)] * 2, pytest.mark.slow


@pytest.mark.parametrize("s", [0.25, 0.75])
def test_the_disc_has_a_tenth_of_the_error_of_linear_elements(s):
    solution = ag.solve(fractional_disc.problem(s), tol=3e-4)
    mean, l2 = fractional_disc.errors(s, solution)
    assert mean <= 3e-4
    assert l2 <= PYNUCLEUS_ERRORS[s] / 10
    assert len(solution.points) <= PYNUCLEUS_UNKNOWNS


@SLOW
@pytest.mark.parametrize(("s", "rate"), [(0.25, 1.3437291115), (0.75, 3.2759375359)])
def test_the_slowest_decay_on_the_disc(s, rate):
    """The rates are those of the Rayleigh–Ritz method with weighted Jacobi polynomials."""
    exterior, t = ag.VolumeConstraint(0.0, region=fractional_disc.disc), 16 / rate**1.5
    problem = ag.Problem(
        fractional(s, 2), lambda x: 1.0, BOX, t + 1, lambda t, x, u: rate * u, exterior=exterior
    )
    solution, x = ag.solve(problem, tol=1e-4, save_at=[t]), np.array([[0.3, 0.2]])
    assert solution(x) == pytest.approx(solution(x, t), rel=5e-4)


def cauchy(t, x):
    return (0.5 + t) / ((0.5 + t) ** 2 + (x**2).sum(axis=1)) ** 1.5 / 4


@pytest.mark.parametrize("kind", [ag.VolumeConstraint, pytest.param(ag.KnownSolution, marks=SLOW)])
def test_exterior_values_that_change_in_time(kind):
    exterior = kind(cauchy)
    problem = ag.Problem(fractional(0.5, 2), lambda x: cauchy(0, x), BOX, 0.5, exterior=exterior)
    assert errors(ag.solve(problem, tol=1e-3), lambda x: cauchy(0.5, x)).mean() <= 1e-3


def parabola(x):
    """The half Laplacian of its power 3/2 is 3π/4 · (1 − 3r²/2) in the disc."""
    return (1 - (x**2).sum(axis=1)).clip(min=0.0)


def smoothed(x):
    """Return the convolution of parabola^(3/2) with a normal density of deviation 0.3."""
    z, weights = np.polynomial.legendre.leggauss(30)
    r, own = (1 + z) / 2, np.linalg.norm(x, axis=1)[:, None]
    rings = r / 0.09 * np.exp(-((r - own) ** 2) / 0.18) * i0e(r * own / 0.09)
    return rings @ (weights / 2 * (1 - r**2) ** 1.5)


#: Each input, and its value for u = parabola^(3/2).
INPUTS = {
    "gradient": (ag.Gradient(), lambda x: -3 * x * np.sqrt(parabola(x))[:, None]),
    "total": (ag.Integral(), lambda x: 2 * np.pi / 5),
    "weighted": (
        ag.Integral(lambda x, y: x[..., 0] + y[..., 0]),
        lambda x: 2 * np.pi / 5 * x[:, 0],
    ),
    "convolution": (ag.Convolution(ag.kernels.gaussian(0.3, 1.0, dim=2)), smoothed),
}


@SLOW
@pytest.mark.parametrize("name", INPUTS)
def test_a_steady_state_that_an_input_balances(name):
    entry, value = INPUTS[name]

    def forcing(t, x, u, given):
        source = 3 * np.pi / 4 * (1.5 * parabola(x) - 0.5)
        return source + 0.3 * (value(x) - given).reshape(len(x), -1)[:, 0]

    exterior = ag.VolumeConstraint(0.0, region=fractional_disc.disc)
    problem = ag.Problem(
        fractional(0.5, 2), lambda x: 0.0, BOX, np.inf, forcing, exterior=exterior, inputs=[entry]
    )
    assert errors(ag.solve(problem, tol=3e-3), lambda x: parabola(x) ** 1.5).mean() <= 3e-3


@SLOW
def test_a_wave_with_drift_and_diffusion_keeps_to_its_exterior():
    def wave(t, x):
        return np.exp(-(5**0.7 + 0.25) * t) * np.cos(x[:, 0] + 0.5 * t + 2 * x[:, 1])

    problem = ag.Problem(
        fractional(0.7, 2),
        lambda x: wave(0, x),
        BOX,
        0.5,
        exterior=ag.VolumeConstraint(wave),
        drift=[0.5, 0],
        diffusion=0.05,
    )
    assert errors(ag.solve(problem, tol=3e-3), lambda x: wave(0.5, x)).mean() <= 3e-3


@SLOW
def test_a_drift_that_outruns_the_jumps_leaves_a_jump_at_the_wall():
    exterior = ag.VolumeConstraint(0.0, region=fractional_disc.disc)
    problem = ag.Problem(
        1e-6 * fractional(0.25, 2),
        lambda x: 0.0,
        BOX,
        0.5,
        lambda t, x, u: 1.0,
        exterior=exterior,
        drift=[1, 0],
    )

    def way_out(x):
        return fractional_disc.disc(x) * np.minimum(np.sqrt(1 - x[:, 1] ** 2) - x[:, 0], 0.5)

    assert errors(ag.solve(problem, tol=2e-2), way_out).mean() <= 2e-2


def test_a_lopsided_kernel_is_refused_by_the_one_method_for_walls():
    kernel = fractional(0.5, 2) + ag.kernels.gaussian(0.1, 1.0, [0.2, 0.0], dim=2)
    problem = ag.Problem(kernel, lambda x: 1.0, BOX, 1.0, exterior=ag.VolumeConstraint(0.0))
    with pytest.raises(ag.InputError, match=r"sectors. takes [^;]* all directions\. "):
        ag.solve(problem)


def test_a_saved_run_evaluates_alike(tmp_path):
    solution = ag.solve(fractional_disc.problem(0.5), tol=1e-2)
    solution.save(tmp_path / "run.npz")
    assert not errors(ag.load(tmp_path / "run.npz"), solution).any()
