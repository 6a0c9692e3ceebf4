from functools import partial

import pytest

from adaptgrid.numerics.callbacks import is_unread


def in_a_branch(t, x, u):
    return t if u.max() > 1 else u


def in_a_closure(t, x, u):
    return sum(t * k for k in u)


def by_name(t, x, u):
    return eval("t")


@pytest.mark.parametrize(
    "function", [in_a_branch, in_a_closure, by_name, partial(in_a_branch), lambda *given: given[0]]
)
def test_a_parameter_that_may_be_read_is_never_called_unread(function):
    assert not is_unread(function, 0)


def test_unread_parameters_are_found():
    unread = [is_unread(lambda t, x, u: u * (1 - u), position) for position in range(3)]
    assert unread == [True, True, False]
