"""The table, the CSV and the picture all show the numbers of the runs."""

import csv
import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
import references
from matplotlib.figure import Figure

import adaptgrid as ag


@pytest.fixture(scope="module")
def study():
    return ag.tune(references.bump(), [1e-2, 1e-3, 1e-4], orders=[1, 3], target=1e-4)


def test_the_table(study):
    header, *rows = str(study).partition("\n\n")[0].splitlines()
    assert " ".join(header.split()) == "tol order steps points seconds error rate limit"
    for row, run in zip(rows, study.runs, strict=True):
        tol, order, _, points, _, error, *rest = row.split()
        assert (float(tol), int(order), int(points)) == (run.tol, run.order, run.points)
        assert float(error) == pytest.approx(run.error, rel=0.01)
        assert ("*" in rest) == (run is study.recommended)


def test_the_csv_keeps_every_digit(study, tmp_path):
    study.to_csv(tmp_path / "study.csv")
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text("utf-8").splitlines()))
    assert [float(row["error"]) for row in rows] == [run.error for run in study.runs]
    assert [row["recommended"] == "1" for row in rows] == [
        run is study.recommended for run in study.runs
    ]
    assert (rows[0]["rate"], rows[0]["reference"]) == ("", "the exact solution")


def test_the_picture_has_a_curve_for_each_order(study):
    ax = Figure().subplots()
    assert study.plot(ax) is ax
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    for order in (1, 3):
        assert lines[f"order {order}"] == [
            [r.points, r.error] for r in study.runs if r.order == order
        ]
    assert {"target 0.0001", f"recommended: threshold {study.recommended.tol:g}"} < set(lines)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_a_study_without_any_error_still_prints_and_draws():
    zero = replace(references.bump(), initial=lambda x: 0 * x, exact=lambda t, x: 0 * x)
    study = ag.tune(zero, [1e-2, 1e-3], target=1e-3)
    assert [run.error for run in study.runs] == [0, 0]
    assert np.isnan(study.runs[1].rate)
    assert "meets the target" in str(study)
    study.plot(Figure().subplots()).figure.savefig(io.BytesIO())


def test_a_study_pickles(study):
    assert str(pickle.loads(pickle.dumps(study))) == str(study)
