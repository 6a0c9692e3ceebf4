import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from convergence import nodal_error, order
from references import bump
from scipy import optimize

import adaptgrid as ag

FINE, COARSE = ag.Uniform(33, order=7), ag.Uniform(4)


@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.parametrize(("theta", "expected"), [(0, 1), (0.3, 1), (0.5, 2), (1, 1)])
def test_the_order_on_even_and_uneven_steps(growing, theta, expected, grading):
    counts = [16, 32, 64]
    schemes = [ag.Theta(np.linspace(0, 1, n + 1) ** grading, theta) for n in counts]
    errors = [nodal_error(ag.solve(growing, grid=FINE, scheme=s), growing) for s in schemes]
    assert order(counts, errors) == pytest.approx(expected, abs=0.12)


def test_one_step_is_exact_without_forcing():
    problem = bump(width=0.25, rate=40.0)
    assert nodal_error(ag.solve(problem, grid=FINE, scheme=ag.Theta(1)), problem) < 1e-7


class ThreeJumps:
    """Jumps of whole cells, so that the paper's formula needs no interpolation."""

    offsets, chances = np.array([-1, 1, 2]) / 8, np.array([0.2, 0.5, 0.3])

    def nodes(self, kernel):
        return self.offsets, kernel.rate * self.chances


def papers_formula(problem, times, theta, jumps, forcing_jumps):
    """Return u(n, x) from the fully discrete scheme, as a sum over every path."""
    rule, g, known = ThreeJumps, problem.forcing, {}

    def expectation(f, x, h, most):
        mean = problem.kernel.rate * h
        return sum(
            math.exp(-mean) * mean**m / math.factorial(m)
            * rule.chances[list(path)].prod() * f(x + rule.offsets[list(path)].sum())
            for m in range(most + 1)
            for path in itertools.product(range(3), repeat=m)
        )  # fmt: skip

    def u(n, x):
        if not problem.domain[0] <= x <= problem.domain[1]:
            return problem.exterior.f(times[n], x)
        if n and (n, x) not in known:
            before, t = times[n - 1 : n + 1]
            h = t - before
            value = expectation(lambda y: u(n - 1, y), x, h, jumps)
            push = expectation(lambda y: g(before, y, u(n - 1, y)), x, h, forcing_jumps)
            value += (1 - theta) * h * push
            known[n, x] = optimize.brentq(lambda v: value + theta * h * g(t, x, v) - v, -9, 9)
        return known[n, x] if n else problem.initial(x)

    return u


@pytest.mark.parametrize(
    ("theta", "jumps", "forcing_jumps"),
    [(0, 0, 0), (0, 1, 0), (1, 2, 0), (0.5, 2, 1), (0.5, 3, 2), (0.3, 1, 2), (0.5, 2, 2)],
)
def test_cut_series_follow_the_papers_formula(theta, jumps, forcing_jumps):
    problem = ag.Problem(
        kernel=ag.kernels.uniform(-0.125, 0.25, rate=3.0),
        initial=lambda x: np.cos(5 * x),
        forcing=lambda t, x, u: t * x - u**3,
        domain=(-1.5, 2.5),
        t_end=0.6,
        exterior=ag.KnownSolution(lambda t, x: (1 + t) * x / 2),
    )
    times = [0, 0.1, 0.35, 0.6]
    scheme = ag.Theta(times, theta, jumps, forcing_jumps, ThreeJumps())
    solution = ag.solve(problem, grid=ag.Uniform(33), scheme=scheme)
    u = papers_formula(problem, times, theta, jumps, forcing_jumps)
    # A second jump from outside the domain is interpolated there, so stay out of its reach.
    x = solution.points if max(jumps, forcing_jumps) < 2 else np.arange(-3, 3) / 8
    np.testing.assert_allclose(solution(x), [u(3, point) for point in x], rtol=0, atol=1e-10)


def test_a_cut_series_loses_mass_as_published(flat):
    solution = ag.solve(flat(None, 1.0), grid=COARSE, scheme=ag.Theta(4, jumps=1))
    np.testing.assert_allclose(solution.values, (1.5 * np.exp(-0.5)) ** 4, rtol=1e-13)


def test_a_long_cut_series_is_the_whole_one(growing):
    whole, cut = (
        ag.solve(growing, grid=FINE, scheme=ag.Theta(4, 0.5, *most)) for most in ((), (30, 10**6))
    )
    np.testing.assert_allclose(cut.values, whole.values, atol=1e-13)


@pytest.mark.parametrize("theta", [0, 0.25, 0.5, 1])
def test_linear_decay_has_the_textbook_factor(flat, theta):
    solution = ag.solve(flat(lambda t, x, u: -3 * u, 1.0), grid=COARSE, scheme=ag.Theta(5, theta))
    factor = (1 - 0.6 * (1 - theta)) / (1 + 0.6 * theta)
    np.testing.assert_allclose(solution.values, factor**5, rtol=1e-12)


def test_implicit_steps_damp_stiff_forcing(flat):
    problem = flat(lambda t, x, u: -1e8 * (u**3 + u - 2), 30.0)
    solution = ag.solve(problem, grid=COARSE, scheme=ag.Theta(3, theta=1))
    np.testing.assert_allclose(solution.values, 1.0, rtol=1e-12)


@pytest.mark.parametrize(
    ("forcing", "start"),
    [(lambda t, x, u: -100 * u, 1.0), (lambda t, x, u: u[:, ::-1] * [100, -100], [1.0, 0.0])],
)
def test_unstable_explicit_steps_warn(flat, forcing, start):
    with pytest.warns(ag.AccuracyWarning, match="steps are too long for theta = 0"):
        ag.solve(flat(forcing, start), grid=COARSE, scheme=ag.Theta(8, theta=0))


def test_strong_one_way_coupling_is_no_instability(flat):
    problem = flat(lambda t, x, u: u[:, ::-1] * [100, 0], [0.0, 1.0])
    solution = ag.solve(problem, grid=COARSE, scheme=ag.Theta(8, theta=0))
    np.testing.assert_allclose(solution(0.5), [100, 1])


def test_a_moving_volume_constraint_keeps_the_second_order():
    problem = ag.examples.symmetric()
    problem = replace(problem, exterior=ag.VolumeConstraint(problem.exact))
    counts = [8, 16, 32]
    errors = [ag.solve(problem, grid=FINE, scheme=ag.Theta(n)).error() for n in counts]
    assert order(counts, errors) == pytest.approx(2, abs=0.1)
