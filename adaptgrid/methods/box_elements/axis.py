"""Spectral elements along one axis: Gauss–Lobatto nodes with a lumped mass matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legder
from scipy import sparse

from adaptgrid.elements.galerkin import Line, LocalOperator
from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Region
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# A diffusion counts as at least this share of its largest, which keeps the eigenbasis well scaled.
_LEAST_SHARE = 1e-8


class AxisModes(NamedTuple):
    """A second derivative as `to_values` · diag(−`wavenumbers`²) · `to_modes`."""

    wavenumbers: FloatArray
    to_modes: FloatArray
    to_values: FloatArray


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    """A polynomial on each element. Arrays by element are padded to the highest degree.

    Attributes:
        edges: Those of the elements. The two `ends` of the domain are among them.
        periodic: Whether the last element joins the first. Otherwise u′ = 0 at the outer edges.
    """

    edges: FloatArray
    degrees: IntArray
    ends: FloatArray
    periodic: bool = False

    #: The nodes that two neighbouring elements have in common.
    shared: ClassVar[int]

    @property
    @abstractmethod
    def nodes(self) -> FloatArray:
        """In increasing order."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int((self.degrees + 1 - self.shared).sum()) + self.shared

    @property
    def terms(self) -> int:
        """The most nodes of an element."""
        return int(self.degrees.max()) + 1

    @property
    def widths(self) -> FloatArray:
        return np.diff(self.edges)

    @property
    def within(self) -> BoolArray:
        """Which elements lie in the domain."""
        return np.asarray((self.edges[:-1] >= self.ends[0]) & (self.edges[1:] <= self.ends[1]))

    @property
    def inside(self) -> BoolArray:
        """Which nodes lie in the domain."""
        return np.asarray(self.distance(self.nodes) == 0)

    @cached_property
    def stencils(self) -> IntArray:
        """Shape (elements, terms): the nodes of each element."""
        counts = self.degrees + 1 - self.shared
        firsts = np.cumsum(counts) - counts
        steps = np.minimum(np.arange(self.terms), self.degrees[:, None])
        return np.asarray(firsts[:, None] + steps, dtype=np.int64)

    @cached_property
    def shapes(self) -> FloatArray:
        """Shape (elements, terms, terms): from the values there to Legendre coefficients."""
        z = 2 * (self.nodes[self.stencils] - self.edges[:-1, None]) / self.widths[:, None] - 1
        shapes = np.zeros((len(z), self.terms, self.terms))
        for count in np.unique(self.degrees + 1):
            own = self.degrees + 1 == count
            shapes[own, :count, :count] = legendre.from_values(z[own, :count])
        return shapes

    @cached_property
    def basis(self) -> Basis:
        rows = np.repeat(np.arange(self.stencils.size), self.terms)
        columns = np.repeat(self.stencils, self.terms, axis=0).ravel()
        return Basis(
            self.nodes, self.edges, sparse.csr_array((self.shapes.ravel(), (rows, columns)))
        )

    @cached_property
    def masses(self) -> FloatArray:
        """The weights of Lobatto's rule."""
        weights = self.widths[:, None] * self.shapes[:, 0]
        return np.asarray(np.bincount(self.stencils.ravel(), weights.ravel()), dtype=float)

    @cached_property
    def fitter(self) -> Fitter:
        """One that only places nodes and cuts, clear of round-off."""
        return Fitter(self.terms, lambda low, *_: low, Region.bare(self.ends[None]).gap(0), 0)

    def distance(self, x: FloatArray) -> FloatArray:
        """Return how far coordinates lie outside the domain."""
        return np.asarray(np.maximum(self.ends[0] - x, x - self.ends[1]).clip(min=0.0))

    def element_of(self, x: FloatArray) -> IntArray:
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def interpolation(self, x: FloatArray) -> FloatArray:
        """Return the matrix from nodal values to those at x. It is constant beyond the edges."""
        own = self.element_of(x)
        z = 2 * (x - self.edges[own]) / self.widths[own] - 1
        return self._rows(own, legendre.vandermonde(z.clip(-1, 1), self.terms))

    def with_edges(self, edges: FloatArray) -> Self:
        """Return the axis with other edges. An element gets the degree at its lower edge."""
        if np.array_equal(edges, self.edges):
            return self
        return replace(self, edges=edges, degrees=self.degrees[self.element_of(edges[:-1])])

    def in_domain(self) -> Self:
        return self.with_edges(self.edges[self.distance(self.edges) == 0])

    def _rows(self, elements: IntArray, weights: FloatArray) -> FloatArray:
        """Return a matrix on the nodal values, from weights on those elements' coefficients."""
        matrix = np.zeros((len(elements), self.size))
        entries = np.einsum("nk,nks->ns", weights, self.shapes[elements])
        np.add.at(matrix, (np.arange(len(elements))[:, None], self.stencils[elements]), entries)
        return matrix


