"""Linear problems from kinked data, whose nodes take means over sampled paths."""

from dataclasses import replace

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.survey.roughness import has_oblique_kink
from experiments.cases.general_problems import basket, bump


def mean_error(solution, problem):
    low, high = np.transpose(problem.domain)
    x = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    return np.abs(solution(x) - problem.exact(problem.t_end, x)).mean()


@pytest.mark.parametrize(
    ("problem", "tol"), [(basket(4), 1e-3), (basket(6), 1e-3), (basket(4, digital=True), 1e-2)]
)
def test_options_on_a_basket(problem, tol):
    solution = ag.solve(problem, tol=tol)
    assert mean_error(solution, problem) <= solution.error_estimate <= tol
    assert solution.settings["method"] == "sampling"


@pytest.mark.slow
def test_sampled_paths_serve_kept_times_files_and_checkpoints(tmp_path):
    problem, x = basket(4), np.random.default_rng(1).uniform(-0.2, 0.2, (500, 4))
    options = {"tol": 5e-3, "save_at": [0, 0.3], "checkpoint": tmp_path / "run.npz"}
    ag.solve(problem, **options).save(tmp_path / "solution.npz")
    solution = ag.load(tmp_path / "solution.npz")
    assert np.abs(solution(x, 0.0) - problem.initial(x)).mean() < 5e-3
    assert np.abs(solution(x, 0.3) - problem.exact(0.3, x)).mean() < 2e-3
    assert np.array_equal(ag.solve(problem, **options)(x), solution(x))


def test_sampled_paths_take_a_system_with_a_source():
    single = basket(4)

    def exact(t, x):
        undiscounted = np.exp(0.05 * t) * single.exact(t, x)
        return np.column_stack([np.exp(-t) * undiscounted, -np.expm1(-t) * undiscounted + t / 2])

    problem = replace(
        single,
        initial=lambda x: np.outer(single.initial(x), [1, 0]),
        forcing=lambda t, x, u: np.column_stack([-u[:, 0], u[:, 0] + 0.5]),
        exact=exact,
    )
    assert mean_error(ag.solve(problem, tol=1e-3), problem) < 1e-3


@pytest.mark.slow
def test_sampled_paths_take_any_kernel_and_a_period():
    radial = ag.Kernel.radial(lambda r: 4e3 * np.exp(-100 * r**2), 0.6, dim=4)
    kernel = radial + ag.kernels.gaussian(0.03, 20.0, dim=4)
    k = 2 * np.pi * np.arange(1, 40, 2)
    symbol = kernel.symbol(np.outer(k, [1, 1, 0, 0])) + 0.3j * k - 0.02 * k**2

    def exact(t, x):
        return 1 / 4 + (np.exp(1j * (x[:, :1] + x[:, 1:2]) * k + t * symbol) @ (8 / k**2)).real

    problem = ag.Problem(
        kernel,
        lambda x: np.abs((x[:, 0] + x[:, 1]) % 1 - 0.5),
        [(0, 1)] * 4,
        0.25,
        exterior=ag.Periodic(),
        exact=exact,
        drift=[0.3, 0, 0, 0],
        diffusion=0.01,
    )
    assert mean_error(ag.solve(problem, tol=5e-3), problem) < 5e-3


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, x, u: -u * (1 + 1e-3 * u),
        lambda t, x, u: np.maximum(u - 3, 0),
        lambda t, x, u: -t * u,
        lambda t, x, u: x[:, 0] - u,
    ],
)
def test_paths_are_not_sampled_for_a_forcing_that_varies_or_bends(forcing):
    with pytest.raises(ag.InputError, match=r'"sampling" takes a forcing other than a u \+ c'):
        ag.solve(replace(basket(4), forcing=forcing), method="sampling")


def test_steps_are_kept_for_narrow_bumps_and_kinks_along_the_axes():
    box = np.array([[0.0, 1.0]] * 4)
    assert not has_oblique_kink(Model(bump(4, 0.02)).initial, box)
    assert not has_oblique_kink(lambda x: np.abs(x - 0.3).sum(axis=1, keepdims=True), box)
    assert has_oblique_kink(lambda x: np.abs(x[:, :1] - x[:, 1:2]) + x[:, 2:3] ** 2, box)
