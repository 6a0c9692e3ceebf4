"""Multilevel Picard iteration, against exact values and against grids."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.special import ndtr

import adaptgrid as ag
from adaptgrid.methods.sampling import multilevel
from experiments.cases import bsdes

slow = pytest.mark.slow


def sampled(bsde, tol, **settings):
    return ag.solve(bsde, tol=tol, method="sampling", **settings)


def assert_covers(result, y0, z0=None, doubt=0.0):
    assert np.abs(result.y0 - y0).max() <= result.error_estimate + doubt
    if z0 is not None:
        assert np.abs(result.z0 - z0).max() <= result.z0_error_estimate


@pytest.mark.parametrize(
    ("make", "dim", "tol"),
    [
        (bsdes.allen_cahn, 100, 1e-3),
        *(pytest.param(bsdes.allen_cahn, dim, 1e-3, marks=slow) for dim in (4, 6, 10)),
        pytest.param(bsdes.default_risk, 100, 0.05, marks=slow),
        pytest.param(bsdes.fisher_kpp, 10, 1e-7, marks=slow),
        pytest.param(bsdes.hjb, 4, 1e-2, marks=slow),
    ],
)
def test_standard_problems_with_the_method_left_open(make, dim, tol):
    case = make(dim)
    result = ag.solve(case.bsde, tol=tol)
    assert_covers(result, case.y0, doubt=case.doubt)
    assert result.error_estimate <= tol


@slow
def test_the_estimate_holds_over_many_seeds():
    case = bsdes.allen_cahn(4)
    results = [sampled(case.bsde, 2e-3, seed=seed) for seed in range(200)]
    assert sum(abs(result.y0 - case.y0) > result.error_estimate for result in results) <= 2
    assert sum(np.abs(result.z0).max() > result.z0_error_estimate for result in results) <= 2


def test_a_driver_of_time_z_and_gamma():
    assert_covers(sampled(bsdes.wave_with_jumps(), 0.1), np.sin(0.3), np.cos(0.3) / 2)


def test_gamma_changes_the_law_of_the_jumps():
    kernel = ag.kernels.gaussian(0.3, 1.0, 0.4)
    bsde = ag.BSDE(
        0.0,
        0.5,
        np.sin,
        lambda s, x, y, z, gamma: gamma + z,
        volatility=0.5,
        kernel=kernel,
        gamma=ag.JumpIntegral(lambda e: 0.5),
    )
    wave = np.exp(0.5 * (0.5j - 0.125 + 1.5 * (np.exp(0.4j - 0.045) - 1)))
    assert_covers(sampled(bsde, 1e-2), wave.imag, wave.real / 2)


@slow
def test_varying_coefficients_leave_no_bias():
    """A call on the geometric mean of correlated prices, with a volatility that is seasonal."""
    root = np.linalg.cholesky(0.1 + 0.1 * np.eye(3))
    bsde = ag.BSDE(
        np.ones(3),
        1.0,
        lambda x: np.maximum(np.cbrt(x.prod(axis=1)) - 1, 0),
        volatility=lambda s, x: np.sqrt(2) * np.sin(4 * np.pi * s) * x[:, :, None] * root,
    )
    deviation = np.linalg.norm(root.mean(axis=0))
    price = np.exp(deviation**2 / 2 - 0.1) * ndtr(deviation - 0.1 / deviation)
    assert_covers(sampled(bsde, 1e-2), price - ndtr(-0.1 / deviation), 0.0)


def test_jumps_that_depend_on_the_place():
    bsde = ag.BSDE(
        1.0,
        1.0,
        lambda x: x**2,
        drift=lambda s, x: 0.1 * x,
        volatility=lambda s, x: 0.2 * x,
        kernel=ag.kernels.gaussian(0.1, 2.0, 0.1),
        jump_size=lambda s, x, e: x * e,
    )
    y0 = np.exp(0.2 + 0.04 + 2 * (0.2 + 0.02))
    assert_covers(sampled(bsde, 1e-2), y0, 0.4 * y0)


@slow
def test_a_thousand_dimensions_take_little_memory():
    k = np.full(1000, 1000**-0.5)
    bsde = ag.BSDE(0 * k, 0.5, lambda x: np.cos(x @ k), lambda s, x, y, z: -y, volatility=1.0)
    tracemalloc.start()
    try:
        result = ag.solve(bsde, tol=1e-2)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert_covers(result, np.exp(-0.75))
    assert result.z0.shape == (1000,)


@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(3),
        pytest.param(lambda: ProcessPoolExecutor(2, get_context("spawn")), marks=slow),
    ],
)
def test_only_the_seed_changes_the_result(pool):
    bsde = bsdes.allen_cahn(4).bsde
    alone = sampled(bsde, 1e-3)
    with pool() as executor:
        shared = sampled(bsde, 1e-3, executor=executor)
    assert shared.y0 == alone.y0 != sampled(bsde, 1e-3, seed=1).y0
    assert np.array_equal(shared.z0, alone.z0)


def test_an_interrupted_solve_resumes_to_the_same_bits(tmp_path, monkeypatch):
    bsde, path, rounds = bsdes.allen_cahn(4).bsde, tmp_path / "run.npz", []
    whole, plan = sampled(bsde, 3e-4), multilevel.MultilevelPicard._next_round

    def interrupted(*arguments):
        rounds.append(None)
        if len(rounds) == 2:
            raise KeyboardInterrupt
        return plan(*arguments)

    monkeypatch.setattr(multilevel.MultilevelPicard, "_next_round", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sampled(bsde, 3e-4, checkpoint=path)
    assert sampled(bsde, 3e-4, checkpoint=path).y0 == whole.y0
    count = len(rounds)
    assert sampled(bsde, 3e-4, checkpoint=path).y0 == whole.y0
    assert len(rounds) == count
    with pytest.raises(ag.InputError, match="another set of functions"):
        sampled(replace(bsde, volatility=1.4), 3e-4, checkpoint=path)
    with pytest.raises(ag.InputError, match="another `seed`"):
        sampled(bsde, 3e-4, checkpoint=path, seed=1)
    with pytest.raises(ag.InputError, match="checkpoint of sampling"):
        ag.solve(bsde.problem([(0, 1)] * 4), checkpoint=path)


def test_a_sampled_result_is_saved_and_has_no_grid(tmp_path):
    result = sampled(bsdes.allen_cahn(4).bsde, 1e-2)
    result.save(tmp_path / "result.npz")
    loaded = ag.load(tmp_path / "result.npz")
    assert (loaded.y0, loaded.error_estimate) == (result.y0, result.error_estimate)
    for query in (lambda: result.y(0, np.zeros(4)), lambda: loaded.paths(1, 1)):
        with pytest.raises(ag.InputError, match="sampling finds only `y0` and `z0`"):
            query()


@slow
def test_an_iteration_that_diverges_warns():
    bsde = ag.BSDE(0.0, 4.0, np.sin, lambda s, x, y, z: 3 * (y - y**3), volatility=1.0)
    with pytest.warns(ag.AccuracyWarning, match="does not converge"):
        sampled(bsde, 1e-2)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"obstacle": lambda s, x: -2}, {}, "no `obstacle`"),
        ({"kernel": ag.kernels.fractional(0.5)}, {}, "no kernel of infinite rate"),
        ({}, {"scheme": ag.Theta(4)}, "no `grid` or `scheme`"),
    ],
)
def test_what_sampling_cannot_take_is_refused_by_name(changes, settings, message):
    with pytest.raises(ag.InputError, match=f'"sampling" takes {message}'):
        sampled(ag.BSDE(0.0, 1.0, np.sin, volatility=1.0, **changes), 1e-2, **settings)
