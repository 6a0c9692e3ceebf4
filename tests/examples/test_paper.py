"""The paper's examples satisfy their equation, by SciPy's quadrature and the printed kernels."""

import numpy as np
import pytest
from scipy import integrate

import adaptgrid as ag

# For each example, γ(e) at a given δ, and the ends of its support in units of δ.
PRINTED = {
    "symmetric": (lambda e, delta: delta**-3, (-1, 1)),
    "singular": (lambda e, delta: 1 / (delta**2 * np.sqrt(delta * abs(e))), (-1, 1)),
    "discontinuous": (lambda e, delta: 1.0, (-1, 2)),
}
DELTAS = [1.0, 0.3, 0.1]


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize("name", PRINTED)
def test_the_kernel_is_the_printed_one(name, delta):
    kernel, (density, (low, high)) = getattr(ag.examples, name)(delta).kernel, PRINTED[name]
    within = delta * np.linspace(low + 0.01, high - 0.013, 12)
    np.testing.assert_allclose(kernel(within), density(within, delta), rtol=1e-9)
    assert not kernel(delta * np.array([low - 0.01, high + 0.01])).any()


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize("name", PRINTED)
def test_the_exact_solution_satisfies_the_equation(name, delta):
    problem, (density, ends) = getattr(ag.examples, name)(delta), PRINTED[name]
    u, (low, high) = problem.exact, delta * np.array(ends)
    for share, x in np.random.default_rng(0).random((6, 2)):
        t, h = share * problem.t_end, 1e-5
        jumps, _ = integrate.quad(
            lambda e, t=t, x=x: (u(t, x + e) - u(t, x)) * density(e, delta),
            low,
            high,
            points=[e for e in (0.0, 0.5 - x) if low < e < high],
            epsabs=1e-11,
        )
        change = (u(t + h, x) - u(t - h, x)) / (2 * h)
        assert change == pytest.approx(jumps + problem.forcing(t, x, u(t, x)), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "t_end"), [("symmetric", 1.0), ("singular", 0.25), ("discontinuous", 0.5)]
)
def test_the_data_are_those_of_the_exact_solution(name, t_end):
    problem, x = getattr(ag.examples, name)(), np.linspace(-1, 2, 31)
    assert (problem.domain, problem.t_end) == ((0.0, 1.0), t_end)
    assert isinstance(problem.exterior, ag.KnownSolution)
    np.testing.assert_array_equal(problem.initial(x), problem.exact(0.0, x))
    np.testing.assert_array_equal(problem.exterior.f(0.2, x), problem.exact(0.2, x))


@pytest.mark.parametrize("delta", [0, -1.0, np.nan, "1"])
@pytest.mark.parametrize("name", PRINTED)
def test_a_bad_horizon_is_named(name, delta):
    with pytest.raises(ag.InputError, match="`delta`"):
        getattr(ag.examples, name)(delta)
