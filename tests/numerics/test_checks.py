import numpy as np
import pytest

from adaptgrid import InputError
from adaptgrid.numerics import checks


@pytest.mark.parametrize("value", [2, 2.0, np.int8(2), np.float32(2), np.array(2)])
def test_numbers_of_any_real_type_are_taken(value):
    assert repr(checks.positive(value, "a")) == "2.0"
    assert repr(checks.integer(value, "a", 2, 2)) == "2"


@pytest.mark.parametrize("value", ["2", None, True, 2j, np.nan, np.inf, 10**400, [2], 0, -1])
def test_other_things_are_no_positive_number(value):
    with pytest.raises(InputError, match="`a` must be"):
        checks.positive(value, "a")
    with pytest.raises(InputError, match="`a` must be"):
        checks.integer(value, "a", 1)


@pytest.mark.parametrize("value", [1.5, 0, 2001])
def test_a_count_states_its_range(value):
    with pytest.raises(InputError, match="whole number from 1 to 2,000"):
        checks.integer(value, "a", 1, 2000)


@pytest.mark.parametrize("value", [None, "1", [1, [2, 3]], np.ones((30, 30), dtype=complex)])
def test_a_bad_array_is_shown_on_one_short_line(value):
    with pytest.raises(InputError, match="`a` must hold real numbers") as caught:
        checks.floats(value, "a")
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 150


@pytest.mark.parametrize("value", [[0], [0, 0], [1, 0], [0, np.inf], [[0, 1]]])
def test_times_must_increase(value):
    with pytest.raises(InputError, match="`a` must be"):
        checks.increasing(value, "a")


def test_a_box_may_be_infinite_only_on_request():
    assert checks.box((0, np.inf), "a", finite=False).tolist() == [[0, np.inf]]
    with pytest.raises(InputError, match="finite ends"):
        checks.box((0, np.inf), "a")


@pytest.mark.parametrize(
    ("given", "dim", "rows", "shape"),
    [((), 1, 1, ()), ((4, 3), 1, 12, (4, 3)), ((3,), 3, 1, ()), ((5, 4, 3), 3, 20, (5, 4))],
)
def test_points_become_rows(given, dim, rows, shape):
    points, found = checks.points(np.zeros(given), dim, "x")
    assert (points.shape, found) == ((rows, dim), shape)


def test_only_round_off_may_leave_the_domain():
    domain = np.array([[0.0, 0.3], [1.0, 2.0]])
    assert checks.within(np.array([[0.1 + 0.2, 1.0]]), domain, "x").tolist() == [[0.3, 1.0]]
    for point in ([0.3 + 1e-9, 1.5], [1.5, 1.5], [0.2, 0.2]):
        with pytest.raises(InputError, match=r"outside the domain \[0, 0.3\] × \[1, 2\]"):
            checks.within(np.array([point]), domain, "x")
