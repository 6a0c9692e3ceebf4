"""The meshes of `Adaptive`: their invariants on random regions, and how they follow a function."""

import numpy as np
import pytest

import adaptgrid as ag
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.sparse_grid.grid.nodes import largest_first

LINE = Region.bare(np.array([[0.0, 1.0]]))


def padded(box, reaches, broken):
    def falloff(reach):
        return Falloff(np.array([0.0, reach]), np.array([1.0, 1e-3]))

    return Region(box, tuple(tuple(map(falloff, pair)) for pair in reaches), broken)


def front(region, at, steepness=30):
    low, width = region.box[:, 0], np.diff(region.box)[:, 0]
    return lambda x: np.tanh(steepness * (((x - low) / width).mean(axis=1, keepdims=True) - at))


def settle(mesh, function):
    """Refine and coarsen, as a solver does, until nothing changes."""
    for _ in range(200):
        coarser = mesh.coarsen(function(mesh.points))
        following = coarser.refine(function(coarser.points))
        if np.array_equal(following.points, mesh.points):
            return following
        mesh = following
    raise AssertionError("the mesh flickers")


def nodes(mesh):
    return set(map(tuple, mesh.points.tolist()))


class Case:
    """A mesh after random rounds of refinement and coarsening, on a random region."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        dim, self.order, kind = 1 + seed % 4, 1 + seed % 3, seed // 12
        low, width = rng.normal(0, 10, dim), 10 ** rng.uniform(-2, 2, dim)
        box = np.column_stack([low, low + width])
        reaches = width[:, None] * rng.uniform(0.1, 3, (dim, 2))
        self.region = padded(box, reaches, kind == 2) if kind else Region.bare(box)
        self.grid = ag.Adaptive(1.0, self.order, 2, 7, rng.choice([200, 2000]).item())
        self.mesh = self.grid.mesh(self.region)
        for change in [*rng.permutation(["refine"] * 6 + ["coarsen"]), "refine"]:
            count = len(self.mesh.points)
            spikes = 3.0 * (rng.random((count, 1)) < 3 / count)
            self.mesh = getattr(self.mesh, change)(spikes)
        self.values = rng.normal(size=(len(self.mesh.points), 2))
        self.inner = low + width * rng.random((100, dim))
        self.x = np.vstack([self.inner, low + width * rng.uniform(-2, 3, (100, dim))])


@pytest.fixture(scope="module", params=range(36))
def case(request):
    return Case(request.param)


def test_nodes_are_distinct_and_have_their_parents(case):
    mesh, box = case.mesh, case.region.box
    assert len(nodes(mesh)) == len(mesh.points)
    assert np.array_equal(mesh.inside, case.region.contains(mesh.points))
    assert mesh.inside.sum() <= case.grid.max_points
    # From the coordinates alone: in units of level 7, both ends of a node's support are nodes.
    scaled = 128 * (mesh.points[mesh.inside] - box[:, 0]) / np.diff(box)[:, 0]
    ticks = scaled.round().astype(int)
    assert np.abs(scaled - ticks).max() < 1e-8
    present = set(map(tuple, ticks.tolist()))
    for node in present:
        for axis, tick in enumerate(node):
            step = tick & -tick
            for end in [64] if tick in (0, 64, 128) else [tick - step, tick + step]:
                assert (*node[:axis], end, *node[axis + 1 :]) in present


def test_the_interpolant_takes_the_values_at_the_nodes(case):
    mesh = case.mesh
    # Beside a broken face the nodes are a few units of round-off apart; they are checked below.
    rows = mesh.inside if case.region.broken else slice(None)
    x = mesh.points[rows]
    if case.region.broken:
        x = x - (x == case.region.box[:, 1]) * np.spacing(np.abs(x))
    assert np.abs(mesh.interpolant(case.values)(x) - case.values[rows]).max() < 1e-7


def test_interpolation_is_linear_and_keeps_constants(case):
    mixed = case.mesh.interpolant(case.values @ [[2.0], [-3.0]] + 5)(case.x)
    parts = case.mesh.interpolant(case.values)(case.x)
    assert np.abs(mixed - (parts @ [[2.0], [-3.0]] + 5)).max() < 1e-9


def test_the_interpolant_is_the_sum_over_the_bases_of_the_axes(case):
    mesh, products = case.mesh, 1.0
    for axis, basis in enumerate(mesh.bases):
        assert np.array_equal(basis.nodes[mesh.indices[:, axis]], mesh.points[:, axis])
        functions = basis.combine(np.eye(len(basis.nodes)))(case.x[:, axis])
        products = products * functions[:, mesh.indices[:, axis]]
    total = products @ mesh.coefficients(case.values)
    assert np.abs(total - mesh.interpolant(case.values)(case.x)).max() < 1e-7


def test_values_outside_do_not_reach_the_interpolant_inside(case):
    changed = np.where(case.mesh.inside[:, None], case.values, 1e6)
    before, after = (case.mesh.interpolant(v)(case.inner) for v in (case.values, changed))
    assert np.abs(before - after).max() < 1e-12


def test_refinement_keeps_the_interpolant_and_coarsening_undoes_it(case):
    mesh = case.mesh
    function = mesh.interpolant(case.values)
    finer = mesh.refine(case.values * (case.rng.random((len(mesh.points), 1)) < 0.02))
    count = len(mesh.points)
    assert np.array_equal(finer.points[:count], mesh.points)
    values = np.vstack([case.values, function(finer.points[count:])])
    assert np.abs(finer.interpolant(values)(case.inner) - function(case.inner)).max() < 1e-7
    assert nodes(finer.coarsen(np.ones_like(values))) == nodes(case.grid.mesh(case.region))


def test_a_restored_mesh_is_the_same_and_goes_on_the_same(case):
    mesh, copy = case.mesh, case.grid.restore(case.region, case.mesh.arrays())
    assert copy.exhausted == mesh.exhausted
    assert np.array_equal(copy.coefficients(case.values), mesh.coefficients(case.values))
    values = case.values / 10
    assert np.array_equal(copy.refine(values).points, mesh.refine(values).points)
    assert np.array_equal(copy.coarsen(values).points, mesh.coarsen(values).points)


def test_a_snapshot_lies_in_the_domain_and_rebuilds_to_the_bit(case):
    snapshot = case.mesh.snapshot(1e3 * case.values)
    function = snapshot.function
    assert case.region.contains(snapshot.points).all()
    assert np.abs(function(snapshot.points) - snapshot.values).max() < 1e-4
    rebuilt = type(function).from_arrays(function.arrays())
    assert np.array_equal(rebuilt(case.inner), function(case.inner))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_broken_region_holds_a_jump_at_its_faces(dim):
    region = padded(np.array([[0.0, 1.0]] * dim), [(0.5, 0.5)] * dim, True)

    def function(x):
        return np.where(region.contains(x), np.sin(x.sum(axis=1)), 7 + x[:, 0] ** 2)[:, None]

    mesh = ag.Adaptive(1e-6).mesh(region).resolve(function)
    x = np.full((6, dim), 0.37)
    x[:, 0] = [-0.01, -1e-12, 0, 1, 1 + 1e-12, 1.01]
    assert mesh.interpolant(function(mesh.points))(x) == pytest.approx(function(x), abs=1e-5)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("order", [1, 3])
def test_the_mesh_follows_a_front_and_coarsens_behind_it(dim, order):
    region = Region.bare(np.array([[2.0, 5.0]] * dim))
    start = ag.Adaptive(1e-3, order).mesh(region)
    mesh = start.resolve(front(region, 0.3))
    for at in np.linspace(0.3, 0.7, 9):
        mesh = settle(mesh, front(region, at))
    function, x = front(region, 0.7), np.random.default_rng(0).uniform(2, 5, (2000, dim))
    assert np.abs(mesh.interpolant(function(mesh.points))(x) - function(x)).max() < 5e-3
    assert len(mesh.points) < 2.5 * len(start.resolve(function).points)


def test_a_mesh_with_nothing_to_change_is_returned_as_it_is():
    function = front(LINE, 0.3)
    mesh = ag.Adaptive(1e-4).mesh(LINE).resolve(function)
    values = function(mesh.points)
    assert mesh.resolve(function) is mesh.refine(values) is mesh.coarsen(values) is mesh


@pytest.mark.parametrize("dim", [1, 2])
def test_given_probes_find_what_the_meshs_own_miss(dim):
    region = padded(np.array([[0.0, 1.0]] * dim), [(1, 1)] * dim, False)
    mesh, spot = ag.Adaptive(1e-2).mesh(region), np.full((1, dim), 0.31)

    def spike(x):
        return np.exp(-((x - spot) ** 2).sum(axis=1, keepdims=True) * 10.0 ** (17 - 5 * dim))

    for blind in (None, spot[:0], spot + 9):
        assert mesh.resolve(spike, blind) is mesh
    finer = mesh.resolve(spike, spot)
    assert finer.interpolant(spike(finer.points))(spot) == pytest.approx(1, abs=0.02)
    assert finer.probes is mesh.probes


def test_the_last_points_of_a_budget_go_to_the_largest_surplus():
    mesh = ag.Adaptive(1e-3, 1, min_level=3, max_points=11).mesh(LINE)
    heights = {0.125: 1.0, 0.375: 2.0, 0.625: 2.1, 0.875: 0.5}
    finer = mesh.refine(np.array([[heights.get(x, 0.0)] for x in mesh.points[:, 0]]))
    assert nodes(finer) - nodes(mesh) == {(0.5625,), (0.6875,)}
    assert finer.exhausted
    assert not mesh.exhausted


def test_a_spent_budget_moves_to_where_it_is_needed_more():
    mesh = ag.Adaptive(1e-9, 1, max_points=80).mesh(LINE).resolve(front(LINE, 0.2))
    assert mesh.exhausted
    function, x = front(LINE, 0.8), np.linspace(0, 1, 2001)[:, None]
    mesh = settle(mesh, function)
    assert len(mesh.points) <= 80
    assert np.abs(mesh.interpolant(function(mesh.points))(x) - function(x)).max() < 0.02


def test_gain_scales_the_surplus_of_each_node():
    mesh = ag.Adaptive(1.0, 1).mesh(LINE)
    x = mesh.points
    assert mesh.refine(x**2) is mesh
    assert (mesh.refine(x**2, np.where(x[:, 0] < 0.5, 100.0, 1.0)).points[len(x) :] < 0.5).all()
    assert len(mesh.refine(x**2, np.full(len(x), 100.0)).points) == 17


@pytest.mark.parametrize("count", [0, 7, 500])
def test_the_queue_agrees_with_a_full_sort(count):
    surpluses = np.random.default_rng(0).lognormal(0, 8, 200)
    assert np.array_equal(largest_first(surpluses, count), np.argsort(-surpluses)[:count])


def test_foreign_or_damaged_arrays_are_refused():
    plane, grid = Region.bare(np.array([[0.0, 1.0]] * 2)), ag.Adaptive(1e-2)
    mesh = grid.mesh(plane)
    with pytest.raises(ValueError, match="do not belong"):
        grid.restore(Region.bare(2 * plane.box), mesh.arrays())
    function = mesh.interpolant(mesh.points)
    with pytest.raises(ValueError, match="before its parent"):
        type(function).from_arrays(function.arrays() | {"parents": function.parents + 10**6})
