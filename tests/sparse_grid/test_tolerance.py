"""`method="sparse grid"` meets `tol` on a line and in the plane, against exact solutions."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import poisson

import adaptgrid as ag

KERNEL = ag.kernels.gaussian(0.1, 2.0, 0.03)
SQUARE = [(0, 1), (0, 1)]


def front(drift=0.0, diffusion=0.0, rate=0.0):
    """A step at 0.4 under `KERNEL`: a Poisson mixture of normal distribution functions."""

    def u(t, x):
        m = np.arange(20)
        deviations = np.sqrt(0.01 * m + 2 * diffusion * t) + 1e-100
        scores = (np.asarray(x)[:, None] + drift * t + 0.03 * m - 0.4) / deviations
        return np.exp(rate * t) * ndtr(scores) @ poisson.pmf(m, 2 * t)

    return u


def cold_walls(t, x):
    """u_t = 0.05 u_xx from 1, with 0 at both ends."""
    m = np.arange(1, 60, 2) * np.pi
    return np.sin(np.outer(x, m)) @ (4 / m * np.exp(-0.05 * m**2 * t)) if t else np.ones(len(x))


def decay(t, x, u):
    return -u


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


BOTH = {"drift": 0.3, "diffusion": 0.02}

#: The solution, the kernel, and the problem's further arguments.
LINE = {
    "jumps": (front(), KERNEL, {}),
    "given outside": (front(), KERNEL, {"exterior": ag.VolumeConstraint(front())}),
    "moving jump": (front(0.3, rate=-1), KERNEL, {"drift": 0.3, "forcing": decay}),
    "every term": (front(**BOTH, rate=-1), KERNEL, BOTH | {"forcing": decay}),
    "sampled diffusion": (front(**BOTH), KERNEL, BOTH | {"diffusion": lambda t, x: 0.02 + 0 * x}),
    "drift and walls": (
        front(**BOTH),
        KERNEL,
        BOTH | {"exterior": ag.VolumeConstraint(front(**BOTH))},
    ),
    "cold walls": (cold_walls, None, {"diffusion": 0.05, "exterior": ag.VolumeConstraint(0.0)}),
    "reflecting": (
        lambda t, x: np.exp(-0.1 * np.pi**2 * t) * np.cos(np.pi * x),
        None,
        {"diffusion": 0.1, "exterior": ag.NoFlux()},
    ),
    "periodic": (lambda t, x: (x + 0.3 * t) % 1, None, {"drift": 0.3, "exterior": ag.Periodic()}),
    "cusp": (lambda t, x: np.exp(-t) * np.abs(x - 0.3) ** 0.5, None, {"forcing": decay}),
}


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("jumps", 1e-6),
        ("given outside", 1e-5),
        ("moving jump", 1e-3),
        ("every term", 1e-3),
        ("reflecting", 1e-6),
        ("periodic", 1e-6),
        ("cusp", 1e-6),
        slow("every term", 1e-6),
        slow("cold walls", 1e-3),
        slow("sampled diffusion", 1e-3),
        slow("drift and walls", 1e-3),
    ],
)
def test_the_largest_error_on_a_line(name, tol):
    u, kernel, terms = LINE[name]
    problem = ag.Problem(kernel, lambda x: u(0.0, x), (0, 1), 0.5, **terms)
    solution = ag.solve(problem, tol=tol, method="sparse grid")
    beside = np.add.outer([0.25, 0.3, 0.4, 0.85], np.outer([-1, 1], 0.1 ** np.arange(2, 9)))
    x = np.append(np.random.default_rng(0).random(2000), beside)
    assert solution.settings["method"] == "sparse grid"
    assert np.abs(solution(x) - u(0.5, x)).max() <= tol
    assert len(solution.discontinuities) == (
        name in ("jumps", "given outside", "moving jump", "periodic")
    )


def test_the_jump_of_the_papers_third_example_is_located():
    solution = ag.solve(ag.examples.discontinuous(0.1), tol=1e-6, method="sparse grid")
    assert solution.discontinuities == pytest.approx([0.5], abs=1e-9)
    assert solution.error(norm="max") <= 1e-6


@pytest.mark.parametrize(
    ("initial", "tol", "norm"),
    [
        (lambda x: np.abs(x[:, 0] - 0.37), 1.4e-3, "max"),
        (lambda x: 1 + 1e-6 * np.sin(70 * x[:, 0]), 1e-8, "mean"),
    ],
    ids=["kink", "faint wave"],
)
def test_two_runs_on_the_same_nodes_prove_nothing_in_the_plane(initial, tol, norm):
    problem = ag.Problem(None, initial, SQUARE, 0.5, decay)
    solution = ag.solve(problem, tol=tol, method="sparse grid", norm=norm)
    x = np.random.default_rng(0).random((8000, 2))
    errors = np.abs(solution(x) - np.exp(-0.5) * initial(x))
    assert (errors.max() if norm == "max" else errors.mean()) <= tol
