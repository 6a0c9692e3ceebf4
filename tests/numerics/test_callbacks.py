import math

import numpy as np
import pytest

from adaptgrid import InputError
from adaptgrid.numerics.callbacks import Callback

LINE = np.linspace(0, 1, 41)[:, None]
PLANE = np.stack(np.meshgrid(LINE, LINE), axis=-1).reshape(-1, 2)


def call(function, x=LINE, shape=None):
    return Callback(function, "f", shape)(x)


def test_a_function_sees_the_shapes_of_the_public_interface():
    seen = []

    def forcing(t, x, u):
        seen.append((type(t), x.shape, u.shape))
        return u

    Callback(forcing, "g", ())(LINE[:5], np.float64(1), np.ones((5, 1)))
    Callback(forcing, "g", (3,))(PLANE[:5], 1, np.ones((5, 3)))
    assert seen == [(float, (5,), (5,)), (float, (5, 2), (5, 3))]


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x: 2, 2 + 0 * LINE),
        (lambda x: x < 0.3, LINE < 0.3),
        (lambda x: (4 * x).astype(int), np.floor(4 * LINE)),
        (lambda x: list(x), LINE),
        (math.sin, np.sin(LINE)),
        (lambda x: 1 if 0.2 < x < 0.6 else x, np.where((LINE > 0.2) & (LINE < 0.6), 1, LINE)),
        (lambda x: max(x, 0.5), np.maximum(LINE, 0.5)),
        (lambda x: [math.cos(x), 1], np.hstack([np.cos(LINE), 1 + 0 * LINE])),
    ],
)
def test_results_of_any_reasonable_kind_become_floats(function, truth):
    values = call(function)
    assert (values.dtype, values.shape) == (float, truth.shape)
    np.testing.assert_allclose(values, truth, atol=1e-15)


def test_a_function_of_one_point_works_in_the_plane():
    values = call(lambda x: math.hypot(x[0], x[1]), PLANE)
    np.testing.assert_allclose(values[:, 0], np.linalg.norm(PLANE, axis=1))


def test_a_system_may_return_one_number_per_component():
    assert (call(lambda x: (1, 2), shape=(2,)) == [1, 2]).all()


def test_arguments_and_results_are_not_shared_with_the_function():
    buffer, x = np.zeros(len(LINE)), LINE.copy()

    def careless(x):
        x *= 2
        buffer[: len(x)] = x
        return buffer[: len(x)]

    values = call(careless, x)
    buffer[:] = np.nan
    assert (x == LINE).all()
    assert (values == 2 * LINE).all()


def test_no_points_need_no_call():
    assert call(lambda x: 1 / 0, LINE[:0], (3,)).shape == (0, 3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.sqrt(0.5 - x), "returned nan at x = 0.525"),
        (lambda x: math.sqrt(0.5 - x), r"returned nan at x = 0.525 \(ValueError"),
        (lambda x: np.ma.sqrt(0.5 - x), "returned nan at x = 0.525"),
        (lambda x: 1 / x, "returned inf at x = 0"),
        (lambda x: None, "real numbers.*None"),
        (lambda x: np.exp(1j * x), "real numbers"),
        (lambda x: x[1:], r"shape \(40,\) for 41 points"),
        (lambda x: np.array([x, x]), r"shape \(2, 41\).*column_stack"),
        (lambda x: (x, 1), "column_stack"),
        (lambda x: np.ones((len(x), 0)), r"shape \(41, 0\)"),
        (lambda t, x: x, r"called as f\(x\) and must take exactly these"),
        (lambda x: x[:, 0], r"failed on arrays of shape \(41,\)"),
        (3.0, "must be a function"),
    ],
)
def test_a_wrong_result_is_refused_by_name(function, message):
    with pytest.raises(InputError, match=f"`f`.*{message}"):
        call(function)


def test_the_first_result_fixes_the_number_of_components():
    sizes = iter([2, 3])
    callback = Callback(lambda x: np.ones((len(x), next(sizes))), "f")
    callback(LINE[:4])
    with pytest.raises(InputError, match=r"shape \(4, 3\).*in shape \(4, 2\)"):
        callback(LINE[:4])


def test_a_mistake_in_the_function_keeps_its_own_traceback():
    with pytest.raises(KeyError):
        call(lambda x: {}["missing"])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.linalg.norm(x - 0.5) < 0.3,
        lambda x: np.linalg.norm(x - [0.2, 0.7]) < 0.06,
        lambda x: 1.0 if np.linalg.norm(x - 0.5) < 0.3 else 0.0,
        lambda x: np.where(np.linalg.norm(x - 0.5) < 0.4, x[:, 0], 0),
        lambda x: np.all((x > 0.2) & (x < 0.6)),
        lambda x: np.exp(-10 * np.sum(x**2)),
        lambda x: x[:, 0] - x[:, 0].mean(),
    ],
)
def test_a_function_that_mixes_points_is_refused(function):
    with pytest.raises(InputError, match=r"depends on the other points.*axis=1"):
        call(function, PLANE)


def test_mixing_is_found_after_a_flat_start():
    callback = Callback(lambda t, x, u: u.mean() - u, "g", ())
    callback(LINE, 0.0, 0 * LINE)
    with pytest.raises(InputError, match="depends on the other points"):
        callback(LINE, 0.1, LINE)


def test_round_off_and_noise_are_not_taken_for_mixing():
    def round_off(x):
        return 1e-16 * (len(x) > 1)

    random, diagonal = np.random.default_rng(0), np.hstack([LINE, LINE])
    assert call(lambda x: x[:, 0] - x[:, 1] + round_off(x) > 0, diagonal).all()
    assert call(lambda x: round_off(x) + 0 * x).all()
    assert call(lambda x: random.random(len(x))).all()
