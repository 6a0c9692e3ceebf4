"""The forward form: layers against their Laplace transform, moving densities, and the mass."""

from dataclasses import replace

import numpy as np
import pytest

import adaptgrid as ag
from experiments.cases.sides import Wave, layers

slow = pytest.mark.slow
X = np.linspace(0.001, 0.999, 300)


def error(problem, x=X, **settings):
    u = ag.solve(replace(problem, exact=None), **settings)(x)
    return np.abs(u - problem.exact(problem.t_end, x)).max()


def density(kernel, initial, t_end, domain=(0, 1), **rest):
    return ag.Problem(kernel, initial, domain, t_end, form="forward", **rest)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "problem",
    [
        layers([0, 0.37, 1], [1, 0.5], [0.05, 0.4], [(1, 0.05, 1), (0, 1, 0)], 0.0, 0.5),
        layers([0, 0.3, 0.6, 1], [0.3, -0.2, 0], [1, 0.01, 0.1], [None, None], 1.0, 0.5),
    ],
    ids=["column", "closed"],
)
def test_the_flux_is_continuous_between_layers(problem, tol):
    assert error(problem, tol=tol) < tol


def test_layers_on_a_given_grid():
    problem = layers([0, 0.375, 1], [1, 0.5], [0.05, 0.4], [(1, 0.05, 1), (0, 1, 0)], 0.0, 0.5)
    assert error(problem, grid=ag.Adaptive(1e-5, order=3), scheme=ag.Theta(4)) < 1e-5


def test_a_slower_drift_packs_the_mass_and_none_enters_through_a_wall():
    problem = density(
        None,
        np.ones_like,
        0.3,
        exterior=ag.Sides(ag.NoFlux(), ag.Robin(0, 1)),
        exact=lambda t, x: 1.0 * (x > t) + ((x > 0.5) & (x < 0.5 + t / 2)),
        drift=lambda t, x: np.where(x < 0.5, 1, 0.5),
    )
    assert error(problem, tol=1e-8) < 1e-8


def gaussian(t, x):
    variance = 0.5 - 0.4 * np.exp(-2 * t)
    return np.exp(-((x - np.exp(-t)) ** 2) / (2 * variance)) / np.sqrt(variance)


def cauchy(t, x):
    width = 1 - 0.7 * np.exp(-t)
    return width / (width**2 + x**2)


@pytest.mark.parametrize(
    ("exact", "kernel", "diffusion"),
    [(gaussian, None, 0.5), pytest.param(cauchy, ag.kernels.fractional(0.5), None, marks=slow)],
)
def test_the_ornstein_uhlenbeck_process(exact, kernel, diffusion):
    terms = {"exact": exact, "drift": lambda t, x: -x, "diffusion": diffusion}
    problem = density(kernel, lambda x: exact(0, x), 1.0, (-2, 2), **terms)
    assert error(problem, 4 * X - 2, tol=1e-5) < 1e-5


def test_the_steady_state_between_walls_has_the_mass_of_the_start():
    terms = {"exterior": ag.NoFlux(), "drift": 1.0, "diffusion": 0.5}
    problem = density(None, np.ones_like, np.inf, **terms)
    assert (
        error(replace(problem, exact=lambda t, x: 2 * np.exp(2 * x) / np.expm1(2)), tol=1e-8) < 1e-8
    )


@pytest.mark.parametrize(
    ("wave", "tol"),
    [
        (Wave("NN", "forward", speed=0, dispersion=0), 1e-7),
        *(pytest.param(Wave(s, "forward"), 1e-7, marks=slow) for s in ("NN", "RW", "DV", "PP")),
        pytest.param(Wave("RRNN", "forward"), 1e-4, marks=slow),
        pytest.param(Wave("DVPP", "forward", correlation=0.7), 1e-4, marks=slow),
    ],
    ids=lambda value: getattr(value, "sides", None),
)
def test_lopsided_jumps_and_varying_coefficients(wave, tol):
    x = np.random.default_rng(0).random((300, len(wave.pairs))).squeeze()
    assert error(wave.problem(), x, tol=tol) < tol


@pytest.mark.parametrize(("dim", "tol"), [(1, 1e-8), pytest.param(2, 1e-4, marks=slow)])
def test_walls_keep_the_mass(dim, tol):
    def first(x):
        return x.reshape(len(x), -1)[:, 0]

    problem = density(
        ag.kernels.gaussian(0.1, 3.0, dim=dim, mean=0.15),
        lambda x: first(x) < 0.25,
        0.5,
        [(0, 1)] * dim,
        exterior=ag.NoFlux(),
        drift=lambda t, x: 0.3 * np.cos(3 * x[..., ::-1] if dim > 1 else 3 * x),
        diffusion=lambda t, x: np.where(first(x) < 0.5, 0.02, 0.2),
    )
    z, weights = np.polynomial.legendre.leggauss(8)
    axis, weights = ((np.arange(32)[:, None] + (z + 1) / 2) / 32).ravel(), np.tile(weights / 64, 32)
    u = ag.solve(problem, tol=tol)(np.stack(np.meshgrid(*[axis] * dim), axis=-1).squeeze())
    assert abs((u @ weights if dim == 1 else weights @ u @ weights) - 0.25) < tol


@pytest.mark.parametrize("method", ["Fourier", "elements", pytest.param("sparse grid", marks=slow)])
def test_every_method_takes_constant_coefficients(method):
    """The centre moves with the drift and the mean of the jumps, unless those are compensated."""
    jumps, x = ag.kernels.gaussian(0.1, 2.0, mean=0.25), np.linspace(-3, 5, 801)
    for kernel, centre in (jumps, 0.5), (jumps.compensated(), 0.25):
        problem = density(kernel, lambda x: np.exp(-4 * x**2), 0.5, (-3, 5), drift=0.5)
        u = ag.solve(problem, tol=1e-3, method=method)(x)
        assert x @ u / u.sum() == pytest.approx(centre, abs=5e-3)


def test_an_even_kernel_between_walls_is_a_backward_equation_too():
    problem = density(ag.kernels.gaussian(0.1, 2.0), np.cos, 0.5, exterior=ag.NoFlux())
    assert ag.solve(problem, tol=1e-2, method="sparse grid").error_estimate < 1e-2
    lopsided = replace(problem, kernel=ag.kernels.gaussian(0.1, 2.0, mean=1e-3))
    with pytest.raises(ag.InputError, match='takes no form="forward"'):
        ag.solve(lopsided, tol=1e-2, method="sparse grid")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"form": "adjoint"}, "`form` must be"),
        ({"jump_size": lambda t, x, e: x * e}, "takes no `jump_size`"),
        ({"inputs": [ag.JumpIntegral(np.cos)], "forcing": max}, "takes no JumpIntegral"),
        ({"exterior": ag.NoFlux(), "drift": 1.0}, "into the NoFlux.. wall at x = 1"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(density(ag.kernels.gaussian(0.1, 2.0), np.cos, 0.5), **changes))
