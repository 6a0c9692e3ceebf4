"""The survey of a problem: made once, and without blocking other solves."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.stepping.request import Request
from adaptgrid.survey.survey import Survey


def test_two_problems_are_surveyed_side_by_side():
    both_inside = threading.Barrier(2, timeout=10)

    def request():
        waits = []

        def initial(x):
            if waits:
                waits.pop().wait()
            return np.cos(x)

        model = Model(ag.Problem(None, initial, (0, 1), 1.0, diffusion=1.0))
        waits.append(both_inside)
        return Request(model, np.array([1.0]), 1e-3, "max")

    requests = [request(), request()]
    with ThreadPoolExecutor(2) as pool:
        surveys = list(pool.map(lambda request: request.survey, requests))
    assert [request.survey for request in requests] == surveys


def test_a_method_that_hands_over_leaves_its_survey_to_the_next(monkeypatch):
    made, make = [], Survey.__init__
    monkeypatch.setattr(Survey, "__init__", lambda *given: made.append(make(*given)))

    def source(t, x, u):
        return 1.0 * (x > 0.3)

    solution = ag.solve(
        ag.Problem(ag.kernels.gaussian(0.1, 1), np.cos, (0, 1), 0.1, source), tol=1e-3
    )
    assert solution.settings["method"] == "elements"
    assert len(made) == 1


def test_a_brief_source_far_upwind_is_an_event():
    def source(t, x, u):
        return (0.31 < t < 0.32) * np.exp(-4 * (x - 14) ** 2)

    model = Model(ag.Problem(None, np.cos, (0, 1), 1.0, source, drift=20.0))
    survey = Survey(model, np.array([1.0]))
    events = survey.events(survey.reach.region(1e-6, stops=False), 1e-5)
    assert events.times == pytest.approx([0, 0.31, 0.32, 1])
