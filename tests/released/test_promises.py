"""Programs written against a release keep working, and its files open."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from released.record import FIRST, RELEASES, SECOND, interface, readings
from step_counter import Steps

import adaptgrid as ag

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


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_released_name_and_flag_takes_the_same_calls(release):
    released, present = release.read("interface"), interface()
    assert not released.keys() - present.keys()
    reasons = {
        name: incompatibility(old, present[name] or []) for name, old in released.items() if old
    }
    assert not {name: reason for name, reason in reasons.items() if reason}


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch.setattr)


def each(names):
    """Run a test for each release, with each of the solves `names(release)`."""
    cases = [pytest.param(r, name, id=f"{r.name}-{name}") for r in RELEASES for name in names(r)]
    return pytest.mark.parametrize(("release", "name"), cases)


def load(release, name):
    return ag.load(release.folder / f"{name}.npz")


def copy(release, name, folder):
    return shutil.copy(release.folder / f"{name}.checkpoint.npz", folder)


def test_the_saved_runs_have_every_kind_of_snapshot():
    kinds = set()
    for name in SECOND.solves:
        with np.load(SECOND.folder / f"{name}.npz") as arrays:
            kinds |= {str(arrays[key]) for key in arrays if key.endswith("kind")}
    assert kinds == {"piecewise", "tensor", "hierarchical", "cut cells", "sectors"}


@pytest.mark.parametrize("name", SECOND.solves)
def test_a_saved_run_reads_as_it_did_and_can_be_saved_again(tmp_path, name):
    solution, released = load(SECOND, name), SECOND.read("readings")[name]
    solution.save(tmp_path / "again.npz")
    for present in (readings(solution), readings(ag.load(tmp_path / "again.npz"))):
        for quantity, numbers in released.items():
            np.testing.assert_allclose(present[quantity], numbers, 0, ROUND_OFF, err_msg=quantity)


@each(lambda release: release.solves)
def test_a_saved_run_opens_and_interpolates_its_nodes(release, name):
    solution, (problem, _) = load(release, name), release.solves[name]
    assert (solution.domain, solution.times[-1]) == (problem.domain, problem.t_end)
    np.testing.assert_allclose(solution(solution.points), solution.values, rtol=0, atol=1e-12)


@each(lambda release: release.given)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_checkpoint_on_a_given_grid_resumes_to_its_result(steps, tmp_path, release, name):
    (problem, settings), released = release.given[name], load(release, name)
    path, stored = copy(release, name, tmp_path), release.read("stored_steps")[name]
    assert steps.solve(problem, path, 1, **settings) is None  # This rewrites it in today's format.
    resumed = steps.solve(problem, path, **settings)
    assert steps.count == released.stats.steps - stored - 1
    for solution in (resumed, ag.solve(problem, **settings)):
        assert replace(solution.stats, seconds=0) == replace(released.stats, seconds=0)
        np.testing.assert_array_equal(solution.times, released.times)
        for t in released.times:
            new, old = solution.at(t), released.at(t)
            np.testing.assert_allclose(new.points, old.points, rtol=0, atol=1e-15)
            np.testing.assert_allclose(new.values, old.values, rtol=0, atol=ROUND_OFF)


@each(lambda release: ["grid-only"])
def test_a_checkpoint_with_automatic_steps_on_a_given_grid_resumes(steps, tmp_path, release, name):
    (problem, settings), released = release.chosen[name], load(release, name)
    resumed = steps.solve(problem, copy(release, name, tmp_path), **settings)
    stored = release.read("stored_steps")[name]
    assert steps.count == resumed.stats.steps + resumed.stats.rejected - stored
    np.testing.assert_allclose(resumed.values, released.values, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in SECOND.chosen if name != "grid-only"])
def test_a_checkpoint_under_a_tolerance_resumes_or_says_that_it_starts_over(steps, tmp_path, name):
    problem, settings = SECOND.chosen[name]
    steps.solve(problem, None, **settings)
    from_the_start = steps.count
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = steps.solve(problem, copy(SECOND, name, tmp_path), **settings)
    if caught:
        assert ["starts over" in str(warning.message) for warning in caught] == [True]
    else:
        assert steps.count < from_the_start
    present, released = readings(solution)["values"], SECOND.read("readings")[name]["values"]
    assert np.abs(np.subtract(present, released)).mean() < settings["tol"]


@pytest.mark.parametrize("name", ["tolerance", "plane-tolerance"])
def test_a_checkpoint_of_format_1_under_a_tolerance_opens_with_one_warning(steps, tmp_path, name):
    (problem, settings), path = FIRST.chosen[name], copy(FIRST, name, tmp_path)
    with pytest.warns(UserWarning, match="cannot be continued") as caught:
        solution = steps.solve(problem, path, **settings)
    assert [warning.filename for warning in caught] == [Steps.solve.__code__.co_filename]
    released = load(FIRST, name)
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
@each(lambda release: ["tolerance"])
def test_a_checkpoint_of_another_problem_is_refused(tmp_path, release, name, change, message):
    (problem, settings), path = release.chosen[name], copy(release, name, tmp_path)
    with pytest.raises(ag.InputError, match=message):
        ag.solve(replace(problem, **change), checkpoint=path, **settings)
