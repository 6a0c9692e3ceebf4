"""A steady state is returned only once nothing can still arrive, and every part has settled."""

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.problem.model import Model
from adaptgrid.solver.steady.arrivals import FarFeatures

JUMPS = ag.kernels.gaussian(0.1, 1.0)


def steady(initial, forcing=None, kernel=None, domain=(0, 1), **terms):
    return ag.Problem(kernel, initial, domain, np.inf, forcing, **terms)


def zero(x):
    return 0 * x


def pair(first, second):
    return lambda x: np.column_stack([first + 0 * x, second + 0 * x])


def logistic(t, x, u):
    return u * (1 - u)


def bistable(t, x, u):
    return u * (1 - u) * (u - 0.2)


def follower(t, x, u):
    return np.column_stack([u[:, 1] - u[:, 0], 1e-5 * u[:, 1] * (1 - u[:, 1])])


CLOSED = {"exterior": ag.NoFlux(), "diffusion": 1.0}

#: The arguments of `steady`, and the limit at the middle of the domain.
CASES = {
    "carried step": (steady(lambda x: x > 3, drift=1.0), 1),
    "carried from afar": (steady(lambda x: x < -2000, drift=-1.0, diffusion=0.01), 1),
    "carried away": (steady(lambda x: x > 30, drift=-1.0), 0),
    "wide ramp": (steady(lambda x: np.tanh(x / 1e6), drift=1.0), 1),
    "two steps": (steady(lambda x: 1.0 * (x > 3) + 2.0 * (x > 90), drift=1.0), 3),
    "far source": (steady(zero, lambda t, x, u: 1.0 * (abs(x - 40) < 0.5), drift=2.0), 0.5),
    "damped far source": (
        steady(zero, lambda t, x, u: 1.0 * (x > 20.5) - u, drift=10.0),
        np.exp(-2),
    ),
    "slow upstream": (
        steady(zero, lambda t, x, u: 1e-5 * (1 - u) * (x > 10), drift=1.0),
        1,
    ),
    "front": (steady(lambda x: x < -3, logistic, JUMPS), 1),
    "bistable front": (steady(lambda x: x > 12, bistable, diffusion=0.1), 1),
    "heavy tails": (steady(lambda x: x > 300, kernel=ag.kernels.fractional(0.5)), 0.5),
    "two rates": (steady(pair(0, 0), lambda t, x, u: (1 - u) * [1, 1e-6]), [1, 1]),
    "two rates, closed": (
        steady(pair(0, 0), lambda t, x, u: (1 - u) * [1, 1e-8], **CLOSED),
        [1, 1],
    ),
    "two rates in space": (steady(zero, lambda t, x, u: (1 - u) * np.where(x < 0.3, 1, 1e-6)), 1),
    "two rates, mixed": (
        steady(pair(1, -1), lambda t, x, u: (u[:, ::-1] - u) + 1e-6 * (1 - u), diffusion=1.0),
        [1, 1],
    ),
    "slow mean": (
        steady(lambda x: np.cos(6 * x), lambda t, x, u: 1e-7 * (1 - u), diffusion=1.0),
        1,
    ),
    "slow and unstable": (steady(pair(1, 1e-9), follower), [1, 1]),
    "slow and unstable, closed": (steady(pair(1, 1e-9), follower, **CLOSED), [1, 1]),
    "faint and uniform": (steady(lambda x: 1e-9, logistic, diffusion=5.0), 1),
    "late forcing": (steady(zero, lambda t, x, u: 1 - np.exp(-t / 1e6) - u), 1),
    "late forcing, closed": (steady(zero, lambda t, x, u: 1 - np.exp(-t / 1e6) - u, **CLOSED), 1),
    "late pulse": (steady(zero, lambda t, x, u: 0.1 * (500 < t < 502), **CLOSED), 0.2),
    "faint tail": (steady(np.ones_like, lambda t, x, u: 1e-5 * np.exp(-t / 1e3), **CLOSED), 1.01),
    "late switch": (steady(zero, lambda t, x, u: bistable(t, x, u) + 0.1 * (900 < t < 910)), 1),
    "late drift": (steady(lambda x: x > 3, drift=lambda t, x: 1.0 * (t > 200) + 0 * x), 1),
    "late wall": (
        steady(
            zero,
            bistable,
            exterior=ag.VolumeConstraint(lambda t, x: 1.0 * (300 < t < 340) + 0 * x),
            diffusion=1.0,
            domain=(-20, 20),
        ),
        1,
    ),
    "far and late": (
        steady(
            zero,
            lambda t, x, u: bistable(t, x, u) + np.exp(-((x - 35) ** 2) - (t - 35) ** 2),
            diffusion=1.0,
        ),
        1,
    ),
    "beside an integral": (
        steady(
            lambda x: x > 5, lambda t, x, u, total: 0 * total, drift=1.0, inputs=[ag.Integral()]
        ),
        1,
    ),
    "plane": (steady(lambda x: x[:, 0] > 6, domain=[(0, 1)] * 2, drift=[1, 0], diffusion=0.1), 1),
}


#: Those that take over half a second.
SLOW = {"carried from afar", "far source", "damped far source", "bistable front"}
SLOW |= {"far and late"}
SLOW |= {"front", "late drift", "late wall", "plane", "heavy tails", "slow upstream"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in CASES]
)
def test_the_limit_is_the_true_one(name):
    problem, limit = CASES[name]
    middle = np.mean(np.reshape(problem.domain, (-1, 2)), axis=1)
    assert np.ravel(ag.solve(problem, tol=1e-3)(middle)) == pytest.approx(limit, abs=1e-3)


@pytest.mark.slow
def test_data_that_start_to_grow_far_upstream_leave_no_limit():
    with pytest.raises(ag.ConvergenceError):
        ag.solve(steady(lambda x: np.maximum(x - 50, 0), drift=1.0), tol=1e-3)


def test_a_far_feature_that_falls_between_the_samples_is_watched_if_it_is_named():
    problem = steady(zero, lambda t, x, u: abs(x - 5e3) < 1e-6, drift=1.0, features=[5e3])
    assert FarFeatures.of(Model(problem), [0.0], 1.0).box[0, 1] > 5e3
