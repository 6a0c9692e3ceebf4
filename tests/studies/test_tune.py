"""A study reports what separate solves give, and its advice works."""

import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import references

import adaptgrid as ag

TOLS = [1e-2, 1e-3, 1e-4]


def words(study):
    return " ".join(str(study).split())


def oscillating():
    """Smooth in space and quick in time."""
    bump = references.bump(width=0.3)
    return replace(
        bump,
        forcing=lambda t, x, u: 4 * np.cos(4 * t) * u,
        exact=lambda t, x: np.exp(np.sin(4 * t)) * bump.exact(t, x),
    )


@cache
def two_by_two():
    return ag.tune(oscillating(), [1e-2, 1e-5], steps=[8, 16], target=1e-9)


def test_each_row_is_the_solve_that_it_names():
    problem = references.bump()
    study = ag.tune(problem, [1e-3, 1e-2, 1e-3], orders=(3, 1), norm="max")
    assert [(r.order, r.tol) for r in study.runs] == [(1, 1e-2), (1, 1e-3), (3, 1e-2), (3, 1e-3)]
    for run in study.runs:
        solution = ag.solve(problem, grid=run.grid, scheme=run.scheme)
        assert (run.points, run.steps) == (solution.stats.points, solution.stats.steps)
        assert run.error == solution.error(norm="max")
        assert run.seconds > 0
    assert "max norm, measured against the exact solution" in words(study)


@pytest.mark.parametrize("order", [1, 3])
def test_the_observed_rate_is_that_of_the_basis(order):
    first, second = ag.tune(references.bump(), [1e-4, 10.0 ** -(order + 5)], orders=order).runs
    assert np.isnan(first.rate)
    assert second.rate == pytest.approx(order + 1, abs=0.4)


def test_the_observed_rate_in_time_is_that_of_the_scheme():
    assert two_by_two().runs[-1].step_rate == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("tol", "steps", "limit"), [(1e-3, 4, "time"), (3e-2, 32, "space")])
def test_the_limit_is_what_lowers_the_error(tol, steps, limit, known):
    problem = oscillating()
    study = ag.tune(problem if known else replace(problem, exact=None), tol, orders=1, steps=steps)
    errors = {
        cure: ag.solve(problem, grid=ag.Adaptive(t, order=1), scheme=ag.Theta(n)).error()
        for cure, t, n in (("space", tol / 10, steps), ("time", tol, 3 * steps))
    }
    assert errors.pop(limit) < study.runs[0].error / 2 < errors.popitem()[1]
    assert study.limit == limit
    assert f"{limit.capitalize()} limits" in words(study)


def test_a_change_of_nodes_is_not_taken_for_an_error_in_time():
    # This forcing vanishes along the solution, so every error comes from the grid.
    free = references.bump(width=0.3)

    def forcing(t, x, u):
        return 4 * (np.sin(3 * u) - np.sin(3 * free.exact(t, x)))

    problem = replace(free, forcing=forcing)
    study = ag.tune(problem, 1e-5, steps=[4, 16])
    assert [run.limit for run in study.runs] == ["space", "space"]


def test_automatic_steps_keep_up_with_the_grid():
    (run,) = ag.tune(oscillating(), 1e-4).runs
    many = ag.solve(oscillating(), grid=run.grid, scheme=ag.Multistep(48, 4))
    assert run.limit == "space"
    assert run.error < 2 * many.error()


def test_the_recommendation_is_the_cheapest_run_that_meets_the_target():
    problem = references.bump()
    study = ag.tune(problem, [*TOLS, 1e-5], orders=[1, 3], target=2e-5)
    meeting = [run for run in study.runs if run.error <= 2e-5]
    assert 1 < len(meeting) < len(study.runs)
    assert study.recommended.points == min(run.points for run in meeting)
    call = str(study).splitlines()[-1].removeprefix("* ")
    names = {"solve": ag.solve, "Adaptive": ag.Adaptive, "problem": problem}
    assert eval(call, names).error() == study.recommended.error


def test_the_printed_call_keeps_the_limits_of_the_grid():
    grid = partial(ag.Adaptive, max_level=9, norm="l1")
    study = ag.tune(references.step(), 1e-4, orders=2, steps=3, grid=grid)
    call = "grid=Adaptive(0.0001, order=2, max_level=9, norm='l1'), scheme=Theta(3)"
    assert str(study).endswith(f"* solve(problem, {call})")


