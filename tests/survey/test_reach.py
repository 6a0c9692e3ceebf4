"""The margins around the domain, against the exact laws of simple processes."""

import numpy as np
import pytest
from scipy import special, stats

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.survey.reach import Reach, outer_box

CHANCE = 1e-8
DEVIATIONS = stats.norm.isf(CHANCE)


def covered(kernel=None, initial=None, domain=(0, 1), t_end=1.0, **terms):
    initial = initial or (lambda x: np.ones(len(x)))
    model = Model(ag.Problem(kernel, initial, domain, t_end, **terms))
    return outer_box(Reach(model).region(CHANCE, stops=model.stops)).squeeze()


def test_brownian_motion_with_drift():
    low, high = covered(drift=3.0, diffusion=0.5)
    assert 1 < (high - 4) / DEVIATIONS < 1.2
    assert 1 < (3 - low) / DEVIATIONS < 1.3


def test_drift_alone_needs_only_the_upwind_side():
    assert covered(drift=-2.0) == pytest.approx([-2, 1])


def test_the_fastest_component_counts():
    both = covered(
        initial=lambda x: np.ones((len(x), 2)), diffusion=ag.PerComponent(None, 0.5), drift=3.0
    )
    assert both == pytest.approx(covered(drift=3.0, diffusion=0.5))


def test_a_price_stays_positive():
    low, high = covered(domain=(80, 120), diffusion=lambda t, x: 0.02 * x**2)
    assert 0 < low < 80 * np.exp(-0.2 * DEVIATIONS)
    assert 1 < high / (120 * np.exp(0.2 * DEVIATIONS)) < 1.5


def test_jumps_in_proportion_to_the_price():
    kernel = ag.kernels.gaussian(sigma=0.3, rate=2.0)
    low, high = covered(kernel, domain=(1, 2), jump_size=lambda t, x, e: x * np.expm1(e))
    tail = sum(stats.poisson.pmf(n, 2) * stats.norm.sf(np.log([1 / low, high / 2]), 0, 0.3 * n**0.5)
               for n in range(1, 30))  # fmt: skip
    assert (tail < CHANCE).all()
    assert high < 1e6


def test_a_square_root_process_ends_at_zero():
    low, _ = covered(domain=(0.01, 0.2), diffusion=lambda t, x: x / 2, drift=lambda t, x: 0.1 - x)
    assert 0 <= low < 1e-6


def test_a_drift_into_negative_diffusion_is_refused():
    with pytest.raises(ag.InputError, match="negative eigenvalue"):
        covered(domain=(0.01, 0.2), diffusion=lambda t, x: x / 2, drift=-1.0)


def test_a_rotation_stays_in_its_circle():
    box = covered(domain=[(-1, 1)] * 2, t_end=7.0, drift=lambda t, x: x[:, ::-1] * [-1, 1])
    assert np.abs(box) == pytest.approx(np.full((2, 2), 2**0.5), rel=1e-2)


def test_growing_data_widen_the_margin():
    _, high = covered(initial=np.exp, diffusion=2.0)
    assert stats.norm.sf(high - 1, 4, 2) * np.exp(2) < CHANCE


def test_the_forcing_carries_information():
    burgers = covered(forcing=lambda t, x, u, p: -4 * u * p, inputs=[ag.Gradient()])
    assert burgers[0] <= -4
    ahead = ag.Convolution(lambda e: -np.ones_like(e), support=(-1, 0))
    low, high = covered(forcing=lambda t, x, u, w: w, inputs=[ahead])
    assert low == pytest.approx(0, abs=1e-9)
    assert high > 5


def test_walls():
    assert covered(diffusion=1.0, exterior=ag.NoFlux()).tolist() == [0, 1]
    low, high = covered(diffusion=1.0, exterior=ag.VolumeConstraint(0.0))
    assert -1e-3 < low < 0
    assert 1 < high < 1.001


def test_a_tempered_kernel_is_covered_by_its_exponential_tail():
    low, high = covered(ag.kernels.cgmy(1.0, 4.0, 8.0, 0.5))
    assert 2 < -low < 8
    assert 1 < high - 1 < -low


@pytest.mark.parametrize("dim", [1, 2])
def test_the_compensator_is_minus_the_mean_jump(dim):
    kernel = ag.kernels.gaussian(sigma=0.3, rate=2.0, mean=0.1, dim=dim).compensated()
    x = np.linspace(1, 2, 3 * dim).reshape(3, dim)
    for size, mean in [(None, 0.1 + 0 * x), (lambda t, x, e: x * np.exp(e), x * np.exp(0.145))]:
        problem = ag.Problem(kernel, lambda x: np.ones(len(x)), [(1, 2)] * dim, 1.0, jump_size=size)
        _, drift = Model(problem).terms
        assert drift(0.0, x) == pytest.approx(-2 * mean, abs=1e-11)


def burst(t, start=2.13):
    """Of unit integral, and 1 % of a run to t = 6."""
    return (start < t < start + 0.06) / 0.06


@pytest.mark.parametrize(
    ("diffusion", "integral"),
    [
        (lambda t, x: np.sin(np.pi * t) ** 2, 3.0),
        (lambda t, x: burst(t), 1.0),
        (lambda t, x: burst(t) + 0 * x, 1.0),
    ],
)
def test_a_diffusion_counts_by_its_integral_over_time(diffusion, integral):
    _, high = covered(t_end=6.0, diffusion=diffusion)
    assert 1 < (high - 1) / (DEVIATIONS * np.sqrt(2 * integral)) < 1.5


def test_an_inward_drift_does_not_hold_back_a_burst_of_diffusion():
    _, high = covered(t_end=6.0, drift=-3.0, diffusion=lambda t, x: burst(t))
    assert high - 1 > DEVIATIONS * np.sqrt(2) - 3 * 0.06


