"""Spectral elements on sectors: nodal values, Gauss rules, and a lumped mass matrix."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.grids.region import Region
from adaptgrid.methods.sectors.data_rule import DataRule, lagrange
from adaptgrid.methods.sectors.geometry import weighted_gradients
from adaptgrid.methods.sectors.interpolant import SectorInterpolant
from adaptgrid.methods.sectors.layout import AT_BASE, Element, Layout
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import Arrays, BoolArray, FloatArray, IntArray, Sampler

# A node on the wall is moved outwards by this, past the error with which the wall is known.
_NUDGE = 3e-9


@dataclass(frozen=True, eq=False)
class GaussRule:
    """One point more than the degree along each axis of each element of the region.

    Attributes:
        firsts: The first point of each element, and the number of all.
        reference: Shape (n, 2): ξ and t.
        points: In unit coordinates, as are the weights and the derivatives.
        tangents: Shape (n, 2, 2): the derivatives of the point by ξ and by t.
        clearance: About the distance to the nearest side of the element.
        values: From the nodes to the points.
        gradient: The same for the derivative along each axis.
    """

    firsts: IntArray
    reference: FloatArray
    points: FloatArray
    weights: FloatArray
    tangents: FloatArray
    clearance: FloatArray
    values: sparse.csr_array
    gradient: tuple[sparse.csr_array, sparse.csr_array]


@dataclass(frozen=True, eq=False)
class SectorMesh:
    """It is its own grid, since it serves a whole run. Off the region, the exterior gives u."""

    layout: Layout
    box: FloatArray
    exhausted: bool = False

    def mesh(self, region: Region) -> "SectorMesh":
        return self

    def restore(self, region: Region, arrays: Arrays) -> "SectorMesh":
        return SectorMesh(Layout.from_arrays(arrays), self.box, bool(arrays["exhausted"]))

    def arrays(self) -> Arrays:
        return self.layout.arrays() | {"exhausted": np.array(self.exhausted)}

    @cached_property
    def points(self) -> FloatArray:
        layout = self.layout
        points = np.empty((1 + max(e.nodes.max() for e in layout.elements), 2))
        for element in layout.elements:
            points[element.nodes] = self._place(
                element, *map(legendre.lobatto, element.nodes.shape)
            )
        for element in layout.elements:
            if layout.outline.grading[element.sector] == AT_BASE and element.high == 1:
                wall = self._place(element, legendre.lobatto(len(element.nodes)), np.ones(1))[:, 0]
                rays = wall - layout.sectors.apexes[element.sector]
                points[element.nodes[:, -1]] = wall + _NUDGE * rays / np.hypot(*rays.T)[:, None]
        return layout.sectors.from_unit(points)

    @cached_property
    def inside(self) -> BoolArray:
        return np.arange(len(self.points)) < self.layout.unknowns

    @cached_property
    def depths(self) -> FloatArray:
        """For each node, the largest `Element.depth` of its elements."""
        depths = np.zeros(len(self.points))
        for element in self.layout.elements:
            depths[element.nodes] = np.maximum(depths[element.nodes], element.depth)
        return depths

    @cached_property
    def masses(self) -> FloatArray:
        """The integral of each unknown's function, in unit coordinates."""
        return np.asarray(np.maximum(self._inner_rule.masses, self._inner_rule.least)[self.inside])

    @cached_property
    def rule(self) -> GaussRule:
        sectors, columns, matrices, counts = self.layout.sectors, [], [], [0]
        for element in self.layout.elements:
            if not self.layout.outline.interior[element.sector]:
                counts.append(0)
                continue
            (m, n), half = element.nodes.shape, (element.high - element.low) / 2
            (along, first), (z, second) = legendre.gauss(m), legendre.gauss(n)
            (rays,), (slopes,) = sectors.ray(np.array([element.sector]), along)
            rays, slopes = np.repeat(rays, n, axis=0), np.repeat(slopes, n, axis=0)
            along, z = np.repeat(along, n), np.tile(z, m)
            shares = element.low + half * (1 + z)
            jacobian, of_along, of_share = weighted_gradients(rays, slopes, shares)
            gaps = (
                (1 - abs(along)) / np.hypot(*of_along.T),
                half * (1 - abs(z)) / np.hypot(*of_share.T),
            )
            columns.append(
                (
                    np.column_stack([along, shares]),
                    sectors.apexes[element.sector] + shares[:, None] * rays,
                    half * jacobian * np.outer(first, second).ravel(),
                    np.stack([shares[:, None] * slopes, rays], axis=1),
                    jacobian * np.minimum(*gaps),
                )
            )
            (a, da), (b, db) = lagrange(m, m), lagrange(n, n)
            gradient = of_along.T[:, :, None] * np.kron(da, b) + of_share.T[:, :, None] * np.kron(
                a, db / half
            )
            blocks = np.stack([np.kron(a, b), *(gradient / jacobian[:, None])])
            matrices.append((blocks.reshape(3, -1), np.tile(element.nodes.ravel(), m * n)))
            counts.append(m * n)
        entries, nodes = (np.concatenate(part, axis=-1) for part in zip(*matrices, strict=True))
        firsts = np.cumsum(counts)
        rows = np.repeat(np.arange(firsts[-1]), np.repeat(counts, counts))
        shape = firsts[-1], len(self.points)
        values, dx, dy = (sparse.csr_array((own, (rows, nodes)), shape=shape) for own in entries)
        reference, points, weights, tangents, clearance = map(
            np.concatenate, zip(*columns, strict=True)
        )
        return GaussRule(firsts, reference, points, weights, tangents, clearance, values, (dx, dy))

    def project(self, function: Sampler, *, outside: bool = False) -> FloatArray:
        """Return a function's lumped L² projection at the unknowns, or else at the nodes `outside`.

        The function may jump. An apex and the wall keep its own values.
        """
        rule = self._outer_rule if outside else self._inner_rule
        kept, wanted = rule.masses < rule.least, self.inside != outside
        if outside:
            kept |= (self._inner_rule.masses != 0) | (self._inner_rule.least != 0)
        values = rule.tested(function)
        values[wanted & ~kept] /= rule.masses[wanted & ~kept, None]
        if (kept := kept & wanted).any():
            values[kept] = function(self.points[kept])
        return np.asarray(values[wanted])

    def series(self, values: FloatArray) -> FloatArray:
        """Return the Legendre coefficients of all elements, padded to one shape."""
        elements = self.layout.elements
        shape = np.max([element.nodes.shape for element in elements], axis=0)
        series = np.zeros((len(elements), *shape, values.shape[1]))
        for own, element in zip(series, elements, strict=True):
            first, second = map(_to_series, element.nodes.shape)
            own[:, : len(second)] = np.tensordot(first, second @ values[element.nodes], 1)
        return series

    def interpolant(self, values: FloatArray) -> SectorInterpolant:
        layout = self.layout
        sector = np.array([element.sector for element in layout.elements])
        spans = np.array([(element.low, element.high) for element in layout.elements])
        interior = layout.outline.interior[sector]
        return SectorInterpolant(
            layout.sectors, sector, spans, interior, self.series(values), values[-1]
        )

    def snapshot(self, values: FloatArray) -> Snapshot:
        layout, inside = self.layout, self.inside
        spacing = np.linalg.norm(layout.sectors.rays[:, 0], axis=1).min() / (2 * layout.degree)
        levels = np.round(-np.log2(spacing * self.depths[inside])).astype(np.int64)
        return Snapshot(self.interpolant(values), self.points[inside], values[inside], levels)

    def _place(self, element: Element, along: FloatArray, z: FloatArray) -> FloatArray:
        shares = element.low + (element.high - element.low) * (1 + z) / 2
        return np.asarray(
            self.layout.sectors.place(np.array([element.sector]), along, shares[None])[0]
        )

    @cached_property
    def _inner_rule(self) -> DataRule:
        return DataRule(self.layout, len(self.points), interior=True)

    @cached_property
    def _outer_rule(self) -> DataRule:
        return DataRule(self.layout, len(self.points), interior=False)


@cache
def _to_series(count: int) -> FloatArray:
    return legendre.from_values(legendre.lobatto(count))
