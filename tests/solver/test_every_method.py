"""What a user does with a solution works whichever method made it."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.stepping.time_loop import TimeLoop

LINE = ag.Problem(
    kernel=ag.kernels.gaussian(0.2, 1.0),
    initial=lambda x: np.exp(-4 * x**2),
    forcing=lambda t, x, u: u * (1 - u),
    domain=(-1, 1),
    t_end=0.5,
)
PLANE = replace(
    LINE,
    kernel=ag.kernels.gaussian(0.2, 1.0, dim=2),
    initial=lambda x: np.exp(-4 * (x**2).sum(axis=1)),
    domain=[(-1, 1)] * 2,
)
ABSORBING = ag.VolumeConstraint(0.0)

PROBLEMS = {
    "Fourier": LINE,
    "elements: jumps alone": replace(LINE, initial=lambda x: x < 0.7),
    "elements: moving edge": replace(LINE, forcing=lambda t, x, u: u * (x < 0.7 + t / 4)),
    "elements": replace(LINE, diffusion=0.02, drift=lambda t, x: -x, exterior=ag.NoFlux()),
    "elements: fractional": replace(LINE, kernel=ag.kernels.fractional(0.6), exterior=ABSORBING),
    "elements: moving frame": replace(
        LINE, kernel=0.1 * ag.kernels.fractional(0.3), drift=0.3, initial=lambda x: x < 0.9
    ),
    "cut cells": replace(PLANE, initial=lambda x: (x**2).sum(axis=1) < 0.7),
    "elements: box": replace(PLANE, diffusion=0.02, exterior=ag.NoFlux()),
    "sectors": replace(PLANE, kernel=0.2 * ag.kernels.fractional(0.5, 2), exterior=ABSORBING),
}
SETTINGS = {"tol": 1e-3, "save_at": [0, 0.2]}


def marks(name):
    return [pytest.mark.slow] if PROBLEMS[name].domain != LINE.domain else []


each_method = pytest.mark.parametrize("name", [pytest.param(n, marks=marks(n)) for n in PROBLEMS])


@cache
def solved(name):
    return ag.solve(PROBLEMS[name], **SETTINGS)


def points(name):
    dim = np.size(PROBLEMS[name].domain) // 2
    return np.random.default_rng(0).uniform(-0.5, 0.5, (20, dim)).squeeze()


@each_method
def test_the_method_is_chosen_and_starts_from_the_data(name):
    solution, x = solved(name), points(name)
    assert solution.settings["method"] == name.partition(":")[0]
    assert np.abs(solution(x, 0) - PROBLEMS[name].initial(x)).max() < 5e-3


@each_method
def test_saved_and_pickled_solutions_are_the_same(name, tmp_path):
    solution, x = solved(name), points(name)
    solution.save(tmp_path / "run.npz")
    for copy in (ag.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(solution))):
        for t in solution.times:
            np.testing.assert_array_equal(copy(x, t), solution(x, t))
        np.testing.assert_array_equal(copy.gradient(x), solution.gradient(x))
        np.testing.assert_array_equal(copy.points, solution.points)
        assert len(copy.discontinuities) == len(solution.discontinuities)


@each_method
def test_values_and_gradients_are_those_of_the_function(name):
    solution, x, h = solved(name), points(name), 1e-6
    along = np.ones_like(x[0])
    slope = (solution(x + h * along) - solution(x - h * along)) / (2 * h)
    gradient = solution.gradient(x).reshape(len(x), -1)
    np.testing.assert_allclose(gradient.sum(axis=1), slope, atol=1e-6)
    np.testing.assert_allclose(solution(solution.points), solution.values, atol=1e-8)
    assert len(solution.levels) == len(solution.points)


@each_method
def test_a_solution_is_drawn_and_exported(name):
    solution, figure = solved(name), Figure()
    solution.plot(figure.subplots())
    assert figure.axes[0].has_data()
    assert name.partition(":")[0] in solution._repr_html_()
    assert np.isfinite(solution.to_xarray(9)).all()


@each_method
def test_an_interrupted_solve_resumes(name, tmp_path, monkeypatch):
    steps, problem, x = Steps(monkeypatch.setattr, TimeLoop), PROBLEMS[name], points(name)
    whole = steps.solve(problem, tmp_path / "whole", **SETTINGS)
    total = steps.count
    assert steps.solve(problem, tmp_path / "cut", limit=total - 1, **SETTINGS) is None
    resumed = steps.solve(problem, tmp_path / "cut", **SETTINGS)
    assert steps.count == 1 < total
    np.testing.assert_allclose(resumed(x), whole(x), atol=1e-6)


@each_method
def test_an_executor_changes_nothing(name):
    with ThreadPoolExecutor(2) as pool:
        solution = ag.solve(PROBLEMS[name], executor=pool, **SETTINGS)
    np.testing.assert_allclose(solution(points(name)), solved(name)(points(name)), atol=1e-9)
