"""Forcings, systems, kernels and exteriors on cut cells, against solves that share no code."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import adaptgrid as ag
from experiments.truths.radial_nystrom import RadialSolution
from tests.shapes import UNIT, Disc, Polygon, ProductNystrom, check_points, largest_error, spreading

DISC, KERNEL = Disc(), ag.kernels.gaussian(0.1, 2.0, dim=2)
BLOCK, BLOCK_EDGES = Polygon([(0.1, 0.3), (0.7, 0.3), (0.7, 0.9), (0.1, 0.9)]), [0.1, 0.3, 0.7, 0.9]
SCATTERED = np.random.default_rng(0).random((1500, 2))


def radial(initial, forcing=lambda t, r, u: 0.0):
    return RadialSolution(DISC.centre, 0.1, 2.0, initial, [DISC.radius, 2.0], forcing)


@pytest.mark.parametrize(
    "forcing",
    [lambda t, inside, u: inside * np.cos(3 * t), lambda t, inside, u: 300 * (inside * t - u)],
    ids=["source", "stiff"],
)
def test_the_edge_of_a_forcing_is_found(forcing):
    problem = ag.Problem(
        KERNEL, lambda x: 0, UNIT, 0.5, forcing=lambda t, x, u: forcing(t, DISC(x), u)
    )
    truth = radial(np.zeros_like, lambda t, r, u: forcing(t, r < DISC.radius, u))
    solution = ag.solve(problem, tol=1e-5, norm="max")
    assert largest_error(solution, truth, check_points([DISC], count=40)) <= 1e-5


def test_a_cone_has_a_kink_and_a_tip():
    def cone(r):
        return np.maximum(DISC.radius - r, 0)

    problem = ag.Problem(KERNEL, lambda x: cone(DISC.distance_from_centre(x)), UNIT, 0.5)
    x = np.vstack([check_points([DISC]), 0.5 + np.outer(np.geomspace(1e-7, 0.1, 40), [1, 0.3])])
    assert largest_error(ag.solve(problem, tol=1e-6, norm="max"), radial(cone), x) <= 1e-6


@pytest.mark.parametrize("name", ["WholeSpace", "Periodic", "NoFlux", "VolumeConstraint"])
def test_a_system_with_lopsided_jumps_and_a_convolution_under_each_exterior(name):
    reference = ProductNystrom(BLOCK_EDGES, 0.8 * (name == "WholeSpace"), name == "Periodic")
    jump, blur = reference.mean_over_jumps(0.1, (0.03, -0.02)), reference.mean_over_jumps(0.12)
    leaving = jump(np.ones(len(reference.points))) if name == "NoFlux" else 1.0

    def initial(x):
        return np.outer(BLOCK(x), [0.5, 0.2])

    def forcing(t, x, u, near):
        return np.column_stack([u[:, 0] * (1 - near[:, 1]), u[:, 1] * (near[:, 0] - u[:, 0])])

    def slope(t, u):
        jumps, near = (np.column_stack([f(v) for v in u.T]) for f in (jump, blur))
        return 2 * (jumps - (leaving * u.T).T) + forcing(t, None, u, near)

    problem = ag.Problem(
        ag.kernels.gaussian(0.1, 2.0, mean=(0.03, -0.02), dim=2),
        initial,
        UNIT,
        0.5,
        forcing=forcing,
        inputs=[ag.Convolution(ag.kernels.gaussian(0.12, 1.0, dim=2))],
        exterior=ag.VolumeConstraint(0.0) if name == "VolumeConstraint" else getattr(ag, name)(),
    )
    solution = ag.solve(problem, tol=1e-5, norm="max", save_at=[0.2])
    assert reference.error(solution, slope, initial(reference.points)) <= 1e-5


@pytest.mark.slow
def test_a_curve_that_leaves_the_domain_under_a_known_solution():
    disc = Disc((0.9, 0.5))
    problem = spreading([disc], t_end=0.1)
    problem = replace(problem, exterior=ag.KnownSolution(problem.exact))
    solution = ag.solve(problem, tol=1e-4, norm="max")
    assert largest_error(solution, problem.exact, check_points([disc])) <= 1e-4


@pytest.mark.parametrize(
    ("density", "transform"),
    [
        (lambda r: np.exp(-r) / (2 * np.pi), lambda k: (1 + k**2) ** -1.5),
        (lambda r: 1 / (np.pi * (1 + r**2) ** 2), lambda k: k * special.k1(k)),
    ],
    ids=["cusp", "fat tail"],
)
def test_other_kernels_against_the_hankel_transform(density, transform):
    scale, (z, w) = 0.05, special.roots_legendre(16)
    k = (5 * np.arange(500)[:, None] + 2.5 * (1 + z)).ravel()
    spectrum = np.tile(2.5 * w, 500) * DISC.radius * special.j1(k * DISC.radius)
    x = check_points([DISC], count=40)
    jumped = special.j0(np.outer(DISC.distance_from_centre(x), k)) @ (
        spectrum * np.expm1(transform(scale * k))
    )
    kernel = ag.Kernel.radial(lambda r: density(r / scale) / scale**2, np.inf, dim=2)
    solution = ag.solve(ag.Problem(kernel, DISC, UNIT, 1.0), tol=1e-4, norm="max")
    assert np.abs(solution(x) - (DISC(x) + jumped) / np.e).max() <= 1e-4


def test_a_tiny_spot_is_found_from_features():
    spot = Disc((0.11, 0.13), 1e-4)
    problem = replace(spreading([spot]), features=[spot.centre])
    solution = ag.solve(problem, tol=1e-3, norm="max")
    assert solution(spot.centre) == pytest.approx(np.exp(-1), abs=1e-3)


def moving_source(end=0.5):
    """A disc that moves to the right, and its solution at time `end` by Duhamel's formula."""
    disc, speed = Disc((0.3, 0.5), 0.2), np.array([0.4, 0.0])
    problem = ag.Problem(
        KERNEL, lambda x: 0, UNIT, 0.5, forcing=lambda t, x, u: disc(x - t * speed)
    )
    spread, (z, w), x = spreading([disc]).exact, special.roots_legendre(8), SCATTERED

    def unjumped(s):
        return np.exp(2 * (s - end)) * disc(x - s * speed)

    direct = sum(map(unjumped, end * (np.arange(1000) + 0.5) / 1000)) / 1000
    jumped = sum(
        weight * (spread(end - s, x - s * speed) - unjumped(s))
        for s, weight in zip(end * (1 + z) / 2, w / 2, strict=True)
    )
    return problem, end * (direct + jumped)


