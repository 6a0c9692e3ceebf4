"""Jumps whose size depends on the place, by product integration of the panels' polynomials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids import legendre
from adaptgrid.grids.mesh import ProductMesh
from adaptgrid.operators.discretisation import Discretisation
from adaptgrid.operators.jumps.extension import extension_of
from adaptgrid.operators.operator import Operator
from adaptgrid.quadrature.displacement import DisplacedJumps

# Rows are taken in groups of about so many pairs of node and piece, which bounds the memory.
_GROUP = 20_000


@dataclass(frozen=True, eq=False)
class DisplacedJumpOperator(Operator):
    """`mass` · ∫ (u(x + β) − u(x)) ρ(e) de, as a full matrix."""

    jumps: DisplacedJumps
    mass: float
    discretisation: Discretisation[ProductMesh]

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.matrix @ values

    @property
    def norm(self) -> float:
        return 2 * self.mass

    @property
    def has_matrix(self) -> bool:
        return True

    @cached_property
    def matrix(self) -> FloatArray:
        mesh, rows = self.discretisation.mesh, self.discretisation.moving
        x, pieces = mesh.points[:, 0], len(self.jumps.density.edges) + len(mesh.bases[0].edges)
        entries = np.zeros((len(x), len(x)))
        for group in np.array_split(rows, min(1 + len(rows) * pieces // _GROUP, len(rows))):
            entries[group] = self._landings(x[group])
        entries[np.diag_indices(len(x))] -= entries.sum(axis=1)
        return self.mass * entries

    def _landings(self, x: FloatArray) -> FloatArray:
        """Return ∫ φ(x + β) ρ de for each place (rows) and function φ of the mesh (columns)."""
        (basis,), extension = (
            self.discretisation.mesh.bases,
            extension_of(self.discretisation.model),
        )
        edges, terms, cells = basis.edges, basis.terms, len(basis.edges) - 1
        periodic = extension.periods is not None
        rows, landings, weights = self.jumps.rule(x, edges, terms, periodic=periodic)
        landings = extension.points(landings[..., None])[..., 0]
        if extension.bounded and not periodic:
            weights = weights * ((landings >= edges[0]) & (landings <= edges[-1]))
        cell = np.searchsorted(edges[1:-1], landings, side="right")
        z = np.clip(2 * (landings - edges[cell]) / np.diff(edges)[cell] - 1, -1.0, 1.0)
        places = (terms * (rows[:, None] * cells + cell))[..., None] + np.arange(terms)
        products = weights[..., None] * legendre.vandermonde(z, terms)
        moments = np.bincount(places.ravel(), products.ravel(), len(x) * cells * terms)
        return basis.gather(np.asarray(moments, dtype=float).reshape(len(x), -1))