class ContinuousAxis(Axis):
    """The continuous Galerkin method, whose elements may differ in degree."""

    shared = 1

    @cached_property
    def nodes(self) -> FloatArray:
        triples = zip(self.edges, self.widths, self.degrees.tolist(), strict=False)
        parts = (low + h * (1 + legendre.lobatto(p + 1)[:-1]) / 2 for low, h, p in triples)
        return np.concatenate([*parts, self.edges[-1:]])

    @cached_property
    def first(self) -> FloatArray:
        """The matrix of u′, which averages the two sides at an edge."""
        x, weights, slopes = self._gauss
        return np.asarray((self.interpolation(x).T * weights) @ slopes / self.masses[:, None])

    @cached_property
    def second(self) -> FloatArray:
        """The matrix of u″."""
        _, weights, slopes = self._gauss
        return np.asarray(-(slopes.T * weights) @ slopes / self.masses[:, None])

    @cached_property
    def modes(self) -> AxisModes:
        """Those of u″, by the SVD of a root of the stiffness: its square loses the long waves."""
        from scipy.linalg import svd

        _, weights, slopes = self._gauss
        spread = np.eye(self.size)
        if self.periodic:
            spread = np.vstack([spread[:-1, :-1], spread[0, :-1]])
        basis = spread / np.sqrt(self.masses @ spread)
        _, values, vectors = svd(np.sqrt(weights)[:, None] * slopes @ basis, lapack_driver="gesvd")
        values = np.append(values[: len(vectors) - 1], np.zeros(1 + self.periodic))
        # A periodic axis gets a mode that is 0 everywhere, so there are as many modes as nodes.
        modes = np.pad(basis @ vectors.T, ((0, 0), (0, int(self.periodic))))
        return AxisModes(values, modes.T * self.masses, modes)

    @cached_property
    def _gauss(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """As many Gauss nodes as degrees, their weights, and the matrix of u′ there."""
        z, weights = np.hstack([legendre.gauss(p) for p in self.degrees.tolist()])
        own = np.repeat(np.arange(len(self.degrees)), self.degrees)
        slopes = legendre.vandermonde(z, self.terms - 1) @ legder(np.eye(self.terms))
        half = self.widths[own] / 2
        matrix = self._rows(own, slopes / half[:, None])
        return self.edges[own] + half * (1 + z), half * weights, matrix


@dataclass(frozen=True, eq=False)
class DiscontinuousAxis(Axis):
    """The discontinuous Galerkin method, with the same degree on every element.

    Attributes:
        walls: Whether u is given below the domain, and above it.
    """

    walls: tuple[bool, bool] = (False, False)

    shared = 0

    @cached_property
    def nodes(self) -> FloatArray:
        return self.fitter.nodes(self.edges[:-1], self.edges[1:]).ravel()

    @cached_property
    def free(self) -> BoolArray:
        """The nodes at which u is unknown."""
        return self.inside | ~np.where(self.nodes < self.ends[0], *self.walls)

    @cached_property
    def second(self) -> FloatArray:
        """The matrix of u″, in the symmetric interior penalty form."""
        return LocalOperator.of(self.line, np.zeros(self.size), self.free.astype(float)).matrix

    @cached_property
    def upwind(self) -> list[FloatArray]:
        """u′ from above and from below. It is 0 at an end from which it would look outwards."""
        return [self._first(np.full(self.size, wind)) for wind in (1.0, -1.0)]

    @cached_property
    def oblique_upwind(self) -> list[FloatArray]:
        """The same where u′ need not vanish at a wall, as under a correlated diffusion."""
        inner = np.ones(self.size)
        inner[[0, -1]] = self.periodic
        return [self._first(wind * inner) for wind in (1.0, -1.0)]

    @cached_property
    def central(self) -> FloatArray:
        """u′ with the mean of both sides at an edge, and the given value at a wall."""
        return self._averaged(self.free.astype(float))

    @cached_property
    def gradient(self) -> FloatArray:
        """u′ with the shares of the two sides that `second` has."""
        return self._averaged(self.free / self.line.weights)

    @cached_property
    def divergence(self) -> FloatArray:
        """The negative adjoint of `gradient`."""
        weights = self.line.weights
        return np.asarray(-(self.gradient.T * (self.free * weights)) / weights[:, None])

    def modes(self, diffusion: FloatArray, on_sides: FloatArray | float = 0.0) -> AxisModes:
        """Return those of D u″ at the free nodes, for the `diffusion` D there.

        `on_sides` is what the conditions at the ends add to `second`.
        """
        shares = (diffusion / (diffusion.max() or 1.0)).clip(_LEAST_SHARE)
        weights, second = (
            self.line.weights[self.free],
            (self.second + on_sides)[self.free][:, self.free],
        )
        scales = np.sqrt(shares / weights)
        values, vectors = np.linalg.eigh((scales * weights)[:, None] * second * scales)
        wavenumbers = np.sqrt(diffusion.max() * (-values).clip(0.0))
        return AxisModes(wavenumbers, vectors.T / scales, scales[:, None] * vectors)

    @cached_property
    def line(self) -> Line:
        return Line(self.edges, self.terms, self.periodic)

    def _averaged(self, conductances: FloatArray) -> FloatArray:
        (below, above), wind = conductances[self.line.joints], np.zeros(self.size)
        wind[self.line.joints] = (below - above) / (below + above + 1e-300)
        return self._first(wind)

    def _first(self, wind: FloatArray) -> FloatArray:
        return LocalOperator.gradient(self.line, wind).matrix
