"""Output between steps where the panels move, and a weak diffusion beside a moving edge."""

from dataclasses import replace

import drifting_problems as problems
import numpy as np
import pytest
from released.cases import fractional_step

import adaptgrid as ag
from experiments.cases.even_cells import habitat, habitat_by_cells, problem

SHARES = np.array([0.013, 0.21, 0.57, 0.93])


def points(problem):
    return np.random.default_rng(0).uniform(*problem.domain, 300)


def passing_source():
    """u is the time that x has spent behind an edge of speed 0.4."""

    def exact(t, x):
        return np.clip(t - (x - 0.3) / 0.4, 0, t)

    kernel, forcing = ag.kernels.gaussian(0.1, 1e-9), lambda t, x, u: x < 0.3 + 0.4 * t
    return ag.Problem(kernel, np.zeros_like, (0, 1), 1.0, forcing, exact=exact)


def ignited_ramp():
    """u = x + t until it reaches 1.2, and then rises three times as fast."""

    def exact(t, x):
        return x + t + 2 * np.maximum(x + t - 1.2, 0)

    kernel, forcing = ag.kernels.gaussian(0.01, 1e-9), lambda t, x, u: 1 + 2 * (u > 1.2)
    return ag.Problem(kernel, lambda x: x, (0, 1), 1.0, forcing, exact=exact)


@pytest.mark.parametrize(
    "build",
    [
        problems.step,
        problems.block_on_a_ring,
        problems.block_that_leaves,
        passing_source,
        pytest.param(ignited_ramp, marks=pytest.mark.slow),
        lambda: fractional_step(0.3, 0.7),
    ],
)
def test_dense_output_follows_the_edges_also_after_loading(build, tmp_path):
    problem = build()
    solution = ag.solve(replace(problem, exact=None), tol=1e-4, dense_output=True)
    solution.save(tmp_path / "run.npz")
    x, times = points(problem), problem.t_end * SHARES
    values = ag.load(tmp_path / "run.npz")(x[:, None], times)
    assert np.array_equal(values, solution(x[:, None], times))
    assert np.abs(values.T - [problem.exact(t, x) for t in times]).max() <= 1e-4
    assert solution.stats.steps < 60


def test_a_carried_step_stays_sharp_at_many_kept_times():
    solution = ag.solve(problems.step(), tol=1e-6, save_at=np.linspace(0, 0.5, 201))
    assert solution.stats.steps < 10
    for t in solution.times[1::40]:
        front = problems.AT - 0.4 * t
        height = solution(front - 1e-9, t) - solution(front + 1e-9, t)
        assert height == pytest.approx(np.exp(-2 * t), abs=1e-6)


def test_a_negligible_diffusion_beside_a_moving_edge_costs_few_steps():
    solution, (x, u) = ag.solve(problem(habitat, diffusion=1e-12), tol=1e-3), habitat_by_cells()
    assert np.abs(solution(x) - u).max() <= 1e-3
    assert solution.stats.steps < 10
