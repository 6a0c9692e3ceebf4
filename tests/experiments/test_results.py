"""The paper's digits and rates, from the scripts that users run."""

import csv

import numpy as np
import pytest

import adaptgrid as ag
from experiments import (
    figure2,
    figure3,
    published,
    sharp_jump,
    table1,
    table2,
    table3,
    table4,
    table5,
    tolerance,
)
from experiments.support.norms import exact
from experiments.support.tables import fitted_rate, read_table


def printed(name):
    return {row.label: row for row in read_table(published.FOLDER / f"{name}.csv").rows}


def computed(script, folder, *flags):
    script.main(["--out", str(folder), *map(str, flags)])
    (path,) = folder.glob("*.csv")
    return {row.label: row for row in read_table(path).rows}


@pytest.fixture(scope="module")
def third(tmp_path_factory):
    return computed(table3, tmp_path_factory.mktemp("table3"))


def test_seven_rows_of_table_3_have_the_printed_digits(third):
    settings = [(theta, jumps, 0) for theta in (0, 1, 0.5) for jumps in (0, 1)] + [(0.5, 2, 1)]
    for label in ("θ = {}, M_y = {}, M_f = {}".format(*setting) for setting in settings):
        assert third[label].errors == pytest.approx(printed("table3")[label].errors, rel=0.005)


def test_one_row_of_table_3_is_a_tenth_of_the_printed_one(third):
    label = "θ = 1, M_y = 2, M_f = 1"
    tenths = np.array(printed("table3")[label].errors) / 10
    assert third[label].errors == pytest.approx(tenths, rel=0.01)


@pytest.mark.parametrize("script", [table1, table3])
@pytest.mark.parametrize(
    ("setting", "order"),
    [((0.5, 0, 0), 0), ((0, 1, 0), 1), ((1, 1, 0), 1), ((0.5, 1, 0), 1), ((0.5, 2, 1), 2)],
)
def test_rates_in_time(script, setting, order):
    steps = [16, 32, 64]
    errors = script.STUDY.errors(setting, steps)
    assert -fitted_rate(steps, errors) == pytest.approx(order, abs=0.05)


def test_rates_in_space(tmp_path):
    rows = computed(table2, tmp_path, "--cells", 8, 16, 32, "--steps", 256)
    assert [row.rate for row in rows.values()] == pytest.approx([2, 2, 3, 3], abs=0.15)


def test_rate_in_space_under_the_singular_kernel(tmp_path):
    rows = computed(table4, tmp_path, "--delta", 1, "--cells", 8, 16, 32, "--steps", 64)
    assert [row.rate for row in rows.values()] == pytest.approx([2, 2], abs=0.1)


def test_uniform_grids_have_rate_one_half_at_a_jump_and_none_in_the_max_norm(tmp_path):
    rows = computed(table5, tmp_path, "--steps", 32)
    assert [row.rate for row in rows.values()] == pytest.approx([0.5, 0, 0.5, 0], abs=0.02)
    label = "δ = 0.1, L²"
    assert rows[label].errors == pytest.approx(printed("table5")[label].errors, rel=0.005)


def test_adaptive_grids_have_rate_two_at_a_jump():
    problem = ag.examples.discontinuous(figure3.DELTA)
    runs = [figure3.adaptive(problem, level) for level in (7, 8, 9)]
    _, dx, _, _, points, l2, beside = zip(*runs, strict=True)
    assert fitted_rate(dx, l2) == pytest.approx(2, abs=0.1)
    assert fitted_rate(dx, beside) == pytest.approx(2, abs=0.1)
    # The nodes at the jump grow only like log(1/Δx), so this rate comes down to 2 from above.
    assert 1.9 < -fitted_rate(points, l2) < 2.35


def test_figure_2_needs_no_more_points_than_the_paper_for_its_error():
    problem = ag.examples.discontinuous()
    solution = figure2.solve(problem)
    assert solution.stats.steps == 512
    assert len(solution.points) <= 33
    # The error is that of straight lines between these points, by a rule of the test's own.
    x = (np.arange(2**20) + 0.5) / 2**20
    error = np.sqrt(
        np.mean((np.interp(x, solution.points, solution.values) - exact(problem, x)) ** 2)
    )
    assert error <= 9.745e-4
    assert solution.error() == pytest.approx(error, rel=1e-3)


def test_a_tolerance_removes_the_error_that_figure_2_leaves_at_the_jump(tmp_path):
    sharp_jump.main(["--out", str(tmp_path)])
    _, paper, sharp = np.loadtxt(tmp_path / "sharp_jump.csv", delimiter=",", skiprows=1).T
    assert paper.max() == pytest.approx(np.sin(0.5) / 4, rel=0.01)
    assert sharp.max() <= 1e-8


def test_every_trial_of_the_tolerance_figure_is_within_its_tolerance(tmp_path):
    tolerance.main(["--tols", "1e-5", "--out", str(tmp_path)])
    runs = list(csv.DictReader((tmp_path / "tolerance.csv").read_text("utf-8").splitlines()))
    assert len(runs) == 16
    assert [r for r in runs if not float(r["error"]) <= 1e-5 or r["warned"] != "False"] == []
