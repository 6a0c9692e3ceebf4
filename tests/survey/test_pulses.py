"""Brief changes in time: found by the scan, or stated as `events`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import adaptgrid as ag

X = np.linspace(0, 1, 11)
START, END = 0.375, 0.375 + 1 / 144


def inlet(t, x):
    return 1000.0 * (x < 30) * (START < t < END)


def breakthrough(t, x):
    """Ogata and Banks, for a speed of 1 and D = 0.3."""
    ages = t - np.array([START, END])
    behind, ahead = ((x + sign * ages) / np.sqrt(1.2 * ages) for sign in (-1, 1))
    return 500 * (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) @ [1, -1]


@pytest.mark.parametrize(
    ("exterior", "kept"),
    [
        (ag.VolumeConstraint(inlet), []),
        (ag.VolumeConstraint(inlet), [START, END]),
        (ag.Sides(ag.VolumeConstraint(inlet), ag.Robin(0, 1)), []),
        (ag.Sides(ag.Robin(1, 0, inlet), ag.Robin(0, 1)), []),
    ],
)
def test_a_pulse_at_an_inlet_arrives(exterior, kept):
    column = ag.Problem(None, np.zeros_like, (0, 60), 30, None, exterior, drift=-1, diffusion=0.3)
    solution = ag.solve(column, tol=1e-3, save_at=[*kept, 20])
    assert solution(21, 20) == pytest.approx(breakthrough(20, 21), abs=1e-3)


@pytest.mark.parametrize("method", ["Fourier", "elements"])
@pytest.mark.parametrize("start", [0.1234, 0.7071])
def test_a_diffusion_that_acts_for_one_part_in_10000_is_found(method, start):
    def diffusion(t, x):
        return 0.1 + 5e3 * (start < t < start + 1e-4)

    problem = ag.Problem(None, np.cos, (0, 1), 1, diffusion=diffusion)
    solution = ag.solve(problem, tol=1e-4, method=method)
    assert solution(X) == pytest.approx(np.exp(-0.6) * np.cos(X), abs=1e-4)


def test_a_smooth_burst_of_drift_carries_data_from_far_upstream():
    def drift(t, x):
        return 2e4 * np.exp(-np.pi * ((t - 0.43) / 5e-4) ** 2)

    problem = ag.Problem(None, lambda x: np.exp(-((x - 10) ** 2)), (0, 1), 1, drift=drift)
    assert ag.solve(problem, tol=1e-4)(X) == pytest.approx(np.exp(-X * X), abs=1e-4)


@pytest.mark.parametrize("when", [0.45, 1.1])
def test_a_brief_source_counts_from_several_widths_away(when):
    def source(t, x, u):
        return 100 * np.exp(-(((t - when) / 0.003) ** 2) - (x - 6.5) ** 2)

    spread = 1 + 4 * (2 - when)
    truth = 0.3 * np.sqrt(np.pi / spread) * np.exp(-((X - 6.5) ** 2) / spread)
    problem = ag.Problem(None, np.zeros_like, (-1, 1), 2, source, diffusion=1.0)
    assert ag.solve(problem, tol=1e-5)(X) == pytest.approx(truth, abs=1e-5)


DOSE = (0.3, 0.3 + 1e-7)
SIDES = [lambda t: DOSE[0] <= t <= DOSE[1], lambda t: DOSE[0] < t < DOSE[1]]


@pytest.mark.parametrize("method", ["Fourier", "elements", "sparse grid"])
@pytest.mark.parametrize("during", SIDES)
def test_a_dose_between_two_events_counts_however_short(method, during):
    kernel, decay = ag.kernels.gaussian(1.0, 1.0), np.expm1(-0.5)
    dosed = ag.Problem(
        kernel, np.cos, (0, 1), 1, lambda t, x, u: 1e7 * during(t) * np.cos(x), events=DOSE
    )
    truth = (np.exp(decay) + np.exp(0.7 * decay)) * np.cos(X)
    assert ag.solve(dosed, tol=1e-3, method=method)(X) == pytest.approx(truth, abs=1e-3)


def test_events_size_the_margins_too():
    problem = ag.Problem(
        None, np.cos, (0, 1), 1, drift=lambda t, x: 5e7 * SIDES[0](t), events=[*DOSE, 0, 1, 7]
    )
    assert ag.solve(problem, tol=1e-4)(X) == pytest.approx(np.cos(X + 5), abs=1e-4)


def test_a_steady_state_waits_for_the_last_event():
    def dose(t, x, u):
        return 100.0 * (5000 < t < 5000.01)

    closed = ag.Problem(None, np.zeros_like, (0, 1), np.inf, dose, ag.NoFlux(), diffusion=1.0)
    solution = ag.solve(replace(closed, events=[5000, 5000.01]), tol=1e-4)
    assert solution(X) == pytest.approx(1, abs=1e-4)


def test_a_checkpoint_with_other_events_is_refused(tmp_path):
    problem = ag.Problem(None, np.cos, (0, 1), 1, diffusion=lambda t, x: t, events=0.5)
    ag.solve(problem, tol=1e-3, checkpoint=tmp_path / "run")
    with pytest.raises(ag.InputError, match="events"):
        ag.solve(replace(problem, events=0.6), tol=1e-3, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("events", [[-1], [np.nan], "soon", lambda t, u: u, [lambda t, u: u], None])
def test_bad_events_are_refused(events):
    with pytest.raises(ag.InputError, match="events"):
        ag.Problem(None, np.cos, (0, 1), 1, events=events)
