"""The survey of a problem: made once, and without blocking other solves."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.stepping.request import Request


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
