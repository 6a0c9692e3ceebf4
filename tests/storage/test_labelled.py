import sys

import numpy as np
import pytest

import adaptgrid as ag


@pytest.fixture
def line(format1):
    return ag.load(format1 / "piecewise.npz")


@pytest.fixture
def system(format1):
    return ag.load(format1 / "tensor.npz")


def test_the_default_spans_the_domain_and_the_kept_times(line):
    array = line.to_xarray()
    assert array.dims == ("t", "x")
    assert (array.x[0], array.x[-1], array.t.values.tolist()) == (0, 1, [0.25, 0.5])
    exact = ag.examples.discontinuous().exact(0.25, np.array([0.75]))
    assert array.sel(t=0.25, x=0.75) == pytest.approx(exact[0], abs=1e-6)
    assert array.attrs["error_estimate"] == line.error_estimate


@pytest.mark.parametrize("points", [3, [3], [0, 0.5, 1], [[0, 0.5, 1]], np.linspace(0, 1, 3)])
def test_points_on_a_line(line, points):
    np.testing.assert_array_equal(line.to_xarray(points)[-1], line([0, 0.5, 1]))


def test_axes_and_components_are_labelled(system):
    array = system.to_xarray([3, [-0.5, 0.25, 1.0, 2.0]])
    assert dict(array.sizes) == {"t": 2, "x": 3, "y": 4, "component": 2}
    assert array.sel(t=0.25, x=0.5, y=2, component=1) == system([0.5, 2], 0.25)[1]
    assert system.to_xarray([9, 0.5]).y.values.tolist() == [0.5]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (1, "at least 2"),
        (2.5, "must be a count"),
        ([3, 3, 3], "each of the 2 axes"),
        ([3, []], "flat list"),
        ([3, [0.0, 2.5]], "outside the domain"),
        (10**12, "limit"),
    ],
)
def test_bad_points_are_refused(system, points, message):
    with pytest.raises(ag.InputError, match=message):
        system.to_xarray(points)


def test_without_xarray_the_message_says_how_to_get_it(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        line.to_xarray()
