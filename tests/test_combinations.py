"""The manual's table of what works together: each entry is right, and each gap is refused."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from combinations import EXTERIORS, TERMS, disc, manufactured

import adaptgrid as ag

PAGE = Path(__file__).parents[1] / "docs" / "equations.md"
OWN_GRID = "Your `grid`"
BOXES = [name for name in EXTERIORS if "region" not in name]

# From four dimensions on, one method serves all.
DIMS = (1, 2, 3, 4)


def read_table():
    text = re.search(r"^\| Term \|.*?\n\n", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)[0]
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.strip().splitlines()
    )
    return {
        (term, column): range(int(cell[0]), int(cell[-1]) + 1) if cell else ()
        for term, *cells in rows
        for column, cell in zip(head[1:], cells, strict=True)
    }


TABLE = read_table()


def tolerance(dim):
    """Leaving out any one term changes u by about 2e-2 in the mean, or more."""
    return 1e-3 if dim == 1 else 1e-2


def solve(term, exterior, dim, own_grid):
    problem = replace(manufactured(term, exterior, dim), exact=None)
    if not own_grid:
        return ag.solve(problem, tol=tolerance(dim))
    grid = ag.Adaptive(1e-4 if dim == 1 else 1e-2, order=3)
    return ag.solve(problem, grid=grid, scheme=ag.Theta(8 if dim == 1 else 2))


def listed(term, exterior, dim, own_grid):
    if own_grid:
        if (column := EXTERIORS[exterior][1]) in ("`Sides`", "`Robin`"):
            excepted = (term, exterior) == ("`Gradient`", "sides")  # See the page on sides.
            return dim == 1 and dim in TABLE[term, column] and not excepted
        return exterior in BOXES and dim in TABLE[term, OWN_GRID]
    return dim in TABLE[term, EXTERIORS[exterior][1]]


def test_the_table_has_every_term_and_exterior():
    columns = {column for _, column in EXTERIORS.values()} | {OWN_GRID}
    assert set(TABLE) == {(term, column) for term in TERMS for column in columns}


@pytest.mark.parametrize("term", TERMS)
def test_what_is_not_listed_is_refused(term):
    for exterior in EXTERIORS:
        for case in [(term, exterior, dim, own) for dim in DIMS for own in (False, True)]:
            if not listed(*case):
                with pytest.raises(ag.InputError, match=r"no method solves|region"):
                    solve(*case)


#: Entries that miss their tolerance, and why. They take minutes, so `--runxfail` alone runs them.
KNOWN_MISSES = {
    ("`jump_size`", "no flux", 4): "the rule for e is not cut at the walls, so the solve warns",
}


def entries():
    """Yield every entry. The quick tests take one exterior for each term, on a line."""
    for row, term in enumerate(TERMS):
        for column, exterior in enumerate(EXTERIORS):
            for dim in DIMS:
                quick = dim == 1 and column == row % len(BOXES)
                marks = [] if quick else [pytest.mark.slow]
                if reason := KNOWN_MISSES.get((term, exterior, dim)):
                    marks.append(pytest.mark.xfail(reason=reason, run=False))
                if listed(term, exterior, dim, own_grid=False):
                    yield pytest.param(term, exterior, dim, marks=marks)


@pytest.mark.parametrize(("term", "exterior", "dim"), list(entries()))
def test_what_is_listed_meets_its_exact_solution(term, exterior, dim):
    problem = manufactured(term, exterior, dim)
    x = np.random.default_rng(0).uniform(0, 1, (200, dim)).squeeze()
    x = x[disc(x)] if "region" in exterior else x
    norm = np.max if dim == 1 else np.mean
    for own_grid in (False, True):
        if listed(term, exterior, dim, own_grid):
            u = solve(term, exterior, dim, own_grid)(x)
            assert norm(np.abs(u - problem.exact(problem.t_end, x))) < tolerance(dim)
