"""The largest error at curved discontinuities in the plane, against exact and radial solutions."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import adaptgrid as ag
from experiments.truths.radial_nystrom import RadialSolution
from tests.shapes import (
    Disc,
    HalfPlane,
    Polygon,
    check_points,
    largest_error,
    spreading,
    spreading_by_flat_jumps,
    star,
)

DISC = Disc()
SHAPES = {
    "disc": [DISC],
    "half-plane": [HalfPlane()],
    "rectangle": [Polygon([(0.2, 0.3), (0.7, 0.3), (0.7, 0.65), (0.2, 0.65)])],
    "two discs": [Disc((0.4, 0.45), 0.22), Disc((0.62, 0.55), 0.2)],
    "star": [star()],
}


def logistic(t, x, u):
    return u * (1 - u)


def solve_and_measure(shapes, tol, heights=None, **settings):
    problem = spreading(shapes, heights, **settings)
    solution = ag.solve(problem, tol=tol, norm="max")
    x = check_points(shapes, problem.domain)
    return solution, largest_error(solution, problem.exact, x)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("name", SHAPES)
def test_the_largest_error_is_within_tol_up_to_the_curves(name, tol):
    solution, error = solve_and_measure(SHAPES[name], tol)
    assert error <= solution.error_estimate <= tol


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_logistic_growth_from_a_disc_matches_the_radial_solve(tol):
    problem = replace(spreading([DISC], [0.5]), forcing=logistic, exact=None)
    truth = RadialSolution(DISC.centre, 0.1, 2.0, lambda r: 0.5 * (r < 0.3), [0.3, 2.0], logistic)
    solution = ag.solve(problem, tol=tol, norm="max", save_at=[0.2])
    assert largest_error(solution, truth, check_points([DISC])) <= tol


def random_shape(random):
    centre, size = random.uniform(0.1, 0.9, 2), np.exp(random.uniform(np.log(0.02), np.log(0.5)))
    turn, kind = random.uniform(0, 2 * np.pi), random.integers(5)
    if kind == 0:
        return Disc(tuple(centre), size)
    if kind == 1:
        return HalfPlane(turn, centre @ [np.cos(turn), np.sin(turn)])
    if kind == 2:
        return star(random.integers(3, 7), size, size * random.uniform(0.2, 0.9), turn, centre)
    c, s = np.cos(turn), np.sin(turn)
    if kind == 3:
        width = 10 ** random.uniform(-4, -1)
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * [max(size, 0.15), width]
    else:
        angles = 2 * np.pi / 3 * (np.arange(3) + random.uniform(-0.24, 0.24, 3))
        corners = size * np.column_stack([np.cos(angles), np.sin(angles)])
    return Polygon(centre + corners @ [[c, s], [-s, c]])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 24))]
)
def test_random_discs_polygons_and_strips_are_never_missed(seed):
    random = np.random.default_rng(seed)
    shapes = [random_shape(random) for _ in range(random.integers(1, 4))]
    tol, heights = 10 ** random.uniform(-7, -3), list(random.uniform(-1, 1, len(shapes)))
    settings = {"sigma": random.uniform(0.04, 0.2), "rate": random.uniform(0.5, 6)}
    assert solve_and_measure(shapes, tol, heights, **settings)[1] <= tol


def test_the_disc_takes_few_points_and_little_memory():
    problem = spreading([DISC])
    ag.solve(problem, tol=1e-2, norm="max")  # Compiling is not counted.
    tracemalloc.start()
    try:
        solution, peak = ag.solve(problem, tol=1e-6, norm="max"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.stats.points <= 20_000
    assert peak < 2e8


def test_the_disc_reaches_nine_digits():
    assert solve_and_measure([DISC], 1e-9)[1] <= 1e-9


@pytest.mark.parametrize("tol", [1e-2, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_a_kernel_that_is_constant_on_a_disc(tol):
    problem = spreading_by_flat_jumps(DISC, 0.1)
    x = check_points([Disc(radius=radius) for radius in (0.2, 0.3, 0.4)], count=60)
    assert largest_error(ag.solve(problem, tol=tol, norm="max"), problem.exact, x) <= tol


@pytest.mark.parametrize("wall", ["absorbed", "refused"])
def test_a_disc_as_the_region_matches_the_radial_solve(wall):
    region, seed = Disc(radius=0.45), Disc(radius=0.2)
    exterior = ag.NoFlux(region) if wall == "refused" else ag.VolumeConstraint(0.0, region)
    problem = replace(spreading([seed]), exterior=exterior, exact=None)
    truth = RadialSolution(seed.centre, 0.1, 2.0, lambda r: r < 0.2, [0.2, 0.45], wall=wall)
    solution = ag.solve(problem, tol=1e-6, norm="max")
    assert largest_error(solution, truth, check_points([seed, region])) <= 1e-6


def test_no_flux_keeps_the_mass():
    seed = Disc((0.4, 0.7), 0.15)
    problem = replace(spreading([seed], t_end=2.0), exterior=ag.NoFlux(Disc(radius=0.45)))
    mass = ag.solve(problem, tol=1e-6, norm="max").error(lambda t, x: 0.0, "l1")
    assert mass == pytest.approx(np.pi * 0.15**2, abs=1e-9)


def test_the_mean_error_takes_the_same_grid():
    solution = ag.solve(spreading([DISC]), tol=1e-4)
    assert solution.stats.points < 5_000
    assert solution.error(norm="l1") <= 1e-4


def test_the_curves_are_reported_and_saved(tmp_path):
    discs = [Disc((0.3, 0.3), 0.2), Disc((0.75, 0.7), 0.1)]
    solution = ag.solve(spreading(discs), tol=1e-4, norm="max")
    solution.save(tmp_path / "run.npz")
    loaded, x = ag.load(tmp_path / "run.npz"), check_points(discs)
    assert np.array_equal(loaded(x), solution(x))
    curves = sorted(loaded.discontinuities, key=np.mean)
    for curve, disc in zip(curves, discs, strict=True):
        assert disc.distance(curve).max() < 1e-9
        assert np.array_equal(curve[0], curve[-1])
        length = np.linalg.norm(np.diff(curve, axis=0), axis=1).sum()
        assert length == pytest.approx(2 * np.pi * disc.radius, rel=1e-3)


def test_a_picture_shows_the_cells_and_the_curve():
    ax = ag.solve(spreading([DISC]), tol=1e-3).plot()
    drawn = {lines.get_gid(): lines.get_segments() for lines in ax.collections}
    assert len(drawn["cells"]) > 16
    assert DISC.distance(np.vstack(drawn["curves"])).max() < 1e-9


def test_asked_for_by_name_they_go_on_when_the_points_run_out(monkeypatch):
    monkeypatch.setattr("adaptgrid.methods.cut_cells.method.MAX_POINTS", 1000)
    with pytest.warns(ag.AccuracyWarning, match="budget of points"):
        solution = ag.solve(spreading([DISC]), tol=1e-7, method="cut cells")
    assert solution.settings["method"] == "cut cells"


def test_the_rule_of_a_result_is_exact_across_its_curves():
    snapshot = ag.solve(spreading([DISC]), tol=1e-4, save_at=0).at(0)._last
    rule = snapshot.rule()
    area = rule.weights @ rule.values(snapshot.function)[:, 0]
    assert area == pytest.approx(np.pi * DISC.radius**2, rel=1e-9)


def test_with_too_many_curves_the_sparse_grid_takes_over_and_warns(monkeypatch):
    monkeypatch.setattr("adaptgrid.methods.cut_cells.method._MOST_CELLS", {"max": 3})
    with pytest.warns(ag.AccuracyWarning, match='norm="mean"'):
        solution = ag.solve(spreading([DISC]), tol=1e-2, norm="max")
    assert solution.settings["method"] == "sparse grid"
    assert solution.stats.points < 20_000
    assert solution.error(norm="l1") <= 1e-2
    assert solution.error(norm="max") <= solution.error_estimate
