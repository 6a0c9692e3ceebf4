"""`Raster`, and solves on its pixels against Nyström's method with Gauss's rule on each."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pytest
from scipy import integrate, stats

import adaptgrid as ag

SIGMA, SHIFT, RATE = 0.09, 0.03, 1.5


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def unit(dim):
    return [(0.0, 1.0)] * dim


def kernel(dim):
    return ag.Kernel.product([stats.norm(SHIFT, SIGMA)] * dim, RATE)


def nystrom(problem, edges, count=4):
    """Return the nodes in the region, their weights, and u there at the end."""
    z, w = np.polynomial.legendre.leggauss(count)
    halves, dim = np.diff(edges)[:, None] / 2, problem.kernel.dim
    axis, weights = (edges[:-1, None] + halves * (1 + z)).ravel(), (halves * w).ravel()
    images = (-1, 0, 1) if isinstance(problem.exterior, ag.Periodic) else (0,)
    matrix = sum(stats.norm(SHIFT, SIGMA).pdf(axis - axis[:, None] + k) for k in images) * weights
    points = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    x, inside = points.squeeze(), ((points > 0) & (points < 1)).all(axis=1)
    if region := getattr(problem.exterior, "region", None):
        inside &= region(x) > 0
    free = inside | isinstance(problem.exterior, ag.WholeSpace)

    def spread(u, matrix=matrix):
        table = u.reshape(len(axis), -1)
        return (matrix @ table @ matrix.T if dim == 2 else matrix @ table).ravel()

    given = getattr(problem.exterior, "f", None) or (lambda t, x: 0.0)
    leaving = spread(1.0 * free) if isinstance(problem.exterior, ag.NoFlux) else 1.0

    def slope(t, u):
        u = np.where(free, u, given(t, x))
        inputs = [RATE * spread(entry.of(t, x, u) * free) for entry in problem.inputs]
        return free * (RATE * (spread(u) - leaving * u) + problem.forcing(t, x, u, *inputs))

    start = 1.0 * problem.initial(x)
    u = integrate.solve_ivp(slope, (0, problem.t_end), start, "DOP853", rtol=1e-11, atol=1e-12).y
    return x[inside], reduce(np.multiply.outer, [weights] * dim).ravel()[inside], u[inside, -1]


def invasion(pixels, dim, exterior, order=0):
    habitat = ag.Raster(2 * noise((pixels,) * dim), unit(dim), order)
    return ag.Problem(
        kernel(dim),
        ag.Raster(noise((pixels // 2,) * dim, 1) ** 4, unit(dim)),
        unit(dim),
        1.0,
        lambda t, x, u: u * (habitat(x) * (1 + np.sin(3 * t)) - u),
        exterior,
        features=[habitat],
    )


def land(pixels, dim):
    return ag.Raster(noise((pixels,) * dim, 2) > 0.3, unit(dim))


def test_a_raster_is_constant_or_multilinear():
    values, box = [[1, 2, 3], [5, 6, 9]], [(0, 2), (0, 6)]
    x = [[0.2, 0.1], [1.0, 2.0], [0.9, 5.0], [-7, 3.9], [9, np.inf]]
    assert ag.Raster(values, box)(x).tolist() == [1, 6, 3, 2, 9]
    assert ag.Raster(values, box, order=1)(x) == pytest.approx([1, 3.5, 5.4, 2.45, 9])
    assert ag.Raster([[1, 2], [3, 4]], (0, 1))([[0.2, 0.7]]).tolist() == [[[1, 2], [3, 4]]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ag.Raster([1, 2], unit(2)), "one axis for each"),
        (lambda: ag.Raster([[1, np.nan]], unit(2)), r"nan at \(0, 1\)"),
        (lambda: ag.Raster([1, 2], (0, 1), order=2), "`order`"),
        (lambda: ag.Problem(None, ag.Raster([1, 2], (0, 1)), unit(2), 1), "1 dimension"),
    ],
)
def test_a_bad_raster_is_refused(make, message):
    with pytest.raises(ag.InputError, match=message):
        make()


EXTERIORS = {
    "whole space": lambda dim: ag.WholeSpace(),
    "periodic": lambda dim: ag.Periodic(),
    "no flux": lambda dim: ag.NoFlux(land(10, dim)),
    "given": lambda dim: ag.VolumeConstraint(lambda t, x: 0.3 * t, land(10, dim)),
}


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    ("exterior", "dim"),
    [
        *((name, 1) for name in EXTERIORS),
        ("periodic", 2),
        ("no flux", 2),
        pytest.param("whole space", 2, marks=pytest.mark.slow),
        pytest.param("given", 2, marks=pytest.mark.slow),
    ],
)
def test_tol_is_met_on_pixels(exterior, dim, order):
    tol = 1e-7 if dim == 1 else 1e-3
    problem = invasion(10, dim, EXTERIORS[exterior](dim), order)
    margin = {"whole space": 30, "given": 14}.get(exterior, 0)
    x, weights, u = nystrom(problem, np.arange(-margin, 21 + margin) / 20, 8 // dim - dim + 1)
    solution = ag.solve(problem, tol=tol)
    errors = np.abs(solution(x) - u)
    assert (errors.max() if dim == 1 else weights @ errors) < solution.error_estimate < tol
    assert solution.integrate() == pytest.approx(weights @ u, abs=tol)
    assert solution(solution.points) == pytest.approx(solution.values)
    assert "passed" not in solution.settings


def test_the_largest_error_with_a_convolution():
    base = invasion(10, 2, ag.NoFlux(land(10, 2)))
    problem = replace(
        base,
        forcing=lambda t, x, u, crowding: base.forcing(t, x, u) - u * crowding,
        inputs=[ag.Convolution(kernel(2).reflected(), of=lambda t, y, u: 1 + u * u)],
    )
    x, _, u = nystrom(problem, np.linspace(0, 1, 11), 7)
    assert np.abs(ag.solve(problem, tol=1e-3, norm="max")(x) - u).max() < 1e-3


def test_data_that_jump_within_pixels():
    problem = replace(
        invasion(32, 2, ag.NoFlux()), initial=lambda x: (abs(x - 0.4) < 0.047).all(axis=1), t_end=3
    )
    x, weights, u = nystrom(problem, np.union1d(np.linspace(0, 1, 33), [0.353, 0.447]), 3)
    solution = ag.solve(problem, tol=1e-3)
    assert weights @ np.abs(solution(x) - u) < solution.error_estimate < 1e-3


@pytest.mark.parametrize("start", [0.5, 0.95, 1.25])
def test_margins_follow_where_the_population_is(start):
    spot = ag.Raster(abs(np.arange(-19.5, 40) / 20 - start) < 0.05, (-1, 2))
    problem = replace(invasion(10, 1, ag.WholeSpace()), initial=spot, t_end=3)
    x, _, u = nystrom(problem, np.arange(-50, 71) / 20, 6)
    assert np.abs(ag.solve(problem, tol=1e-6)(x) - u).max() < 1e-6


def test_a_system_keeps_its_mass_at_all_times_and_after_loading(tmp_path):
    start, region = ag.Raster(noise((12, 8, 2)), [(0, 3), (1, 2)]), noise((12, 8), 3) > 0.2
    problem = ag.Problem(
        ag.PerComponent(ag.Kernel.from_table([0, 0.6], [1, 0], rate=2, dim=2), None),
        start,
        start.domain,
        1,
        lambda t, x, u: (u[:, :1] - u[:, 1:]) * [-1, 1],
        ag.NoFlux(ag.Raster(region, start.domain)),
    )
    ag.solve(problem, tol=1e-3, dense_output=True).save(tmp_path / "map.npz")
    solution = ag.load(tmp_path / "map.npz")
    masses = solution.integrate(t=[0, 0.123, 1]).sum(axis=1)
    assert masses == pytest.approx(start.values[region].sum() / 32, rel=1e-6)
    assert solution.integrate(lambda x, u: 1) == pytest.approx(region.sum() / 32)


def test_a_density_keeps_its_mass_under_a_lopsided_kernel():
    start, region = noise((10, 10)), land(10, 2)
    problem = ag.Problem(
        kernel(2), ag.Raster(start, unit(2)), unit(2), 2, None, ag.NoFlux(region), form="forward"
    )
    solution = ag.solve(problem, tol=1e-4, save_at=[0])
    assert solution.integrate() == pytest.approx(np.mean(start * region.values), abs=1e-7)
    assert np.diff(solution.integrate(lambda x, u: x[:, 0] * u, [0, 2])) > 1e-3


@pytest.mark.parametrize(
    "kind", [ag.NoFlux, pytest.param(partial(ag.VolumeConstraint, 0.0), marks=pytest.mark.slow)]
)
def test_a_steady_state_on_a_map(kind):
    habitat = ag.Raster(1 + 2 * noise((10, 10)), unit(2))
    problem = replace(
        invasion(10, 2, kind(land(10, 2))),
        forcing=lambda t, x, u: u * (habitat(x) - u),
        t_end=40,
    )
    x, weights, u = nystrom(problem, np.linspace(0, 1, 11))
    solution = ag.solve(replace(problem, t_end=np.inf), tol=1e-3)
    assert weights @ np.abs(solution(x) - u) < 1e-3


def test_like_repeats_a_run_on_pixels():
    problem = invasion(10, 2, ag.NoFlux(land(10, 2)))
    other, first = replace(problem, kernel=1.05 * problem.kernel), ag.solve(problem, tol=1e-3)
    again = ag.solve(other, like=first)
    assert again.stats.steps == first.stats.steps
    assert 10 * again.error(ag.solve(other, tol=1e-4), "l1") < again.error(first, "l1")


def test_a_checkpoint_of_another_map_is_refused(tmp_path):
    def solve(values):
        problem = ag.Problem(kernel(1), ag.Raster(values, (0, 1)), (0, 1), 1, None, ag.NoFlux())
        return ag.solve(problem, tol=1e-3, checkpoint=tmp_path / "map.npz")

    values = noise(5000)
    assert (solve(values).values == solve(values.copy()).values).all()
    values[1234] += 1e-9
    with pytest.raises(ag.InputError, match="features"):
        solve(values)


def test_one_odd_pixel_is_not_missed_under_diffusion():
    values = np.arange(20_000) == 7001
    problem = ag.Problem(None, ag.Raster(values, (0, 1)), (0, 1), 1, diffusion=1e-4)
    expected = np.diff(stats.norm(0.35, 2e-4**0.5).cdf([0.35005, 0.3501]))[0]
    assert ag.solve(problem, tol=1e-5)(0.35) == pytest.approx(expected, abs=1e-5)