@pytest.mark.parametrize(
    ("drift", "t_end", "ends"),
    [
        (lambda t, x: np.sin(np.pi * t) ** 2, 6.0, [0, 4]),
        (lambda t, x: x * burst(t), 6.0, [0, np.e]),
        # The paths that get farthest leave when the drift turns, and not at the end.
        (lambda t, x: 2 * np.pi * np.cos(2 * np.pi * t), 20.1, [-2, 3]),
        # The second burst acts only where the first has taken the paths.
        (lambda t, x: 5 * burst(t, 5) + 20 * burst(t, 1) * (x > 4), 6.0, [0, 26]),
        # A narrow wave carries a path all the way, and passes each place in a moment.
        (lambda t, x: 2.0 * (abs(x - 13 + 2 * t) < 0.05), 6.0, [0, 13]),
    ],
)
def test_a_drift_is_followed_through_time(drift, t_end, ends):
    spare = (covered(t_end=t_end, drift=drift) - ends) * [-1, 1]
    assert (spare >= -1e-12).all()
    assert (spare < 0.03 * np.ptp(ends)).all()


def test_a_drift_too_stiff_to_follow_is_still_covered():
    low, high = covered(t_end=6.0, drift=lambda t, x: 1e4 * (3 * np.sin(t) - x))
    assert low < -2.99
    assert high > 2.99


def test_a_seasonal_square_root_process_stays_positive_and_near_its_mean():
    low, high = covered(
        domain=(0.01, 0.2),
        t_end=6.0,
        drift=lambda t, x: (3 + np.sin(t)) * (0.1 - x),
        diffusion=lambda t, x: x / 2,
    )
    assert low >= 0
    assert stats.gamma.isf(CHANCE, 0.6, scale=1 / 6) < high < 10


def seasonal(t):
    return np.sin(np.pi * t) ** 2


def patch(centre, radius):
    return lambda x: 1.0 * (abs(x - centre) < radius)


def wave(t_end=6.0, kernel=None, **terms):
    return ag.Problem(kernel, np.cos, (0, 1), t_end, **terms)


# ∫ (E cos β − 1) dt over the run, for β = sin(πt) e and two jumps of deviation ½ per unit of time.
DECAY = 12 * (special.ive(0, 1 / 16) - 1)

FAR_DATA = {
    "constant drift": (wave(1.0, drift=lambda t, x: 1.0), np.cos(1.5)),
    "seasonal diffusion": (wave(diffusion=lambda t, x: seasonal(t)), np.cos(0.5) * np.exp(-3)),
    "seasonal jumps": (
        wave(kernel=ag.kernels.gaussian(0.5, 2), jump_size=lambda t, x, e: np.sin(np.pi * t) * e),
        np.cos(0.5) * np.exp(DECAY),
    ),
    "brief drift": (wave(drift=lambda t, x: 5 * burst(t)), np.cos(5.5)),
    "seasonal gradient": (
        wave(forcing=lambda t, x, u, p: seasonal(t) * p, inputs=[ag.Gradient()], diffusion=0.01),
        np.cos(3.5) * np.exp(-0.06),
    ),
    "front": (
        ag.Problem(None, lambda x: np.tanh(x - 3), (0, 1), 6, drift=lambda t, x: seasonal(t)),
        np.tanh(0.5),
    ),
    "patch under a heavy tail": (
        ag.Problem(0.05 * ag.kernels.fractional(0.5), patch(3.5, 0.1), (0, 1), 1, drift=3),
        2 * np.arctan(2) / np.pi,
    ),
    "narrow patch": (ag.Problem(None, patch(20.5, 0.005), (0, 1), 1, drift=20), 1.0),
    "narrow peak": (
        ag.Problem(None, lambda x: np.exp(-(((x - 20.5) / 0.002) ** 2)), (0, 1), 1, drift=20),
        1.0,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if "peak" in n else ()) for n in FAR_DATA]
)
def test_data_arrive_from_wherever_paths_come_from(name):
    problem, exact = FAR_DATA[name]
    assert ag.solve(problem, tol=1e-4)(0.5) == pytest.approx(exact, abs=1e-4)


def test_the_probes_along_a_drift_do_not_cut_off_the_tail_of_a_peak():
    def peak(x):
        return np.exp(-((x - [6.5, 3.5]) ** 2).sum(axis=1) / 0.004)

    problem = ag.Problem(None, peak, [(0, 1)] * 2, 1, drift=[6, 3], diffusion=0.004)
    solution = ag.solve(problem, tol=1e-3)
    assert solution.settings["method"] == "Fourier"
    assert solution([[0.5, 0.5]]) == pytest.approx(0.2, abs=1e-3)


def test_sampled_paths_widen_a_margin_that_the_bounds_leave_too_thin():
    """A drift takes paths to 4, where they diffuse. Beyond 4.3 a second drift takes them 30 on."""

    def drift(t, x):
        return 9.0 * (t > 2 / 3) + 90.0 * (t < 1 / 3) * np.clip(10 * (x - 4.3), 0, 1)

    def diffusion(t, x):
        return 1.5 * (1 / 3 < t < 2 / 3) * (x > 2)

    assert covered(drift=drift, diffusion=diffusion)[1] > 35


def test_a_jump_on_a_far_attractor_is_not_taken_to_be_smoothed_away():
    """Paths settle around 20, so half of them end above it, however long they diffuse."""
    problem = ag.Problem(
        None, lambda x: x > 20, (0, 1), 144, drift=lambda t, x: 20 - x, diffusion=0.5
    )
    solution = ag.solve(problem, tol=1e-2)
    assert solution(0.5) == pytest.approx(0.5, abs=1e-3)