def test_the_suggested_threshold_meets_the_target():
    study = ag.tune(references.bump(), TOLS, target=1e-7)
    assert study.recommended is None
    threshold = float(re.search(r"Try the threshold (\S+)\.$", words(study))[1])
    assert 1e-9 < ag.solve(references.bump(), grid=ag.Adaptive(threshold)).error() <= 1e-7


def test_the_suggested_steps_meet_the_target():
    study = replace(two_by_two(), target=two_by_two().runs[-1].error / 3)
    steps = int(re.search(r"Try (\d+) steps", words(study))[1])
    error = ag.solve(oscillating(), grid=ag.Adaptive(1e-5), scheme=ag.Theta(steps)).error()
    assert study.target / 3 < error <= study.target


def test_no_threshold_is_suggested_where_none_would_help():
    study = ag.tune(references.step(), TOLS, norm="max", target=1e-3)
    assert "hardly fallen since the threshold 0.01" in words(study)
    assert "Try solve(problem, tol=" in words(study)


@pytest.mark.parametrize(
    ("problem", "norm"),
    [(references.step(), "l1"), (references.bump(), "max"), (references.bump(dim=2), "l2")],
    ids=["step", "bump", "plane"],
)
def test_a_finer_run_stands_in_for_the_exact_solution(problem, norm):
    true = ag.tune(problem, TOLS[:2], norm=norm)
    study = ag.tune(replace(problem, exact=None), TOLS[:2], norm=norm)
    assert "a finer run" in words(study)
    assert [r.error for r in study.runs] == pytest.approx([r.error for r in true.runs], rel=0.1)


def test_a_finer_run_goes_past_a_limit_that_holds_the_sweep_back():
    problem, grid = references.ball(), partial(ag.Adaptive, max_level=4)
    true, study = (
        ag.tune(p, 1e-3, orders=1, norm="l1", grid=grid)
        for p in (problem, replace(problem, exact=None))
    )
    assert study.runs[0].error == pytest.approx(true.runs[0].error, rel=0.3)


def test_a_system_is_measured_in_its_worst_component():
    step = references.step()

    def exact(t, x):
        return np.column_stack([np.ones_like(x), step.exact(t, x)])

    pair = replace(step, initial=partial(exact, 0.0), exact=exact)
    assert ag.tune(pair, 1e-3).runs[0].error == pytest.approx(ag.tune(step, 1e-3).runs[0].error)


def test_a_spent_budget_is_noted_and_not_raised():
    study = ag.tune(references.bump(), [1e-1, 1e-8], grid=partial(ag.Adaptive, max_points=40))
    assert [bool(run.warning) for run in study.runs] == [False, True]
    assert "raise `max_points`" in words(study)
    with pytest.warns(ag.AccuracyWarning):  # Outside a study, it is heard again.
        ag.solve(references.bump(), grid=study.runs[1].grid)


def test_progress_goes_to_standard_error(capsys):
    ag.tune(references.bump(), 1e-2, progress=True)
    printed = capsys.readouterr()
    assert "runs" in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": ag.examples.symmetric}, "Call it"),
        ({"tols": []}, "`tols`"),
        ({"tols": [1e-2, 0]}, "`tols` must be greater than 0"),
        ({"tols": [np.nan]}, "`tols`"),
        ({"tols": "1e-3"}, "`tols`"),
        ({"tols": [[1e-2], [1e-3]]}, "flat list"),
        ({"tols": np.geomspace(1e-2, 1e-3, 400), "orders": range(1, 4)}, "1,200 runs"),
        ({"orders": 4}, "`orders`"),
        ({"steps": [2.5]}, "`steps`"),
        ({"steps": 10**12}, "`steps`"),
        ({"target": -1}, "`target`"),
        ({"norm": "L2"}, "`norm`"),
        ({"norm": np.array(["l1", "l2"])}, "`norm`"),
        ({"grid": ag.Adaptive(1e-3)}, "`grid` must be a function"),
        ({"grid": ag.Uniform}, "`grid` must be a function"),
        ({"grid": lambda tol: ag.Adaptive(tol)}, "`grid` must be a function"),
        ({"executor": 4}, "`executor`"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message):
    problem = replace(references.bump(), initial=lambda x: pytest.fail("a run was started"))
    with pytest.raises(ag.InputError, match=re.escape(message)):
        ag.tune(**{"problem": problem, "tols": TOLS} | arguments)
