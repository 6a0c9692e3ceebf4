"""Jumps under `Periodic` and `NoFlux`, against Fourier modes and sums that take no short cut."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

import adaptgrid as ag
from adaptgrid.grids.region import Region
from adaptgrid.integrals.jumps import blocks, sampled
from adaptgrid.integrals.jumps.blocks import jump_blocks
from adaptgrid.integrals.jumps.extension import NEAREST, Extension
from adaptgrid.integrals.jumps.weights import jump_matrix
from adaptgrid.integrals.jumps.wrapping import wrapped_density
from adaptgrid.kernels import gaussian, laplace, power, uniform
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.line_elements.breakpoints import BreakpointPredictor
from adaptgrid.methods.line_elements.mesh import Panels
from adaptgrid.quadrature import GaussLegendre, MonteCarlo

BOX = np.array([[3.0, 5.0], [-1.0, 0.5], [0.0, 1.0], [0.0, 1.0]])


def periodic(dim):
    return Extension(BOX[:dim], periodic=tuple(range(dim)))


def closed(dim):
    return Extension(BOX[:dim], closed=tuple(np.ndindex(dim, 2)))


def expectation(kernel, mesh, values, extension, rule=None):
    total = np.zeros(values.shape)
    for block in jump_blocks(kernel, mesh, np.arange(len(values)), rule, 2, extension):
        total[block.rows] += block.apply(mesh.coefficients(values))
    return total


def cauchy(scale):
    return ag.Kernel.from_distribution(stats.cauchy(0.3, scale), 1.0)


@pytest.mark.parametrize("scale", [0.01, 1.0, 300.0])
def test_a_fat_tail_wraps_to_the_poisson_kernel(scale):
    e, r = np.linspace(-0.99, 0.99, 201), np.exp(-np.pi * scale)
    wanted = (1 - r**2) / (1 + r**2 - 2 * r * np.cos(np.pi * (e - 0.3))) / 2
    found = wrapped_density(measure_of(cauchy(scale)).line, 2.0)(e)
    assert found == pytest.approx(wanted, rel=1e-10)


def test_a_wide_box_wraps_with_its_edges():
    found = wrapped_density(measure_of(uniform(-10.25, 90.5, 1.0)).line, 1.0)
    assert found(np.array([-0.4, -0.1, 0.4])) == pytest.approx(np.array([100, 101, 101]) / 100.75)


def fresnel_symbol(k):
    z = np.sqrt(2 * k * 2.6 / np.pi)
    return special.fresnel(z)[1] / z


SYMBOLS = {
    "narrow": (
        lambda: gaussian(0.05, 2.0, 0.02),
        lambda k: np.exp(0.02j * k - (0.05 * k) ** 2 / 2),
    ),
    "far": (lambda: gaussian(0.4, 2.0, -7.3), lambda k: np.exp(-7.3j * k - (0.4 * k) ** 2 / 2)),
    "wide": (lambda: laplace(3.0, 1.0), lambda k: 1 / (1 + (3 * k) ** 2)),
    "fat": (lambda: cauchy(0.1), lambda k: np.exp(0.3j * k - 0.1 * k)),
    "singular": (lambda: power(-0.5, 2.6, 1.0), fresnel_symbol),
}


@pytest.mark.parametrize("name", SYMBOLS)
@pytest.mark.parametrize("dense_pairs", [0, 10**9], ids=["multipole", "matrix"])
def test_a_periodic_wave_is_multiplied_by_the_symbol(name, dense_pairs, monkeypatch):
    monkeypatch.setattr(blocks, "_DENSE_PAIRS", dense_pairs)
    (kernel, symbol), mesh = SYMBOLS[name], ag.Uniform(150, 7).mesh(Region.bare(BOX[:1]))
    wave = np.exp(1j * np.pi * mesh.points)
    found = expectation(kernel(), mesh, wave.real, periodic(1))
    assert np.abs(found - (symbol(np.pi) * wave).real).max() < 1e-10


def disc(radius):
    return ag.Kernel.radial(lambda r: 1 + 0 * r, radius, 2)


def disc_symbol(radius):
    return lambda k: 2 * special.j1(radius * np.hypot(*k)) / (radius * np.hypot(*k))


def lopsided(dim):
    mean = np.linspace(0.1, 1.3, dim)
    return lambda: gaussian(0.15, 1.0, mean), lambda k: np.exp(1j * k @ mean - 0.15**2 * k @ k / 2)


IN_SPACE = {
    "product": (2, *lopsided(2)),
    "product in 3": (3, *lopsided(3)),
    "disc": (2, lambda: disc(0.3), disc_symbol(0.3)),
    "wide disc": (2, lambda: disc(2.9), disc_symbol(2.9)),
    "fat": (
        2,
        lambda: ag.Kernel.radial(lambda r: (0.04 + r**2) ** -1.5, np.inf, 2),
        lambda k: np.exp(-0.2 * np.hypot(*k)),
    ),
}


@pytest.mark.parametrize("name", IN_SPACE)
@pytest.mark.parametrize("grid", [ag.Uniform(33, 5), ag.Adaptive(1e-4)], ids=["full", "sparse"])
def test_so_it_is_in_more_dimensions(name, grid):
    dim, kernel, symbol = IN_SPACE[name]
    k = 2 * np.pi / np.ptp(BOX[:dim], axis=1)
    mesh = grid.mesh(Region.bare(BOX[:dim])).resolve(lambda x: np.cos(x @ k)[:, None])
    wave = np.exp(1j * mesh.points @ k)[:, None]
    found = expectation(kernel(), mesh, wave.real, periodic(dim))
    assert np.abs(found - (symbol(k) * wave).real).max() < 1e-4


@pytest.mark.parametrize("kind", ["product", "radial"])
@pytest.mark.parametrize("grid", [ag.Uniform(65), ag.Adaptive(1e-4)], ids=["full", "sparse"])
def test_an_integral_stops_at_the_walls(kind, grid):
    radial = ag.Kernel.radial(lambda r: np.exp(-(r**2) / 0.08), np.inf, 2)
    mesh = grid.mesh(Region.bare(BOX[:2]))
    x, kernel = mesh.points, gaussian(0.2, 1.0, dim=2) if kind == "product" else radial
    wanted = np.diff(stats.norm.cdf(BOX[:2], x[:, :, None], 0.2)).prod(axis=1)
    found = expectation(kernel, mesh, np.ones((len(x), 1)), closed(2))
    assert np.abs(found - wanted).max() < (1e-11 if kind == "product" else 1e-5)


@pytest.mark.parametrize("rule", [GaussLegendre(4), MonteCarlo(7, 1)])
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("grid", [ag.Uniform(9), ag.Adaptive(1e-4)], ids=["full", "sparse"])
@pytest.mark.parametrize("cached", [0, 10**6])
def test_a_rule_samples_the_continuation(rule, dim, grid, cached, monkeypatch):
    monkeypatch.setattr(sampled, "_CACHED", cached)
    box, side = BOX[:dim], uniform(-0.7, 2.3, 1.0)
    kernel, mesh = ag.Kernel.product([side] * dim, 1.0), grid.mesh(Region.bare(box))
    values = np.random.default_rng(0).normal(size=(len(mesh.points), 1))
    (offsets, weights), v, (low, high) = rule.nodes(kernel), mesh.interpolant(values), box.T
    y = (mesh.points[:, None] + offsets.reshape(-1, dim)).reshape(-1, dim)
    inside = ((y > low) & (y < high)).all(axis=1, keepdims=True)
    samples = {periodic: v(low + (y - low) % (high - low)), closed: v(y) * inside}
    for kind, sample in samples.items():
        found = expectation(kernel, mesh, values, replace(kind(dim), box=box), rule)[:, 0]
        assert found == pytest.approx(sample.reshape(len(values), -1) @ weights, abs=1e-11)


def test_a_jump_at_the_seam_stays_sharp():
    # A sawtooth. Its Fourier series, less that of the part that has not jumped, converges fast.
    kernel, n = gaussian(0.3, 2.0, 0.45), np.arange(1, 40)
    x = np.concatenate([[3 + 1e-12, 5 - 1e-12], np.linspace(3.01, 4.99, 50)])
    growth = np.exp(2 * np.exp(0.45j * np.pi * n - (0.3 * np.pi * n) ** 2 / 2)) - 1
    smooth = -(2 / (np.pi * n) * growth * np.exp(1j * np.pi * np.outer(x - 3, n))).imag.sum(axis=1)
    problem = ag.Problem(kernel, lambda x: x - 4, (3, 5), 1.0, exterior=ag.Periodic())
    with ThreadPoolExecutor(2) as executor:
        solutions = [
            ag.solve(problem, tol=1e-9),
            ag.solve(problem, grid=ag.Adaptive(1e-10), scheme=ag.Theta(2), executor=executor),
        ]
    for solution in solutions:
        assert np.abs(solution(x) - np.exp(-2) * (x - 4 + smooth)).max() < 1e-9


def test_no_flux_agrees_with_nystrom_for_a_lopsided_kernel_and_two_components():
    kernel, (z, w) = gaussian(0.2, 3.0, 0.1), np.polynomial.legendre.leggauss(12)
    edges = np.union1d(np.linspace(3, 5, 11), [3 + 1 / np.pi])
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + z)).ravel(), (half * w).ravel()
    rates = kernel(x - x[:, None]) * weights
    step = 1.0 * (x < 3 + 1 / np.pi)
    wanted = np.column_stack([linalg.expm(rates - np.diag(rates.sum(axis=1))) @ step, step])
    problem = ag.Problem(
        ag.PerComponent(kernel, None),
        lambda x: np.column_stack([x < 3 + 1 / np.pi] * 2),
        (3, 5),
        1.0,
        exterior=ag.NoFlux(),
    )
    assert np.abs(ag.solve(problem, tol=1e-9)(x) - wanted).max() < 1e-9


def test_a_narrow_copy_is_found_across_the_seam():
    def spike(x, variance=0.002**2):
        return 0.002 / np.sqrt(variance) * np.exp(-((x % 1 - 0.1) ** 2) / (2 * variance))

    x, kernel = np.linspace(0, 1, 2001), gaussian(0.001, 1.0, 2.373)
    wanted = sum(
        stats.poisson.pmf(m, 1.0) * spike(x + 2.373 * m, 0.002**2 + m * 0.001**2) for m in range(15)
    )
    problem = ag.Problem(kernel, spike, (0, 1), 1.0, None, ag.Periodic(), features=[0.1])
    assert np.abs(ag.solve(problem, tol=1e-3)(x) - wanted).max() < 1e-3


@pytest.mark.parametrize("extension", [NEAREST, closed(1), periodic(1)])
def test_weights_that_are_updated_equal_those_computed_anew(extension):
    law, random = measure_of(laplace(0.3, 1.0)).line, np.random.default_rng(0)
    mesh = Panels(1e-6, 10, 10_000, BreakpointPredictor([], 1.0, False)).mesh(Region.bare(BOX[:1]))
    edges = np.linspace(3, 5, 30)
    for _ in range(8):
        dropped = np.delete(edges, random.choice([1, 9, len(edges) - 2]))
        edges = np.union1d(dropped, random.uniform(3, 5, 2))
        mesh = mesh.with_edges(edges)
        x = mesh.points[:, 0]
        anew = jump_matrix(*extension.along(0, law, mesh.bases[0]), x)
        assert np.array_equal(mesh.jump_weights(law, x, extension), anew)


@pytest.mark.parametrize(
    ("rows", "t_end"), [(101, 0.1), pytest.param(401, 1.0, marks=pytest.mark.slow)]
)
def test_a_noisy_table_leaves_its_kinks_on_few_points(rows, t_end):
    e = np.linspace(-0.2, 0.2, rows)
    noise = 1 + 0.1 * np.random.default_rng(0).normal(size=rows)
    table = 16 * np.exp(-(e**2) / 0.005) * noise * (np.abs(e) < 0.2)
    kernel = ag.Kernel.from_table(e, table)
    problem = ag.Problem(kernel, lambda x: 1.0 * (x < 1 / np.pi), (0, 1), t_end)
    solution, offsets = ag.solve(problem, tol=1e-7), np.linspace(-0.25, 0.2, 41) + 1e-4
    # The law of the sum of the jumps, by Gil-Pelaez's inversion of its characteristic function.
    # The table is a sum of hats, and the chance of no jump is taken out.
    k, spacing = np.arange(0.5, 250 * rows), e[1] - e[0]
    transform = (
        spacing
        * np.sinc(k * spacing / (2 * np.pi)) ** 2
        * np.polyval(table[::-1], np.exp(1j * k * spacing))
    )
    mean = spacing * table.sum() * t_end
    jumped = np.exp(-mean) * np.expm1(t_end * transform * np.exp(-0.2j * k))
    below = -np.expm1(-mean) / 2 - (np.exp(-1j * np.outer(offsets, k)) @ (jumped / k)).imag / np.pi
    x = 1 / np.pi - offsets
    assert np.abs(solution(x) - below - np.exp(-mean) * problem.initial(x)).max() < 1e-7
    assert solution.stats.peak_points < 10 * rows


def periodic_interval(x, jumps, low, high):
    """Return the chance that x lands between `low` and `high` modulo 1 after so many jumps."""
    if not jumps:
        return 1.0 * ((x > low) & (x < high))
    ends = np.add.outer([low, high], np.arange(-5, 6))[..., None]
    return np.diff(stats.norm.cdf(ends, x + 0.1 * jumps, 0.15 * jumps**0.5), axis=0).sum(
        axis=(0, 1)
    )


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({"tol": 1e-6}, 1e-6),
        ({"grid": ag.Adaptive(1e-3), "scheme": ag.Theta(2)}, 3e-4),
        ({"grid": ag.Uniform(101), "scheme": ag.Theta(2)}, 5e-3),
    ],
)
def test_periodic_data_with_jumps_one_of_them_at_the_seam(dim, settings, bound):
    def patch(x, jumps=0):
        sides = zip(np.reshape(x, (len(x), -1)).T, [(-1e-99, 1 / 3), (0.2, 0.62)], strict=False)
        return np.prod([periodic_interval(axis, jumps, *ends) for axis, ends in sides], axis=0)

    kernel = gaussian(0.15, 1.0, [0.1] * dim if dim > 1 else 0.1)
    problem = ag.Problem(kernel, patch, [(0, 1)] * dim, 1.0, exterior=ag.Periodic())
    x = np.random.default_rng(0).random((400, dim)).squeeze()
    truth = sum(stats.poisson.pmf(jumps, 1.0) * patch(x, jumps) for jumps in range(13))
    assert np.abs(ag.solve(problem, **settings)(x) - truth).mean() < bound
