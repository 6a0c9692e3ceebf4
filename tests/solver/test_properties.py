"""What holds for every kernel, grid and scheme."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptgrid as ag

seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


def numbers(low, high):
    return st.integers(0, 997).map(lambda n: low + (high - low) * n / 997)


widths, rates, factors = numbers(0.05, 0.5), numbers(0.2, 6), numbers(-3, 3)
kernels = st.one_of(
    st.builds(ag.kernels.gaussian, widths, rates, numbers(-0.2, 0.2)),
    st.builds(ag.kernels.uniform, numbers(-0.5, 0.04), widths, rates),
    st.builds(ag.kernels.laplace, widths, rates),
    st.builds(ag.kernels.power, st.sampled_from([-0.5, 1.0]), widths, rates),
)
schemes = st.one_of(
    st.builds(ag.Theta, st.integers(1, 5), numbers(0, 1)),
    st.builds(ag.Multistep, st.integers(1, 5), st.integers(1, 4)),
)
orders = st.integers(1, 3)
uniform_grids = st.builds(ag.Uniform, st.integers(8, 30), orders)
grids = uniform_grids | st.builds(ag.Adaptive, st.just(1e-3), orders)
exteriors = st.sampled_from([lambda f: ag.WholeSpace(), ag.KnownSolution, ag.VolumeConstraint])

X = np.linspace(0, 1, 53)


@seeded
@given(kernels, grids, schemes, exteriors, factors, st.booleans())
def test_constants_are_preserved(kernel, grid, scheme, exterior, level, forced):
    forcing = (lambda t, x, u: np.sin(level - u)) if forced else None
    problem = ag.Problem(kernel, lambda x: level, (0, 1), 0.7, forcing, exterior(level))
    np.testing.assert_allclose(ag.solve(problem, grid=grid, scheme=scheme)(X), level, atol=1e-12)


@seeded
@given(kernels, uniform_grids, schemes, exteriors, factors, factors)
def test_the_solution_is_linear_in_the_data(kernel, grid, scheme, exterior, a, b):
    def solve(a, b):
        problem = ag.Problem(
            kernel=kernel,
            initial=lambda x: a * (x < 0.37) + b * np.sin(4 * x),
            forcing=lambda t, x, u: a * t * np.cos(x) + b * (x > 0.6) - u / 2,
            domain=(0, 1),
            t_end=0.7,
            exterior=exterior(lambda t, x: a * t + b * np.cos(x)),
        )
        return ag.solve(problem, grid=grid, scheme=scheme)(X)

    np.testing.assert_allclose(solve(a, b), a * solve(1, 0) + b * solve(0, 1), atol=1e-10)


@seeded
@given(kernels, exteriors, numbers(0.1, 0.9), st.integers(1, 5))
def test_linear_interpolation_keeps_the_bounds_of_the_data(kernel, exterior, at, steps):
    problem = ag.Problem(kernel, lambda x: x < at, (0, 1), 1.0, exterior=exterior(0.5))
    values = ag.solve(problem, grid=ag.Uniform(21, 1), scheme=ag.Theta(steps))(X)
    assert -1e-12 <= values.min() <= values.max() <= 1 + 1e-12


@seeded
@given(kernels, schemes, exteriors)
def test_a_mirrored_problem_has_the_mirrored_solution(kernel, scheme, exterior):
    problem = ag.Problem(kernel, np.tanh, (0, 1), 0.5, lambda t, x, u: -(u**3), exterior(0.3))
    mirrored = replace(
        problem, kernel=kernel.reflected(), initial=lambda x: np.tanh(-x), domain=(-1, 0)
    )
    one, other = (ag.solve(p, grid=ag.Uniform(21), scheme=scheme) for p in (problem, mirrored))
    np.testing.assert_allclose(one(X), other(-X), atol=1e-9)
