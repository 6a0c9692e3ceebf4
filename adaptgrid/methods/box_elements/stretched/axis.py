"""Continuous spectral elements along one axis, and the eigenvectors of their second derivative."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legder

from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# An element outside the domain gains so many degrees at a time, before it is split.
_DEGREE_STEP = 2


@dataclass(frozen=True, eq=False)
class Axis:
    """Lobatto nodes with a lumped mass.

    Attributes:
        edges: Those of the elements. The two `ends` of the domain are among them.
        periodic: Whether the first and the last node are one. Otherwise the derivative is 0 there.
    """

    edges: FloatArray
    degrees: IntArray
    ends: FloatArray
    periodic: bool = False

    @cached_property
    def firsts(self) -> IntArray:
        """The node at each edge."""
        return np.append(0, np.cumsum(self.degrees))

    @cached_property
    def nodes(self) -> FloatArray:
        parts = (self._place(k, legendre.lobatto(n + 1)[:-1]) for k, n in enumerate(self.degrees))
        return np.concatenate([*parts, self.edges[-1:]])

    @cached_property
    def masses(self) -> FloatArray:
        return np.asarray(np.diff(self.edges) @ self.series[:, 0])

    @cached_property
    def series(self) -> FloatArray:
        """Shape (elements, terms, nodes): from nodal values to Legendre coefficients."""
        series = np.zeros((len(self.degrees), self.degrees.max() + 1, self.firsts[-1] + 1))
        for own, first, n in zip(series, self.firsts, self.degrees + 1, strict=False):
            own[:n, first : first + n] = legendre.from_values(legendre.lobatto(n))
        return series

    @property
    def within(self) -> BoolArray:
        """Which elements lie in the domain."""
        return np.asarray((self.edges[:-1] >= self.ends[0]) & (self.edges[1:] <= self.ends[1]))

    def distance(self, x: FloatArray) -> FloatArray:
        """Return how far coordinates lie outside the domain."""
        return np.asarray(np.maximum(self.ends[0] - x, x - self.ends[1]).clip(min=0.0))

    def interpolation(self, x: FloatArray) -> FloatArray:
        """Return the matrix from nodal values to those at x. It is constant beyond the ends."""
        cells = np.searchsorted(self.edges[1:-1], x, side="right")
        z = 2 * (x - self.edges[cells]) / np.diff(self.edges)[cells] - 1
        table = legendre.vandermonde(z.clip(-1, 1), self.series.shape[1])
        matrix = np.empty((len(x), len(self.nodes)))
        for k in np.unique(cells):
            matrix[cells == k] = table[cells == k] @ self.series[k]
        return matrix

    @cached_property
    def first_derivative(self) -> FloatArray:
        """Galerkin's matrix, which averages the two sides at an edge."""
        x, weights, slopes = self._gauss
        return np.asarray((self.interpolation(x).T * weights) @ slopes / self.masses[:, None])

    @cached_property
    def second_derivative(self) -> FloatArray:
        _, weights, slopes = self._gauss
        return np.asarray(-(slopes.T * weights) @ slopes / self.masses[:, None])

    @cached_property
    def modes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The wave numbers, and the matrices from nodal values to modes and back.

        They come from a root of the stiffness matrix, whose square would lose the longest waves.
        """
        from scipy.linalg import svd

        _, weights, slopes = self._gauss
        spread = np.eye(len(self.masses))
        if self.periodic:
            spread = np.vstack([spread[:-1, :-1], spread[0, :-1]])
        basis = spread / np.sqrt(self.masses @ spread)
        _, values, vectors = svd(np.sqrt(weights)[:, None] * slopes @ basis, lapack_driver="gesvd")
        values = np.append(values[: len(vectors) - 1], np.zeros(1 + self.periodic))
        # A periodic axis gets a mode that is 0 everywhere, so there are as many modes as nodes.
        modes = np.pad(basis @ vectors.T, ((0, 0), (0, int(self.periodic))))
        return values, modes.T * self.masses, modes

    def refined(self, marked: BoolArray, degree: int) -> "Axis":
        """Return the axis with the `marked` elements split, or raised if below `degree`."""
        split = marked & (self.degrees >= degree)
        low, high = self.edges[:-1], self.edges[1:]
        # Outside the domain the middle is taken on a logarithmic scale.
        centre = self.ends.mean()
        geometric = centre + np.sign(low - centre) * np.sqrt(
            np.abs((low - centre) * (high - centre))
        )
        middles = np.where(self.within, (low + high) / 2, geometric)
        degrees = np.minimum(self.degrees + _DEGREE_STEP * marked, degree)
        edges = np.union1d(self.edges, middles[split])
        return replace(self, edges=edges, degrees=np.repeat(degrees, 1 + split))

    def _place(self, element: int, z: FloatArray) -> FloatArray:
        low, high = self.edges[element : element + 2]
        return np.asarray(low + (high - low) * (1 + z) / 2)

    @cached_property
    def _gauss(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """As many Gauss nodes as degrees, their weights, and the matrix of the slopes there."""
        parts = []
        for k, (n, width) in enumerate(
            zip(self.degrees.tolist(), np.diff(self.edges), strict=True)
        ):
            z, weights = legendre.gauss(n)
            slopes = legendre.vandermonde(z, n) @ legder(self.series[k, : n + 1])
            parts.append((self._place(k, z), width / 2 * weights, 2 / width * slopes))
        x, weights, slopes = map(np.concatenate, zip(*parts, strict=True))
        return x, weights, slopes
