"""Programs written against version 0.1.0 keep working, and its files open."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from released.record import CHOSEN, FOLDER, GIVEN, STORED, interface
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.stepping.time_loop import TimeLoop

#: Two versions order their sums and end their iterations differently.
ROUND_OFF = 1e-9


def incompatibility(old, new):
    """Return why a call that suited the arguments `old` may not suit `new`, or None."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            return f"{name} is gone"
        new_place, new_kind, new_default = by_name.pop(name)
        if kind == "KEYWORD_ONLY" and new_kind == "POSITIONAL_OR_KEYWORD":
            new_place, new_kind = place, kind
        if new_kind != kind or (kind != "KEYWORD_ONLY" and new_place != place):
            return f"{name} has moved"
        if default not in (None, new_default):
            return f"the default of {name} has changed"
    required = [name for name, (_, kind, d) in by_name.items() if d is None and "VAR" not in kind]
    return f"{required[0]} is required" if required else None


@pytest.mark.parametrize(
    ("new", "reason"),
    [
        ([["a", None]], "b is gone"),
        ([["b", "1"], ["a", None]], "a has moved"),
        ([["a", None], ["b", "2"]], "the default of b has changed"),
        ([["a", None], ["b", "1"], ["c", None]], "c is required"),
        ([["a", "0"], ["b", "1"], ["c", "2"]], None),
    ],
)
def test_the_comparison_of_signatures_sees_each_kind_of_break(new, reason):
    def signature(pairs):
        return [[name, "POSITIONAL_OR_KEYWORD", default] for name, default in pairs]

    assert incompatibility(signature([["a", None], ["b", "1"]]), signature(new)) == reason


def test_every_released_name_and_flag_takes_the_same_calls():
    released, present = json.loads((FOLDER / "interface.json").read_text()), interface()
    assert not released.keys() - present.keys()
    reasons = {
        name: incompatibility(old, present[name] or []) for name, old in released.items() if old
    }
    assert not {name: reason for name, reason in reasons.items() if reason}


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch.setattr, TimeLoop)


def copy(name, folder):
    return shutil.copy(FOLDER / f"{name}.checkpoint.npz", folder)


@pytest.mark.parametrize("name", GIVEN | CHOSEN)
def test_a_saved_run_opens_and_interpolates_its_nodes(name):
    solution = ag.load(FOLDER / f"{name}.npz")
    problem, _ = (GIVEN | CHOSEN)[name]
    assert (solution.domain, solution.times[-1]) == (problem.domain, problem.t_end)
    np.testing.assert_allclose(solution(solution.points), solution.values, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", GIVEN)
def test_a_checkpoint_on_a_given_grid_resumes_to_the_released_result(steps, tmp_path, name):
    (problem, settings), released = GIVEN[name], ag.load(FOLDER / f"{name}.npz")
    path = copy(name, tmp_path)
    assert steps.solve(problem, path, 1, **settings) is None  # This rewrites it in today's format.
    resumed = steps.solve(problem, path, **settings)
    assert steps.count == released.stats.steps - STORED - 1
    for solution in (resumed, ag.solve(problem, **settings)):
        assert replace(solution.stats, seconds=0) == replace(released.stats, seconds=0)
        np.testing.assert_array_equal(solution.times, released.times)
        for t in released.times:
            new, old = solution.at(t), released.at(t)
            np.testing.assert_allclose(new.points, old.points, rtol=0, atol=1e-15)
            np.testing.assert_allclose(new.values, old.values, rtol=0, atol=ROUND_OFF)


def test_a_checkpoint_with_automatic_steps_on_a_given_grid_resumes(steps, tmp_path):
    (problem, settings), released = CHOSEN["grid-only"], ag.load(FOLDER / "grid-only.npz")
    resumed = steps.solve(problem, copy("grid-only", tmp_path), **settings)
    assert steps.count == resumed.stats.steps + resumed.stats.rejected - STORED
    np.testing.assert_allclose(resumed.values, released.values, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["tolerance", "plane-tolerance"])
def test_a_checkpoint_under_a_tolerance_opens_with_one_warning(steps, tmp_path, name):
    (problem, settings), path = CHOSEN[name], copy(name, tmp_path)
    with pytest.warns(UserWarning, match="cannot be continued") as caught:
        solution = steps.solve(problem, path, **settings)
    assert [warning.filename for warning in caught] == [Steps.solve.__code__.co_filename]
    released = ag.load(FOLDER / f"{name}.npz")
    assert solution.error(released, "l1") < 2 * settings["tol"]
    np.testing.assert_array_equal(steps.solve(problem, path, 0, **settings).values, solution.values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forcing": None}, "another forcing"),
        ({"initial": np.cos}, "other initial values"),
        ({"kernel": ag.kernels.uniform(-0.2, 0.1, 3.0)}, "another kernel"),
        ({"drift": 0.1}, "`drift` is None there"),
    ],
)
def test_a_released_checkpoint_of_another_problem_is_refused(tmp_path, change, message):
    problem, settings = CHOSEN["tolerance"]
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(problem, **change), checkpoint=copy("tolerance", tmp_path), **settings)
