"""An earlier run that disagrees with two later ones needs an explanation."""

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.survey.paths import PathBound


def test_two_runs_that_share_too_thin_a_margin_do_not_overrule_an_earlier_one(monkeypatch):
    calls, distances = [], PathBound._distances

    def thin_after_the_first_run(self, chances):
        calls.append(None)
        return np.full((1, 2, len(chances)), 0.1) if calls[1:] else distances(self, chances)

    monkeypatch.setattr(PathBound, "_distances", thin_after_the_first_run)
    problem = ag.Problem(None, lambda x: 1.0 + (x > 1.5), (0, 1), 1, diffusion=0.02)
    monkeypatch.setattr("adaptgrid.survey.reach._WIDENINGS", 0)
    solution = ag.solve(problem, tol=1e-6, method="elements")
    assert solution(1.0) == pytest.approx(1 + 0.006209665, abs=1e-6)
