"""Every form of the one-jump expectation, against sums that take no short cut."""

import pickle

import numpy as np
import pytest
from scipy import stats

import adaptgrid as ag
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.integrals.jumps import axiswise, blocks, factorised, sampled
from adaptgrid.integrals.jumps.blocks import jump_blocks
from adaptgrid.integrals.jumps.weights import jump_matrix
from adaptgrid.kernels import gaussian, laplace, power, uniform
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.numerics import executors
from adaptgrid.quadrature import GaussLegendre, MonteCarlo, NewtonCotes, Sparse


def region(dim, broken=False):
    falloff = Falloff(np.array([0.0, 0.5]), np.array([1.0, 1e-4]))
    return Region(np.array([[0.0, 1.0]] * dim), ((falloff, falloff),) * dim, broken)


def ball(x):
    return (((x - 0.45) ** 2).sum(axis=1, keepdims=True) < 0.1) + np.sin(3 * x[:, :1])


def mesh_of(grid, dim, broken=False):
    return grid.mesh(region(dim, broken)).resolve(ball)


def noise(mesh, columns=2):
    return np.random.default_rng(0).normal(size=(len(mesh.points), columns))


def expectation(kernel, mesh, values, rule=None, shares=1, rows=None):
    rows = np.arange(len(values)) if rows is None else rows
    coefficients, total = mesh.coefficients(values), np.zeros(values.shape)
    for block in jump_blocks(kernel, mesh, rows, rule, shares):
        total[block.rows] += pickle.loads(pickle.dumps(block.apply))(coefficients)
    assert not np.delete(total, rows, axis=0).any()
    return total[rows]


def by_pieces(kernel, cuts, mesh, values, x):
    """Integrate the kernel's own formula between the cells' edges and the given cuts."""
    v, (z, w) = mesh.interpolant(values), np.polynomial.legendre.leggauss(20)
    edges = np.union1d(np.clip(mesh.bases[0].edges - x, cuts[0], cuts[-1]), cuts)
    half = np.diff(edges)[:, None] / 2
    e = (edges[:-1, None] + half * (1 + z)).ravel()
    return ((half * w).ravel() * kernel(e)) @ v((x + e)[:, None]) / kernel.rate


def graded_edges(low, high):
    steps = np.geomspace(low, high, 200)
    return np.concatenate([-steps[::-1], [0.0], steps])


LINES = {
    "gaussian": (lambda: gaussian(0.05, 2.0, 0.02), np.linspace(-0.6, 0.6, 61)),
    "narrow": (lambda: gaussian(1e-4, 2.0), np.linspace(-1e-3, 1e-3, 41)),
    "uniform": (lambda: uniform(-0.1, 0.23, 1.0), np.array([-0.1, 0.23])),
    "laplace": (lambda: laplace(0.03, 1.0), np.linspace(-1.2, 1.2, 81)),
    "singular": (lambda: power(-0.5, 0.3, 1.0), graded_edges(1e-30, 0.3)),
    "cauchy": (
        lambda: ag.Kernel.from_distribution(stats.cauchy(0, 0.05), 1),
        graded_edges(1e-3, 1e14),
    ),
    "far": (lambda: uniform(5.0, 6.0, 1.0), np.array([5.0, 6.0])),
}


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("dense_pairs", [0, 10**9], ids=["clusters", "matrix"])
@pytest.mark.parametrize(
    ("grid", "broken"),
    [(ag.Uniform(200, 2), False), (ag.Uniform(150, 5), True), (ag.Adaptive(1e-7), True)],
)
def test_one_dimension_is_exact_for_the_interpolant(name, dense_pairs, grid, broken, monkeypatch):
    monkeypatch.setattr(blocks, "_DENSE_PAIRS", dense_pairs)
    kernel, cuts, mesh = LINES[name][0](), LINES[name][1], mesh_of(grid, 1, broken)
    # At a singularity, x + e must not round across a jump of the interpolant.
    values = np.cos(40 * mesh.points) if name == "singular" else noise(mesh)
    rows = np.arange(0, len(values), 11)
    wanted = [by_pieces(kernel, cuts, mesh, values, x) for x in mesh.points[rows, 0]]
    assert expectation(kernel, mesh, values)[rows] == pytest.approx(np.array(wanted), abs=2e-10)


