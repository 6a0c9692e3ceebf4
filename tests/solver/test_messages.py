"""A mistake, or an equation out of scope, gets a message that says what can work."""

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid.stepping.linearisation import Linearisation

JUMPS = ag.kernels.gaussian(0.1, 1.0)
PLANE = {"initial": lambda x: x[:, 0], "domain": [(0, 1)] * 2}


def solve(**parts):
    usual = {"kernel": None, "initial": np.cos, "domain": (0, 1), "t_end": 1}
    return ag.solve(ag.Problem(**usual | parts), tol=1e-3)


def with_input(entry, **parts):
    return {"forcing": lambda t, x, u, w: w, "inputs": [entry]} | parts


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (PLANE | {"drift": lambda t, x: (x[:, 1], -x[:, 0])}, "column_stack"),
        (PLANE | {"drift": lambda t, x: (x[:, 1], 0.0)}, "column_stack"),
        (PLANE | {"drift": lambda t, x: 1.0}, "column_stack"),
        (PLANE | {"drift": 1.0}, "Give a vector"),
        ({"drift": [1.0, 2.0]}, "PerComponent"),
        ({"drift": 1e300}, r"`drift` reaches 1e\+300"),
        ({"kernel": JUMPS, "exterior": ag.NoFlux(lambda x: x < 0.5)}, "`region` works on a line"),
        (with_input(ag.Gradient(), inputs={ag.Gradient()}), "a set has none"),
        (with_input(ag.JumpIntegral(np.cos)), "there are none"),
        (
            with_input(ag.JumpIntegral(np.log), kernel=JUMPS, exterior=ag.Periodic()),
            "`weight`",
        ),
        (
            with_input(ag.Integral(of=lambda t, y, n: np.convolve(n, n)[: len(n)])),
            r"for np\.max\. The convolution of u with itself.*not supported",
        ),
        ({"forcing": lambda t, x, n: np.convolve(n, n)}, "coagulation, is not supported"),
        ({"diffusion": lambda t, x, u: u}, "depends on u is not supported"),
        ({"drift": lambda t, x, u: u}, r"Gradient\(\)"),
        (
            {"diffusion": 1.0, "exterior": ag.VolumeConstraint(lambda t, x, u: u)},
            "depend on u are not supported",
        ),
        (
            PLANE
            | {"kernel": ag.kernels.fractional(0.5, 3), "domain": [(0, 1)] * 3}
            | {"exterior": ag.VolumeConstraint(0.0)},
            "not supported in a bounded part of space",
        ),
    ],
)
def test_the_message_names_the_cause(parts, message):
    with pytest.raises(ag.InputError, match=message):
        solve(**parts)


@pytest.mark.parametrize("exterior", [ag.Periodic, ag.WholeSpace])
def test_an_exterior_that_takes_no_argument_says_so(exterior):
    with pytest.raises(ag.InputError, match="`domain` sets the period"):
        exterior(1)


def test_any_infinite_float_asks_for_the_steady_state():
    solution = solve(t_end=np.float32("inf"), forcing=lambda t, x, u: 2 - u)
    assert solution(0.5) == pytest.approx(2, abs=1e-3)


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy's newer laws")
def test_a_transformed_law_of_scipy():
    kernel = ag.Kernel.from_distribution(stats.truncate(stats.Normal(), -1, 1), 1.0)
    assert kernel.variance == pytest.approx(stats.truncnorm(-1, 1).var())


def test_underflow_is_no_error_whatever_the_caller_has_set():
    with np.errstate(all="raise"):
        assert ag.kernels.laplace(0.37, 2.0).variance == pytest.approx(2 * 0.37**2)
        assert JUMPS(np.array([30.0])) == 0
        assert ag.SparseGrid.fit(lambda x: np.exp(-900 * x**2), (0, 1), 1e-6)(0.99) < 1e-6
        kernel = ag.kernels.fractional(0.5)
        solution = solve(kernel=kernel, initial=lambda x: np.exp(-(x**2)), domain=(-30, 30))
        assert solution(0.0) == pytest.approx(np.exp(1) * 2 * stats.norm.sf(2**0.5), abs=1e-3)


def test_a_singular_block_gives_nan_like_the_other_solvers():
    jacobian = Linearisation(np.eye(2)[None], [], slice(None), 1)
    assert np.isnan(jacobian.local_solver(np.ones(1, complex))(np.ones((1, 1, 2)))).all()
