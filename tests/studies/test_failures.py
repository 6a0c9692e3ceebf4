"""One failed run does not lose the others, wherever it runs."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import references

import adaptgrid as ag

CONTEXT = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def growing():
    """u' = 10 u, for which a step of the trapezoidal rule must be shorter than 1/5."""
    bump = references.bump()
    return replace(
        bump,
        forcing=lambda t, x, u: 10 * u,
        exact=lambda t, x: np.exp(10 * t) * bump.exact(t, x),
    )


def pool_of(kind):
    return ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, CONTEXT)


def test_a_failed_run_is_marked_and_the_others_stand():
    study = ag.tune(growing(), 1e-2, steps=[1, 8, 16])
    failed, *others = study.runs
    assert failed.failure.startswith("ConvergenceError: ")
    assert np.isnan(failed.error)
    assert all(run.error > 0 and not run.failure for run in others)
    assert study.recommended is others[-1]
    assert "failed [1]" in str(study)
    assert "[1] Failed: ConvergenceError" in str(study)


def test_the_error_is_raised_if_every_run_fails():
    with pytest.raises(ag.ConvergenceError):
        ag.tune(growing(), [1e-1, 1e-2], steps=1)
    with pytest.raises(ag.InputError, match="`exact`"):
        ag.tune(replace(references.bump(), exact=lambda t, x: np.nan * x), 1e-2)


def test_the_limit_is_not_guessed_if_the_run_to_tell_it_fails():
    study = ag.tune(growing(), 1e-2, steps=[1, 4])
    assert study.limit == ""
    assert "is not known" in " ".join(str(study).split())


def test_the_finest_run_stands_in_if_the_finer_one_fails():
    class Refusing(ThreadPoolExecutor):
        def submit(self, task):
            first, self.begun = not hasattr(self, "begun"), True
            return super().submit((lambda: 1 / 0) if first else task)  # The longest run is first.

    with Refusing(1) as pool:
        study = ag.tune(replace(references.bump(), exact=None), [1e-2, 1e-3], executor=pool)
    assert "a finer run failed (ZeroDivisionError" in study.reference
    assert study.runs[0].error > 0
    assert np.isnan(study.runs[1].error)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_a_pool_gives_the_serial_study_with_its_failures_and_warnings(kind):
    sweep = partial(
        ag.tune, growing(), [1.0, 1e-6], steps=[1, 32], grid=partial(ag.Adaptive, max_points=60)
    )
    serial = sweep().runs
    assert [(bool(r.failure), bool(r.warning)) for r in serial][1:] == [(1, 0), (0, 0), (0, 1)]
    with pool_of(kind) as pool:
        for run, alone in zip(sweep(executor=pool).runs, serial, strict=True):
            assert (run.failure, run.warning) == (alone.failure, alone.warning)
            assert run.error == pytest.approx(alone.error, abs=1e-12, nan_ok=True)


def test_a_run_that_kills_its_process_takes_no_other_with_it():
    problem, home = references.nonlinear(references.bump()), os.getpid()

    def forcing(t, x, u):
        if t == problem.t_end / 3 and os.getpid() != home:
            os._exit(1)
        return problem.forcing(t, x, u)

    with pool_of("processes") as pool:
        study = ag.tune(replace(problem, forcing=forcing), 1e-2, steps=[1, 2, 3], executor=pool)
    assert [run.failure.partition(":")[0] for run in study.runs] == ["", "", "BrokenProcessPool"]


def test_a_problem_that_cannot_travel_is_explained():
    lock = threading.Lock()
    problem = replace(references.bump(), initial=lambda x: x * lock.locked())
    with pool_of("processes") as pool, pytest.raises(ag.InputError, match="open files, locks"):
        ag.tune(problem, 1e-2, executor=pool)


def test_without_cloudpickle_the_examples_travel_and_lambdas_are_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pool_of("processes") as pool:
        assert ag.tune(ag.examples.symmetric(), 1e-2, steps=4, executor=pool).runs[0].error < 0.1
        with pytest.raises(ag.InputError, match="Install cloudpickle"):
            ag.tune(references.bump(), 1e-2, executor=pool)


def test_an_executor_that_was_shut_down_is_named():
    with pool_of("threads") as pool:
        pass
    with pytest.raises(ag.InputError, match="`executor` has been shut down"):
        ag.tune(references.bump(), 1e-2, executor=pool)
