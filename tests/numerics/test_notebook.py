"""What a notebook shows: well-formed tables, with the user's text escaped."""

from xml.etree import ElementTree

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.numerics.notebook import brief
from adaptgrid.numerics.progress import progress_bar

MARKUP = "<script>alert(1) & more</script>"
PROBLEM = ag.Problem(ag.kernels.laplace(0.1, 2.0), np.cos, (0, 1), 0.5, exact=lambda t, x: x)


def shown(thing):
    """Return the text of each cell and paragraph."""
    tree = ElementTree.fromstring(thing._repr_html_())
    assert tree.find(".//script") is None
    return [node.text for node in tree.iter() if node.tag in ("td", "th", "p")]


class Marked(ag.Theta):
    def __repr__(self):
        return MARKUP


def test_a_solution_shows_its_cost_and_settings():
    cells = shown(ag.solve(PROBLEM, grid=ag.Uniform(9), scheme=Marked(2)))
    assert MARKUP in cells
    assert cells[cells.index("cost") + 1].startswith("9 points, 2 steps")


def test_a_study_shows_its_rows_and_failures():
    def forcing(t, x, u):
        if t == 0.5 / 3:
            raise RuntimeError(MARKUP)
        return -u

    problem = ag.Problem(PROBLEM.kernel, np.cos, (0, 1), 0.5, forcing, exact=PROBLEM.exact)
    cells = shown(ag.tune(problem, 0.1, steps=[1, 3]))
    assert cells[:3] == ["tol", "order", "steps"]
    assert f"[1] Failed: RuntimeError: {MARKUP}." in cells


@pytest.mark.parametrize(
    ("thing", "text"),
    [
        (np.cos, "cos"),
        (shown, "shown"),
        (lambda x: x, "a function"),
        (ag.Integral(of=shown), "Integral(of=shown)"),
        (ag.VolumeConstraint(0), "VolumeConstraint(f=0)"),
    ],
)
def test_an_argument_is_shown_without_addresses_or_unset_parts(thing, text):
    assert brief(thing) == text


@pytest.mark.parametrize("total", [0.3, np.inf])
@pytest.mark.filterwarnings("error")
def test_the_progress_bar_takes_round_off_and_an_infinite_span(capsys, total):
    with progress_bar("run 1", total) as report:
        report(0.1 + 0.2, "9 points")
    assert "run 1" in capsys.readouterr().err
