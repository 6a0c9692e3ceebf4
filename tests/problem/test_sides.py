"""A condition of its own on each side: closed forms, and solutions that a source keeps exact."""

from dataclasses import replace

import numpy as np
import pytest

import adaptgrid as ag
from experiments.cases.sides import Wave, column, down_and_out_call, pulse_in_a_column

slow = pytest.mark.slow
OUTFLOW = ag.Robin(0, 1)


def error(problem, **settings):
    """Return the largest error on a line, and the mean one in more dimensions."""
    box = np.reshape(problem.domain, (-1, 2))
    x = np.random.default_rng(0).uniform(*box.T, (500, len(box))).squeeze()
    x = np.append(x, box) if len(box) == 1 else x
    u = ag.solve(replace(problem, exact=None), **settings)(x)
    return (np.max if len(box) == 1 else np.mean)(np.abs(u - problem.exact(problem.t_end, x)))


def rod(exterior, exact, t_end=1.0, **terms):
    return ag.Problem(None, np.zeros_like, (0, 1), t_end, None, exterior, exact, **terms)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_column_with_an_inlet(tol):
    sides = ag.Sides(ag.Robin(1, 0.05, 1), ag.WholeSpace())
    problem = rod(sides, lambda t, x: column(1, 0.05, t, x), 0.7, drift=-1, diffusion=0.05)
    assert error(problem, tol=tol) < tol


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_down_and_out_call_on_the_half_line(tol):
    assert error(down_and_out_call(0.8, 0.3, 0.05, 1.0), tol=tol) < tol


def test_a_brief_pulse_at_the_inlet_is_found():
    assert error(pulse_in_a_column(1, 0.05, 0.3, 0.301, 0.7), tol=1e-5) < 1e-5


def test_a_pure_drift_carries_the_inlet_in_and_leaves_by_the_other_side():
    sides = ag.Sides(ag.Robin(2, 0, lambda t, x: 2 * np.cos(5 * t)), ag.Robin(1, 0, 7))
    problem = rod(sides, lambda t, x: (x < t) * np.cos(5 * (t - x)), 0.7, drift=-1)
    assert error(problem, tol=1e-7) < 1e-7


@pytest.mark.parametrize("settings", [{"tol": 1e-8}, {"grid": ag.Uniform(9)}])
def test_a_steady_state(settings):
    sides = ag.Sides(ag.VolumeConstraint(1.0), ag.Robin(-2, -1, -5))
    assert error(rod(sides, lambda t, x: 1 + x, np.inf, diffusion=0.3), **settings) < 1e-8


@slow
def test_a_coefficient_that_changes_its_sign_in_time():
    low = ag.Robin(lambda t, x: t - 0.5, 1, lambda t, x: (t - 0.5) * np.exp(-t))
    high = ag.Robin(1, 1e-5, lambda t, x: np.exp(-t) * (np.cos(x) - 1e-5 * np.sin(x)))
    problem = rod(ag.Sides(low, high), lambda t, x: np.exp(-t) * np.cos(x), diffusion=1)
    assert error(replace(problem, initial=np.cos), tol=1e-8) < 1e-8


def test_each_component_has_its_own_condition_and_one_that_rests_has_none():
    problem = ag.Problem(
        None,
        lambda x: np.zeros((len(x), 3)),
        (0, 1),
        0.5,
        exterior=ag.Sides(ag.Robin(1, [0.05, 0.2, 1], [1, 3, 5]), ag.WholeSpace()),
        exact=lambda t, x: np.column_stack(
            [column(1, 0.05, t, x), 3 * column(1, 0.2, t, x), 0 * x]
        ),
        drift=ag.PerComponent(-1, -1, None),
        diffusion=ag.PerComponent(0.05, 0.2, None),
    )
    assert error(problem, tol=1e-6) < 1e-6


def test_a_plane_with_an_inlet_an_outflow_and_two_closed_sides():
    sides = ag.Sides(ag.Robin(1, 0.05, 1), OUTFLOW, ag.NoFlux(), ag.NoFlux())
    problem = ag.Problem(
        None,
        lambda x: np.zeros(len(x)),
        [(0, 2), (0, 1)],
        0.5,
        exterior=sides,
        exact=lambda t, x: column(1, 0.05, t, x[:, 0]),
        drift=[-1, 0],
        diffusion=0.05,
    )
    assert error(problem, tol=1e-4) < 1e-4


@pytest.mark.parametrize(
    ("wave", "tol"),
    [
        pytest.param(Wave("NW", speed=0, dispersion=0), 1e-7, marks=slow),
        *(pytest.param(Wave(sides), 1e-7, marks=slow) for sides in ("RW", "VN", "DR")),
        pytest.param(Wave("RD", dispersion=0), 1e-6, marks=slow),
        *(pytest.param(Wave(sides), 1e-4, marks=slow) for sides in ("RRNN", "VWPP", "DRWV")),
        pytest.param(Wave("DRRV", correlation=0.7), 1e-5, marks=slow),
        pytest.param(Wave("NWVN", speed=0, dispersion=0), 1e-4, marks=slow),
    ],
    ids=lambda value: getattr(value, "sides", None),
)
def test_jumps_and_varying_coefficients_at_each_kind_of_side(wave, tol):
    assert error(wave.problem(), tol=tol) < tol