@pytest.mark.parametrize("name", LINES)
def test_clusters_agree_with_the_matrix_for_any_shares(name):
    kernel, mesh = LINES[name][0](), mesh_of(ag.Uniform(3000), 1)
    values = noise(mesh)
    whole = expectation(kernel, mesh, values)
    matrix = jump_matrix(measure_of(kernel).line, mesh.bases[0], mesh.points[::29, 0])
    assert np.abs(whole[::29] - matrix @ values).max() < 1e-11
    assert np.abs(expectation(kernel, mesh, values, shares=67) - whole).max() < 1e-13


def all_pairs(kernel, mesh, values, rows):
    total = 0.0
    for rate, law in measure_of(kernel).parts:
        matrix = rate / kernel.rate
        for factor, basis, i in zip(law.factors, mesh.bases, mesh.indices.T, strict=True):
            matrix = matrix * jump_matrix(factor, basis, basis.nodes)[np.ix_(i[rows], i)]
        total = total + matrix @ mesh.coefficients(values)
    return total


GRIDS = [
    (2, ag.Uniform((120, 9))),
    (3, ag.Tensor([[0, 0.2, 0.5, 0.6, 1], [0, 0.3, 0.4, 1], np.linspace(0, 1, 7)], 2)),
    (2, ag.Adaptive(1e-2, 1, max_level=6)),
    (3, ag.Adaptive(1e-2, 3, max_level=3)),
    (5, ag.Adaptive(1e-2, 2, max_points=1000)),
]


@pytest.mark.parametrize(("dim", "grid"), GRIDS)
@pytest.mark.parametrize("broken", [False, True])
def test_product_kernels_agree_with_all_pairs(dim, grid, broken, monkeypatch):
    monkeypatch.setattr(executors, "_LEAST_WORK", 1)
    monkeypatch.setattr(factorised, "_TABLE", 20_000)
    kernel = gaussian(np.linspace(0.05, 0.2, dim), 2.0, np.linspace(-0.1, 0.05, dim))
    kernel += gaussian(0.3, 1.0, dim=dim)
    mesh = mesh_of(grid, dim, broken)
    values = noise(mesh, 3)
    rows = np.flatnonzero(mesh.inside | (not broken))
    result = expectation(kernel, mesh, values, rows=rows)
    some = slice(None, None, len(rows) // 40)
    assert np.abs(result[some] - all_pairs(kernel, mesh, values, rows[some])).max() < 1e-11
    assert np.abs(expectation(kernel, mesh, values, None, 3, rows) - result).max() < 1e-13


def test_a_long_axis_of_a_full_grid_goes_by_clusters(monkeypatch):
    kernel, mesh = gaussian([0.1, 0.05], 1.0), mesh_of(ag.Uniform((9, 200)), 2)
    wanted = expectation(kernel, mesh, noise(mesh))
    monkeypatch.setattr(axiswise, "_LONG", 100)
    assert np.abs(expectation(kernel, mesh, noise(mesh)) - wanted).max() < 1e-11


@pytest.mark.parametrize("rule", [GaussLegendre(9), NewtonCotes(4), Sparse(2), MonteCarlo(7, 1)])
@pytest.mark.parametrize(("dim", "grid"), [(1, ag.Uniform(33)), (1, ag.Adaptive(1e-8)), *GRIDS[:4]])
@pytest.mark.parametrize("cached", [0, 10**6])
def test_a_rule_samples_the_interpolant(rule, dim, grid, cached, monkeypatch):
    monkeypatch.setattr(sampled, "_CACHED", cached)
    monkeypatch.setattr(executors, "_LEAST_WORK", 1 + 1000 * cached)
    kernel, mesh = gaussian(0.1, 2.0, 0.03, dim), mesh_of(grid, dim, broken=bool(cached))
    values, rows = noise(mesh), np.arange(0, len(mesh.points), len(mesh.points) // 20)
    offsets, weights = rule.nodes(kernel)
    v = mesh.interpolant(values)
    wanted = [weights @ v(x + offsets.reshape(-1, dim)) / weights.sum() for x in mesh.points[rows]]
    assert np.abs(expectation(kernel, mesh, values, rule, 3, rows) - wanted).max() < 1e-11
