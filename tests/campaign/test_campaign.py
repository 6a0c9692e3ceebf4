"""The campaign: a few problems of each family, many more as slow tests, and its own verdicts."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import adaptgrid as ag
from experiments.campaign.__main__ import FAILURES, main, problems
from experiments.campaign.case import Case
from experiments.campaign.families import SHARES
from experiments.campaign.trial import attempt, judge

WAVE = Case(
    ag.Problem(None, np.cos, (0, 1), 1, diffusion=1.0), lambda t, x: np.exp(-t) * np.cos(x), 1e-5
)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "seed"), list(islice(problems(list(SHARES), 1), 300)))
def test_no_problem_fails_in_silence(family, seed):
    outcome = attempt(family, seed)
    assert outcome.verdict not in FAILURES, str(outcome)


# Commit b2262e2 missed `tol` in silence on these: under a drift or a diffusion that depends on t,
# on data from upstream, and at steady states.
FOUND = {"travel": (6, 217), "seasons": (80,), "heavy_tails": (5, 9), "steady": (4,)}
QUICK = FOUND | dict.fromkeys(("flows", "scales", "reactions"), (1,))


@pytest.mark.parametrize(("family", "seed"), [(name, s) for name in QUICK for s in QUICK[name]])
def test_a_few_problems_are_right(family, seed):
    outcome = attempt(family, seed)
    assert outcome.verdict == "right", str(outcome)


@pytest.mark.slow
def test_a_diffusion_that_is_far_larger_outside_the_domain_still_acts_within_it():
    outcome = attempt("flows", 10026)
    assert outcome.verdict == "right", str(outcome)


def broken(x):
    raise KeyError


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "right"),
        ({"truth": lambda t, x: WAVE.truth(t, x) + 2e-5}, "silent miss"),
        ({"truth": lambda t, x: WAVE.truth(1, x), "times": (0.5,)}, "silent miss"),
        ({"truth": lambda t, x: np.nan * x}, "silent miss"),
        ({"tol": 1e-17}, "warning"),
        ({"tol": -1.0}, "our error"),
        ({"problem": replace(WAVE.problem, initial=broken)}, "foreign exception"),
    ],
)
def test_each_outcome_gets_its_verdict(change, verdict):
    assert judge(replace(WAVE, **change)).verdict == verdict


def test_a_solve_that_never_ends_is_stopped():
    def endless(x):
        while True:
            pass

    case = replace(WAVE, problem=replace(WAVE.problem, initial=endless))
    assert judge(case, limit=0.05).verdict == "slow"


def test_the_command_prints_the_counts(capsys):
    main(["--family", "laws", "--count", "2"])
    assert "| all | 2 | 2 | 0 | 0 | 0 | 0 | 0 |" in capsys.readouterr().out