@slow
@pytest.mark.parametrize("sides", ["RWPP", "NVRW"])
def test_a_radial_kernel_at_each_kind_of_side(sides):
    variance = Wave.deviation**2
    kernel = ag.Kernel.radial(
        lambda r: np.exp(-(r**2) / 2 / variance) / np.pi / variance, np.inf, dim=2
    )
    assert error(replace(Wave(sides, mean=0.0).problem(), kernel=kernel), tol=1e-4) < 1e-4


def test_an_infinite_rate_on_the_half_line():
    """x^s is harmonic there for the fractional Laplacian of order s."""
    sides = ag.Sides(ag.VolumeConstraint(0.0), ag.WholeSpace())
    problem = ag.Problem(ag.kernels.fractional(0.75), lambda x: x**0.75, (0, 1), 0.1, None, sides)
    x = np.linspace(0.01, 1, 100)
    assert np.abs(ag.solve(problem, tol=1e-3)(x) - x**0.75).max() < 1e-3


@pytest.mark.parametrize("sides", ["DN", "VR"])
def test_the_scheme_keeps_its_order_on_a_given_grid(sides):
    problem, grid = Wave(sides).problem(), ag.Uniform(65, order=3)
    coarse, fine = (error(problem, grid=grid, scheme=ag.Theta(steps)) for steps in (4, 8))
    assert fine < min(coarse / 3.5, 1e-3)


@slow
@pytest.mark.parametrize("scheme", [ag.Theta(16), ag.Multistep(16, 2), None])
@pytest.mark.parametrize("sides", ["VW", "WV", "RN"])
def test_an_adaptive_grid(sides, scheme):
    assert error(Wave(sides).problem(), grid=ag.Adaptive(1e-5, order=3), scheme=scheme) < 1e-3


@pytest.mark.parametrize(
    "side", [ag.WholeSpace(), ag.Periodic(), ag.NoFlux(), ag.VolumeConstraint(0.5)], ids=repr
)
def test_equal_sides_are_the_plain_exterior(side):
    plain = ag.Problem(ag.kernels.gaussian(0.1, 1), np.cos, (0, 1), 0.5, exterior=side)
    one, other = (
        ag.solve(problem, grid=ag.Uniform(17), scheme=ag.Theta(2))
        for problem in (plain, replace(plain, exterior=ag.Sides(side, side)))
    )
    assert other.settings["method"] == "sparse grid"
    assert np.array_equal(one.values, other.values)


def test_different_values_on_each_side_suit_the_sparse_grid():
    sides = ag.Sides(ag.VolumeConstraint(1.0), ag.VolumeConstraint(lambda t, x: 1 + x))
    problem = replace(rod(sides, lambda t, x: 1 + x, diffusion=1), initial=lambda x: 1 + x)
    assert error(problem, tol=1e-3, method="sparse grid") < 1e-3


def test_a_checkpoint_of_another_inlet_is_refused(tmp_path):
    def solve(g):
        problem = rod(ag.Sides(ag.Robin(1, 1, g), OUTFLOW), None, diffusion=1)
        return ag.solve(problem, tol=1e-3, checkpoint=tmp_path / "run.npz")

    assert np.array_equal(solve(1.0).values, solve(1.0).values)
    with pytest.raises(ag.InputError, match="another exterior"):
        solve(2.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ag.Robin(0, 0), "both 0"),
        (lambda: ag.Robin(1, np.nan), "`b` of Robin"),
        (lambda: ag.Sides(OUTFLOW), "two conditions per axis"),
        (lambda: ag.Sides(OUTFLOW, ag.Periodic()), "only one side"),
        (lambda: ag.Sides(OUTFLOW, ag.KnownSolution(0)), "each argument of Sides"),
        (lambda: ag.Sides(OUTFLOW, ag.NoFlux(lambda x: x > 0)), "no `region`"),
        (lambda: rod(ag.Sides(*[OUTFLOW] * 4), None), "has 2 sides"),
        (lambda: ag.solve(rod(ag.Robin(1, 1), None)), "there is neither"),
        (lambda: ag.solve(rod(ag.Robin([1, 2], 1), None, diffusion=1)), "2 values at a point"),
        (lambda: ag.solve(rod(ag.Robin(lambda t, x: x, 0), None, diffusion=1)), "both 0 at t"),
        (lambda: ag.solve(rod(OUTFLOW, None, diffusion=1), method="Fourier"), "takes no Robin"),
    ],
)
def test_what_is_wrong_is_named(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()
