"""No problem of the record misses its `tol`, or takes much more work than it did at b2262e2."""

import json
from pathlib import Path

import pytest
from released.cases import CASES
from released.work import measure
from step_counter import Steps

RECORD = json.loads((Path(__file__).parent / "record.json").read_text())

#: The factor by which the work may grow, and so may the error on a given grid without `tol`.
GROWTH = 1.5

#: The cases that take longest. Each method keeps at least one in the quick tests.
SLOW = {
    "box-manufactured",
    "cut-flat-kernel",
    "sectors-steady-disc",
    "sparse-3d-ball",
    "sparse-4d-bump",
    "sparse-4d-gradient",
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in RECORD]
)
def test_error_and_work(monkeypatch, name):
    case, recorded = CASES[name](), RECORD[name]
    measured = measure(case, Steps(monkeypatch.setattr))
    assert measured["error"] <= case.settings.get("tol", GROWTH * recorded["error"])
    assert 0 < measured["work"] <= GROWTH * recorded["work"]


def test_every_case_is_recorded():
    assert CASES.keys() == RECORD.keys()
