"""The margins around the domain, against the exact laws of simple processes."""

import numpy as np
import pytest
from scipy import stats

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