@pytest.mark.parametrize("tol", [3e-3, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_an_edge_that_moves_is_right_in_the_mean_at_and_between_steps(tol):
    times = np.linspace(0, 0.5, 201)
    solution = ag.solve(moving_source()[0], tol=tol, save_at=times)
    assert solution.stats.steps < 50
    for t in times[[3, 110, 200]]:
        # A third of tol is less than u changes over half a step.
        assert np.abs(solution(SCATTERED, t) - moving_source(t)[1]).mean() <= tol / 3


@pytest.mark.slow
def test_an_edge_that_moves_warns_under_the_max_norm():
    with pytest.warns(ag.AccuracyWarning, match="edge that moves"):
        ag.solve(moving_source()[0], tol=1e-2, norm="max")


@pytest.mark.parametrize("tol", [3e-3, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_ignition_is_right_in_the_mean(tol):
    r = (np.arange(600) + 0.5) / 500
    jumps = 0.4 * r * np.exp(-50 * (r[:, None] - r) ** 2) * special.i0e(100 * np.outer(r, r))
    u = 1.0 * (r < DISC.radius)
    for _ in range(4000):
        u += (jumps @ u - 2 * u + (u > 0.15)) / 8000
    problem = ag.Problem(KERNEL, DISC, UNIT, 0.5, forcing=lambda t, x, u: u > 0.15)
    x = SCATTERED[DISC.distance(SCATTERED) > 1 / 500]
    truth = np.interp(DISC.distance_from_centre(x), r, u)
    solution = ag.solve(problem, tol=tol)
    assert np.abs(solution(x) - truth).mean() <= tol
    assert solution.stats.steps < 100
