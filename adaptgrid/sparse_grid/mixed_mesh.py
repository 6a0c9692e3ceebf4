"""The adaptive grid with a basis for each axis as the solver sees it, and its fit to a function."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.integrals.jumps.weights import point_matrix
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.sparse_grid.algorithm import coarsen, indicators, missing_children, needed, refine
from adaptgrid.sparse_grid.expectation.poles import Lines
from adaptgrid.sparse_grid.grid.leja import AxisLaw
from adaptgrid.sparse_grid.grid.local_basis import hierarchise_axis
from adaptgrid.sparse_grid.grid.mixed_nodes import MixedNodes
from adaptgrid.sparse_grid.grid.nodes import magnitudes, restored_tree
from adaptgrid.sparse_grid.grid.probes import PROBE_MARGIN, Probes, at_features
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.tree import MISSING, TOO_FINE, coarsest

# Round-off in the surpluses of polynomials, as a share of the largest value. It grows with d and
# with the degree.
_NOISE = 1e-14

# The probes with the largest errors that are examined in one round.
_EXAMINED = 16

# An error depends on an axis if it changes by this share when the probe moves to the axis's centre.
_DEPENDENT_SHARE = 1 / 4

# After so many levels on those axes with no large surplus, all the axes are refined. On one axis
# they would have come closer to the probe than the probes are to each other.
_PATIENCE = 12


@dataclass(frozen=True, eq=False)
class MixedMesh(MixedNodes):
    """The nodes as a `ProductMesh`.

    Attributes:
        stalled: The spectral axes whose surpluses have not decayed by the highest degree, here or
            in an earlier mesh. The mesh then counts as `exhausted`.
    """

    stalled: tuple[int, ...] = field(default=(), kw_only=True)

    @classmethod
    def coarsest(cls, rules: Rules, laws: tuple[AxisLaw, ...]) -> "MixedMesh":
        return cls(rules, coarsest(rules), laws=laws)

    @classmethod
    def restore(cls, rules: Rules, arrays: Arrays) -> "MixedMesh":
        """Return the mesh that gave `arrays`."""
        laws = tuple(AxisLaw(*row) for row in arrays["laws"].tolist())
        if len(laws) != rules.region.dim or not np.isfinite(arrays["laws"]).all():
            raise ValueError("the laws of the axes are damaged")
        stalled = tuple(np.flatnonzero(arrays["stalled"]).tolist())
        tree, exhausted = restored_tree(rules, arrays), bool(arrays["exhausted"])
        return cls(rules, tree, exhausted, laws=laws, stalled=stalled)

    def arrays(self) -> Arrays:
        stalled = np.isin(np.arange(self.tree.dim), self.stalled)
        return super().arrays() | {"laws": np.array(self.laws, float), "stalled": stalled}

    def values(self, coefficients: FloatArray) -> FloatArray:
        """Return the nodal values of the function with these coefficients."""
        values = self.spectral_values(coefficients)
        for lines, at_nodes in self._local_lines.values():
            values = lines.multiply(at_nodes, values)
        return values

    def along(self, axis: int, matrix: sparse.csr_array, coefficients: FloatArray) -> FloatArray:
        """Return those of the interpolant of what a matrix makes of the functions of a local axis.

        It has a row for each node of that axis.
        """
        values = self._local_lines[axis][0].multiply(matrix, coefficients)
        return hierarchise_axis(self.tree, values, self.rules, axis)

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "MixedMesh":
        chosen = self.probes() if probes is None else Probes.at(probes, self.rules)
        return mixed_search(self, function, chosen)[0]

    def refine(self, values: FloatArray, gain: FloatArray | None = None) -> "MixedMesh":
        finer = refine(self, values, gain)
        return finer.with_stalled(indicators(self, values, gain)) if finer is self else finer

    def coarsen(self, values: FloatArray, gain: FloatArray | None = None) -> "MixedMesh":
        return coarsen(self, values, gain)

    def with_stalled(self, eta: FloatArray) -> "MixedMesh":
        """Return the mesh with the axes noted that these indicators show to have stalled."""
        stalled = tuple(sorted({*self.stalled, *np.flatnonzero(self.stalled_axes(eta)).tolist()}))
        return self if stalled == self.stalled else replace(self, stalled=stalled, exhausted=True)

    def snapshot(self, values: FloatArray) -> Snapshot:
        """Return the same polynomials on the Leja nodes of the domain."""
        laws = tuple(AxisLaw(*ends) for ends in self.rules.box.tolist())
        kept = self.tree.inside
        mesh, surpluses = self.subset(kept).with_laws(laws, self.coefficients(values)[kept])
        return mesh.whole_snapshot(mesh.values(surpluses))

    def probes(self) -> Probes:
        """Return probes all over the region on the local axes, and by their laws on the others."""
        plain = replace(self.rules, region=replace(self.rules.region, features=None))
        probes = Probes.spread(plain)
        points = probes.points.copy()
        shares = kronecker(len(points), 3 * self.tree.dim + 4)[:, self.tree.dim + 4 :]
        for k in np.flatnonzero(self.rules.spectral):
            points[:, k] = self.laws[k].quantiles(shares[:, 2 * k : 2 * k + 2])
        named = Probes.at(at_features(self.rules), self.rules)
        return Probes(np.vstack([points, named.points]), np.append(probes.scales, named.scales))

    @cached_property
    def _local_lines(self) -> dict[int, tuple[Lines, sparse.csr_array]]:
        """For each local axis: its lines, and its functions at its nodes."""
        return {
            k: (Lines.of(self.indices, k), point_matrix(own.basis, own.nodes))
            for k, own in self.local_axes.items()
        }


def mixed_search(
    mesh: MixedMesh, function: Sampler, probes: Probes, spare: float = np.inf
) -> tuple[MixedMesh, FloatArray]:
    """Return the mesh that resolves `function`, and the function's values at its nodes.

    The function is called at the nodes, at the `probes`, and at up to `spare` further points that
    show on which axes an error at a probe depends.
    """
    count, dim = len(mesh.tree), mesh.tree.dim
    values, truth = np.split(function(np.concatenate([mesh.points, probes.points])), [count])
    noise = _NOISE * float(np.abs(np.concatenate([values[:1], truth])).max())
    gain, probed = mesh.rules.tol / max(mesh.rules.tol, noise), False
    fruitless = 0
    while True:
        eta = gain * indicators(mesh, values)
        finer = mesh.grown_in_batch(*missing_children(mesh, eta))
        fruitless = fruitless + 1 if finer.tree is mesh.tree else 0
        if fruitless and not (finer := finer.with_stalled(eta)).exhausted:
            found = _unexplained(
                mesh, values, eta, replace(probes, scales=gain * probes.scales), truth
            )
            if found is not None:
                axes = np.ones(dim, bool)
                if fruitless < _PATIENCE and (spare := spare - dim - 1) >= 0:
                    axes = _dependent_axes(mesh, values, function, found)
                slots = _coarsest_slots(mesh, found, axes)
                finer, probed = finer.grown(slots, np.ones(len(slots))), True
        if finer.tree is mesh.tree:
            break
        values, mesh = np.concatenate([values, function(finer.points[len(values) :])]), finer
    if not probed:
        return finer, values
    kept = needed(finer, eta, 1.0)  # Nodes that were added for a probe may have found nothing.
    kept[:count] = True
    return finer.subset(kept), values[kept]


def _unexplained(
    mesh: MixedMesh, values: FloatArray, eta: FloatArray, probes: Probes, truth: FloatArray
) -> FloatArray | None:
    """Return the probe with the largest error that the grid's own estimate does not account for.

    That estimate is the root of Σ (c_i φ_i)², over the nodes at which refinement has stopped. On a
    spectral axis many small surpluses are left out too, so it is at least √n thresholds.
    """
    surpluses = mesh.coefficients(values)
    errors = magnitudes(truth - mesh.expansion(surpluses)(probes.points), truth)
    flagged = probes.above_tolerance(errors / np.sqrt(len(eta) if mesh.rules.spectral.any() else 1))
    stopped = (eta <= 1) | (mesh.tree.children == TOO_FINE).any(axis=(1, 2))
    sizes = np.where(stopped, magnitudes(surpluses, values), 0.0)
    for probe in flagged[:_EXAMINED]:
        expected = np.linalg.norm(sizes * _functions_at(mesh, probes.points[probe]))
        if errors[probe] > PROBE_MARGIN * np.sqrt(mesh.tree.dim) * expected:
            return np.asarray(probes.points[probe])
    return None


def _functions_at(mesh: MixedMesh, x: FloatArray) -> FloatArray:
    """Return φ_i(x) for all the nodes."""
    products = np.ones(len(mesh.tree))
    for k, axis in enumerate(mesh.axes):
        products *= axis.table(x[k : k + 1])[mesh.indices[:, k], 0]
    return products


def _dependent_axes(
    mesh: MixedMesh, values: FloatArray, function: Sampler, x: FloatArray
) -> BoolArray:
    """Return the axes on which the error at x depends."""
    points = np.where(np.eye(len(x) + 1, len(x), -1, dtype=bool), mesh.points[0], x)
    errors = function(points) - mesh.interpolant(values)(points)
    changes = np.abs(errors[1:] - errors[0]).max(axis=1)
    return np.asarray(changes >= min(_DEPENDENT_SHARE * np.abs(errors[0]).max(), changes.max()))


def _coarsest_slots(mesh: MixedMesh, x: FloatArray, axes: BoolArray) -> IntArray:
    """Return the coarsest empty slots over x, of nodes that leave the centre on `axes` alone."""
    tree = mesh.tree
    nodes = np.flatnonzero((_functions_at(mesh, x) != 0) & ~tree.levels[:, ~axes].any(axis=1))
    sides = mesh.rules.spectral | (x > tree.points[nodes])
    slots = (2 * (tree.dim * nodes[:, None] + np.arange(tree.dim)) + sides)[:, axes].ravel()
    slots = slots[tree.children.ravel()[slots] == MISSING]
    totals = tree.total_levels[tree.owners(slots)]
    return np.asarray(slots[totals == totals.min(initial=np.iinfo(int).max)])
