import pickle

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.table import MAX_ROWS


def noisy(rows, seed=0):
    random = np.random.default_rng(seed)
    return np.sort(random.uniform(-0.3, 0.5, rows)), random.uniform(0, 4, rows)


def test_a_triangle_has_the_moments_of_the_triangular_law():
    a, c, b = -1.0, 0.5, 3.0
    kernel = ag.Kernel.from_table([c, b, a], [3, 0, 0])
    assert kernel.rate == pytest.approx(6, rel=1e-15)
    assert kernel.mean == pytest.approx((a + b + c) / 3)
    assert kernel.variance == pytest.approx((a * a + b * b + c * c - a * b - a * c - b * c) / 18)


@pytest.mark.parametrize("rows", [2, 30, MAX_ROWS])
def test_the_kernel_is_linear_between_the_rows_and_zero_outside(rows):
    e, values = noisy(rows)
    kernel = pickle.loads(pickle.dumps(ag.Kernel.from_table(e[::-1], values[::-1])))
    x = np.linspace(-1, 1, 2001)
    expected = np.interp(x, e, values, left=0, right=0)
    np.testing.assert_array_equal(kernel(x), expected)
    np.testing.assert_allclose(kernel.rate * measure_of(kernel).line(x), expected, atol=1e-13)
    assert kernel.rate == pytest.approx(np.trapezoid(values, e), rel=1e-13)


def test_the_kernel_keeps_its_own_copy():
    e, values = np.array([0.0, 1.0]), np.array([1.0, 1.0])
    kernel = ag.Kernel.from_table(e, values)
    e *= 2
    values *= 2
    assert kernel([0.5, 1.5]).tolist() == [1, 0]


def test_collinear_rows_and_outer_zeros_are_no_breaks():
    e = np.linspace(-2, 2, 4001)
    kernel = ag.Kernel.from_table(e, np.maximum(1 - np.abs(e), 0) / 3)
    np.testing.assert_allclose(measure_of(kernel).line.edges, [-1, 0, 1], atol=1e-12)


def test_bends_below_round_off_do_not_add_up():
    e = np.linspace(-1, 1, 10_001)
    values = 1 + 1e-8 * e**2
    kernel = ag.Kernel.from_table(e, values)
    np.testing.assert_allclose(kernel.rate * measure_of(kernel).line(e), values, rtol=1e-13)


def test_a_thin_tail_keeps_its_shape():
    e = np.linspace(0, 60, 61)
    kernel = ag.Kernel.from_table(e, np.exp(-e))
    np.testing.assert_allclose(kernel.rate * measure_of(kernel).line(e), np.exp(-e), rtol=1e-13)


@pytest.mark.parametrize("rows", [5, 300])
def test_a_wave_decays_as_the_symbol_of_a_noisy_table_says(rows):
    e, values = noisy(rows)
    kernel, k = ag.Kernel.from_table(e, values), 5.0
    wave = np.exp(1j * k * e)
    # The Fourier transform of a broken line, integrated by parts twice.
    transform = (values[-1] * wave[-1] - values[0] * wave[0]) / (1j * k)
    transform += (np.diff(values) / np.diff(e)) @ np.diff(wave) / k**2
    solution = ag.solve(ag.Problem(kernel, lambda x: np.cos(k * x), (0, 1), 1.0), tol=1e-7)
    x = np.linspace(0, 1, 101)
    exact = np.exp(1j * k * x + transform - np.trapezoid(values, e)).real
    assert np.abs(solution(x) - exact).max() <= 1e-7


@pytest.mark.parametrize(
    ("offsets", "values", "message"),
    [
        ([0, 1, 2], [1, 1], "same length"),
        ([[0, 1]], [[1, 1]], "flat lists"),
        (["a", "b"], [1, 1], "real numbers"),
        ([0], [1], "at least two rows"),
        ([0, 0], [1, 2], "two rows with different offsets"),
        ([0, 1], [1, -0.5], "index 1: the value -0.5 is negative"),
        ([0, 1], [1, None], "index 1: the value is missing"),
        ([0, 1], np.ma.array([1, 9], mask=[0, 1]), "index 1: the value is missing"),
        ([-np.inf, 1], [1, 1], "index 0: the offset is infinite"),
        ([0, 1], [0, 0], "every value is zero"),
        ([-1e308, 1e308], [1, 1], "floating-point range"),
        (np.arange(MAX_ROWS + 1), np.ones(MAX_ROWS + 1), f"limit is {MAX_ROWS:,}"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(offsets, values, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Kernel.from_table(offsets, values)
