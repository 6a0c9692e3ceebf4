"""`tune` with any grid and scheme, and with a BSDE."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import adaptgrid as ag
from experiments.cases import bsdes


@pytest.mark.slow
def test_the_trapezoidal_scheme_has_order_two_in_y_z_and_gamma(tmp_path):
    study = ag.tune(bsdes.wave_with_jumps(), 1e-6, steps=[8, 16])
    run = study.runs[-1]
    assert [run.step_rate, run.z_step_rate, run.gamma_step_rate] == pytest.approx([2] * 3, abs=0.15)
    lines = study.to_latex(tmp_path / "table.tex").splitlines()
    assert (tmp_path / "table.tex").read_text().splitlines() == lines
    assert r"error in $\Gamma_0$ & order in steps" in lines[2]
    assert lines[5].endswith(
        rf"10^{{{int(np.floor(np.log10(run.gamma_error)))}}}$ & ${run.gamma_step_rate:.2f}$ \\"
    )
    assert {line.count("&") + 1 for line in (lines[2], lines[4])} == {lines[0].count("r") - 1}


def test_a_bsde_without_an_exact_solution_and_another_scheme():
    bsde, settings = bsdes.logistic().bsde, {"steps": [8, 16], "scheme": partial(ag.Theta, theta=1)}
    known, unknown = (
        ag.tune(own, 1e-6, **settings).runs[-1] for own in (bsde, replace(bsde, exact=None))
    )
    assert known.step_rate == pytest.approx(1, abs=0.15)
    assert (unknown.error, unknown.z_error) == pytest.approx((known.error, known.z_error), abs=1e-6)


def test_a_list_of_fixed_grids():
    problem = ag.Problem(ag.kernels.gaussian(0.1, 1.0), np.cos, (0, 1), 1.0)
    study = ag.tune(problem, grid=[ag.Uniform(count, 1) for count in (17, 33)], target=1e-9)
    assert study.runs[-1].rate == pytest.approx(2, abs=0.2)
    assert "take more nodes" in str(study)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "give `tols`"),
        ({"tols": 1e-3, "steps": 4, "scheme": ag.Theta(4)}, "from a number of steps"),
        ({"tols": 1e-3, "scheme": partial(ag.Theta, theta=1)}, "Give `steps`"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(settings, message):
    with pytest.raises(ag.InputError, match=message):
        ag.tune(bsdes.logistic().bsde, **settings)
