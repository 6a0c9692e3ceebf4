import pickle
from dataclasses import replace

import numpy as np
import pytest
from hard_problems import AT, rotating
from references import bump, step

import adaptgrid as ag

X = np.linspace(0, 1, 24)


@pytest.fixture(scope="module")
def line():
    return ag.solve(step(), grid=ag.Adaptive(1e-6), scheme=ag.Theta(4), save_at=[0.3, 0, 0.1, 0.3])


@pytest.fixture(scope="module")
def plane():
    problem = rotating(bump(width=0.3, dim=2))
    return ag.solve(problem, grid=ag.Uniform(9), scheme=ag.Theta(8))


def zero_on(domain):
    kernel = ag.kernels.gaussian(0.1, 1.0, dim=np.size(domain) // 2)
    problem = ag.Problem(kernel, lambda x: 0, domain, 2.0)
    return ag.solve(problem, grid=ag.Uniform(5), scheme=ag.Theta(1))


def test_values_take_the_shape_of_the_points(line, plane):
    assert isinstance(line(0.5), float)
    assert [line(np.zeros(shape)).shape for shape in (0, 5, (5, 3))] == [(0,), (5,), (5, 3)]
    assert [plane(np.zeros(shape)).shape for shape in (2, (0, 2), (5, 3, 2))] == [
        (2,),
        (0, 2),
        (5, 3, 2),
    ]


def test_kept_times_are_sorted_and_accurate_between_steps(line):
    assert line.times.tolist() == [0, 0.1, 0.3, 0.5]
    for t in line.times:
        np.testing.assert_allclose(line(X, t), step().exact(t, X), atol=1e-5)


def test_a_time_is_found_up_to_round_off(line):
    assert line(0.5, 0.1 + 0.2) == line(0.5, 0.3) != line(0.5)


def test_an_earlier_solution_has_its_own_grid_and_error(line):
    early = line.at(0.1)
    assert early.times.tolist() == [0, 0.1]
    assert early.stats.points == len(early.points)
    assert (early(X) == line(X, 0.1)).all()
    assert early.error(norm="l1") < 1e-6


def test_the_nodes_lie_in_the_domain_and_carry_the_values(line, plane):
    assert (np.diff(line.points) > 0).all()
    assert (line.points[0], line.points[-1]) == line.domain == (0, 1)
    assert (plane.points.shape, plane.domain) == ((81, 2), ((0, 1), (0, 1)))
    for solution in (line, plane):
        np.testing.assert_allclose(solution(solution.points), solution.values, atol=1e-9)
        assert len(solution.levels) == solution.stats.points < solution.stats.peak_points


def test_what_is_handed_out_cannot_change_the_solution(line):
    for name in ("points", "values", "levels", "times"):
        before = getattr(line, name).copy()
        getattr(line, name)[:] = -1
        assert (getattr(line, name) == before).all()
    with pytest.raises(TypeError):
        line.settings["grid"] = ""


def test_it_says_how_it_was_made(line):
    assert (line.stats.steps, line.error_estimate) == (4, None)
    assert line.settings["scheme"].startswith("Theta(steps=4")
    assert repr(line) == f"<Solution at t = 0.5: {len(line.points)} points, 4 steps>"


def test_jump_is_the_difference_across_an_offset(line, plane):
    x, e, exact = X[3:-5, None], np.array([-0.1, 0.2]), step().exact
    np.testing.assert_allclose(line.jump(x, e, 0.3), exact(0.3, x + e) - exact(0.3, x), atol=1e-5)
    np.testing.assert_allclose(
        plane.jump([[0.25, 0.5]], [0.5, -0.25]), [plane([0.75, 0.25]) - plane([0.25, 0.5])]
    )


@pytest.mark.parametrize(
    ("norm", "expected"), [("l1", 3 * (AT + 1)), ("l2", 3 * np.sqrt(AT + 1)), ("max", 3)]
)
def test_norms_are_exact_across_a_jump_between_nodes(norm, expected):
    error = zero_on((-1, 4)).error(lambda t, x: (1 + t) * (x < AT), norm)
    assert error == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("norm", "expected"), [("l1", 1), ("l2", np.sqrt(8 / 9)), ("max", 2)])
def test_norms_in_the_plane_are_plain_integrals(norm, expected):
    error = zero_on([(0, 1), (0, 2)]).error(lambda t, x: x[:, 0] * x[:, 1], norm)
    assert error == pytest.approx(expected, rel=2e-3)


def test_another_solution_can_stand_for_the_truth(line):
    coarse = ag.solve(step(), grid=ag.Uniform(17), scheme=ag.Theta(1))
    assert coarse.error(line) == pytest.approx(coarse.error(), rel=1e-4)


def test_it_pickles_even_if_its_exact_solution_does_not(line):
    copy = pickle.loads(pickle.dumps(line))
    assert (copy(X, 0.1) == line(X, 0.1)).all()
    assert copy.error(step().exact) == line.error()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s(1.001), r"`x` = 1.001 lies outside the domain \[0, 1\]"),
        (lambda s: s([0.5, np.nan]), "`x` contains NaN"),
        (lambda s: s(0.5, 0.25), r"not kept; the nearest kept time is 0.3.*`save_at`"),
        (lambda s: s.at(0.6), "not kept"),
        (lambda s: s(0.5, X), r"solution\(x, t\)"),
        (lambda s: s.jump(0.9, 0.2), r"`x \+ e` = 1.1 lies outside"),
        (lambda s: s.jump(X, [0, 0]), "do not broadcast"),
        (lambda s: s.error(norm="L2"), "`norm` must be"),
        (lambda s: s.error("max"), "Did you mean norm='max'"),
        (lambda s: s.error(lambda x: x), r"exact\(t, x\)"),
    ],
)
def test_a_bad_query_is_refused(line, ask, message):
    with pytest.raises(ag.InputError, match=message):
        ask(line)


def test_transposed_points_are_refused_with_the_right_shape(plane):
    with pytest.raises(ag.InputError, match=r"shape \(2, 5\).*\(n, 2\).*transposed"):
        plane(np.zeros((2, 5)))


def test_an_error_needs_something_to_compare_with():
    solution = ag.solve(replace(step(), exact=None), grid=ag.Uniform(5), scheme=ag.Theta(1))
    with pytest.raises(ag.InputError, match="no exact solution"):
        solution.error()
