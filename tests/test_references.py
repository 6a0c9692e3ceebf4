"""The references are right, and a solver that dropped the forcing would miss them."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import AT, PROBLEMS
from references import bump, nonlinear, step

import adaptgrid as ag
from experiments.cases.trials import TRIALS

X = np.append(np.linspace(0, 1, 101), [AT - 1e-9, AT + 1e-9])


@pytest.mark.parametrize(
    ("problem", "x", "bound"),
    [
        (step(), X, 1e-11),
        (step(mean=0.05, sigma=0.02, rate=9.0), X, 1e-11),
        (bump(dim=2), np.column_stack([X, X**2]), 1e-9),
    ],
    ids=["step", "drifting step", "bump in the plane"],
)
def test_the_independent_solves_reproduce_exact_growth(problem, x, bound):
    reference = nonlinear(problem, lambda u: u).exact
    for t in (0.123, problem.t_end):
        assert np.abs(reference(t, x) - np.exp(t) * problem.exact(t, x)).max() < bound


FORCED = {
    name: PROBLEMS[name]
    for name in ("root in the forcing", "logistic", "stiff", "switched on", "system")
} | {name: lambda name=name: TRIALS[name]().problem for name in TRIALS if "orcing" in name}


@pytest.mark.parametrize("name", FORCED)
def test_a_solve_without_the_forcing_misses_the_reference(name):
    problem = FORCED[name]()
    unforced = ag.solve(replace(problem, forcing=None), tol=1e-3)
    assert np.abs(unforced(X) - problem.exact(problem.t_end, X)).max() > 0.05
