"""`time_limit` and the progress bar, on a clock that the tests move."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.numerics import clock


@pytest.fixture
def now(monkeypatch):
    """The seconds on the clock of the calling thread."""
    local = threading.local()
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: vars(local).get("s", 0)))
    return local


@pytest.fixture
def expire_in(now, monkeypatch):
    """Return a function that makes the time run out in the given run, past the given time."""
    from adaptgrid.stepping.time_loop import TimeLoop

    def arm(run, t):
        states, loops = TimeLoop.states, []

        def watched(loop, first):
            loops.append(loop)
            for state in states(loop, first):
                if len(loops) == run and state.time > t:
                    now.s = 100
                yield state

        monkeypatch.setattr(TimeLoop, "states", watched)

    return arm


def logistic(initial=lambda x: 0.1 + 0 * x):
    return ag.Problem(None, initial, (0, 1), 6, forcing=lambda t, x, u: u * (1 - u), diffusion=0.1)


def truth(t):
    return 1 / (1 + 9 * np.exp(-t))


@pytest.mark.parametrize("method", ["Fourier", "elements", "sparse grid"])
def test_in_the_first_run_the_error_holds_the_solution_so_far(expire_in, method):
    expire_in(1, 1.0)
    with pytest.raises(ag.ConvergenceError, match="`time_limit` = 10 s ran out at t") as caught:
        ag.solve(logistic(), tol=1e-5, time_limit=10, method=method)
    t = caught.value.time
    assert 1 < t == caught.value.solution.times[-1] < 6
    assert caught.value.solution(0.5) == pytest.approx(truth(t), abs=1e-3)


def test_in_the_second_run_the_first_is_returned_unchecked(expire_in):
    expire_in(2, 1.0)
    with pytest.warns(ag.AccuracyWarning, match="not been checked.*`time_limit`"):
        solution = ag.solve(logistic(), tol=1e-5, time_limit=10)
    assert solution.error_estimate == np.inf
    assert solution(0.5) == pytest.approx(truth(6), abs=1e-3)


def test_the_run_on_a_given_grid_outlives_its_reference(expire_in):
    expire_in(3, 1.0)
    with pytest.warns(ag.AccuracyWarning, match="`time_limit`"):
        solution = ag.solve(logistic(), tol=1e-5, scheme=ag.Theta(40), time_limit=10)
    assert solution.stats.steps == 40


def test_it_holds_while_probing_and_in_its_own_thread_alone(now):
    inside, done, calls = threading.Event(), threading.Event(), []

    def slow(x):
        if threading.current_thread() is not threading.main_thread():
            calls.append(len(x))
            inside.set()
            assert done.wait(60)
            now.s = 100
        return 0.1 + 0 * x

    problem = logistic(slow)
    with ThreadPoolExecutor(1) as pool:
        limited = pool.submit(ag.solve, problem, time_limit=10)
        assert inside.wait(60)
        now.s = 100
        try:
            assert ag.solve(logistic(), tol=1e-4)(0.5) == pytest.approx(truth(6), abs=1e-4)
        finally:
            done.set()
        with pytest.raises(ag.ConvergenceError, match="before the first step"):
            limited.result()
    assert len(calls) == 1


def test_a_checkpoint_goes_on_where_the_time_ran_out(expire_in, tmp_path):
    whole = ag.solve(logistic(), tol=1e-5)
    expire_in(1, 1.0)
    with pytest.raises(ag.ConvergenceError):
        ag.solve(logistic(), tol=1e-5, time_limit=10, checkpoint=tmp_path / "c")
    resumed = ag.solve(logistic(), tol=1e-5, time_limit=np.inf, checkpoint=tmp_path / "c")
    assert np.array_equal(resumed.values, whole.values)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "1", True])
def test_a_wrong_limit_is_refused(limit):
    with pytest.raises(ag.InputError, match="`time_limit`"):
        ag.solve(logistic(), time_limit=limit)


def test_the_bar_shows_before_the_problem_is_sampled_and_names_each_run(capsys):
    shown = []
    problem = logistic(lambda x: shown.append(capsys.readouterr().err) or 0.1 + 0 * x)
    shown.clear()
    ag.solve(problem, tol=1e-4, progress=True)
    assert "probing" in shown[0]
    assert "run 2 (Fourier)" in "".join(shown) + capsys.readouterr().err


def test_the_bar_needs_no_error_stream(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert ag.solve(logistic(), tol=1e-4, progress=True)(0.5) == pytest.approx(truth(6), abs=1e-4)
