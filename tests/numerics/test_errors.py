import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import adaptgrid as ag
from adaptgrid.numerics.errors import logged_warnings, warn_inaccurate


def test_a_failure_keeps_its_details_on_the_way_from_a_worker():
    error = ag.ConvergenceError("it blows up", 0.5, (1.0, 2.0))
    error.solution = "so far"
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), vars(copy)) == (str(error), vars(error))


def test_a_warning_points_at_the_users_line():
    grid = ag.Adaptive(1e-9, max_points=20)
    with pytest.warns(ag.AccuracyWarning) as caught:
        ag.solve(ag.examples.discontinuous(), grid=grid, scheme=ag.Theta(1))
    assert {warning.filename for warning in caught} == {__file__}


def test_a_log_holds_each_warning_of_its_own_thread_once():
    log = []

    def warn():
        with logged_warnings(log), ThreadPoolExecutor(1) as pool:
            warn_inaccurate("twice")
            warn_inaccurate("twice")
            pool.submit(warn_inaccurate, "elsewhere").result()
        warn_inaccurate("later")

    with pytest.warns(ag.AccuracyWarning) as caught:
        warn()
    assert (log, len(caught)) == (["twice"], 4)
