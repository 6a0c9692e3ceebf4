"""The terms of the generator and the inputs of the forcing, on a grid with spectral axes.

A derivative or a mean over shifts raises no degree. So along the spectral axes each constant term
maps the grid's space into itself, by triangular matrices, and is exact. Those are applied first.
A local axis then takes the exact integrals of its functions, and interpolates the result.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from adaptgrid.integrals.jumps.weights import jump_matrix, point_matrix
from adaptgrid.integrals.operator import Operator
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.measure import Parts
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.sparse_grid.grid.leja import NewtonBasis
from adaptgrid.sparse_grid.mixed_mesh import MixedMesh

#: A linear map of the coefficients (n, m) of a mesh.
Map: TypeAlias = Callable[[FloatArray], FloatArray]

# The Gauss nodes on each panel of a law, for its moments up to the highest degree.
_MOMENT_NODES = 40

# A series ends with a term whose weighted surpluses sum to this share of the threshold.
_SERIES_SHARE = 1e-2


def has_moments(law: Law) -> bool:
    """Return whether the means of polynomials under a law are finite, and known here."""
    lines = law.factors if isinstance(law, Product) else (getattr(law, "length", None),)
    return all(line is not None and not line.heavy_tailed for line in lines)


class Calculus:
    """Derivatives and means of the functions of one mesh, from coefficients to coefficients."""

    def __init__(self, mesh: MixedMesh) -> None:
        self.mesh = mesh

    def partial(self, axis: int, coefficients: FloatArray) -> FloatArray:
        if axis in self.mesh.local_axes:
            return self.mesh.along(axis, self._local_slopes[axis], coefficients)
        if axis not in self.mesh.spectral_axes:
            return np.zeros(coefficients.shape)
        return self.mesh.lowered(axis, self.mesh.spectral_axes[axis].derivative, coefficients)

    def transport(self, drift: FloatArray, diffusion: FloatArray) -> Map:
        """Return b·∇ + Σ D_ij ∂_i ∂_j along the spectral axes, for constant b and D."""
        axes = self.mesh.spectral_axes
        matrices = {
            k: (drift[k] * np.eye(len(own.nodes)) + diffusion[k, k] * own.derivative)
            @ own.derivative
            for k, own in axes.items()
            if drift[k] or diffusion[k, k]
        }
        across = 2 * np.triu(diffusion, 1)[np.ix_(list(axes), list(axes))]

        def apply(coefficients: FloatArray) -> FloatArray:
            total = np.zeros(coefficients.shape)
            for k, matrix in matrices.items():
                total += self.mesh.lowered(k, matrix, coefficients)
            if across.any():
                slopes = np.array([self.partial(k, coefficients) for k in axes])
                for k, combined in zip(axes, np.tensordot(across, slopes, 1), strict=True):
                    total += self.partial(k, combined)
            return total

        return apply

    def integral(self, parts: Parts) -> Map:
        """Return v ↦ ∫ v(· + e) w(e) de, for a w that is a sum of multiples of laws."""
        means = [(mass, self._mean(law)) for mass, law in parts]
        return lambda c: sum((mass * mean(c) for mass, mean in means), np.zeros(c.shape))

    def shifts(self, offsets: FloatArray, masses: FloatArray) -> Map:
        """Return v ↦ Σ_q w_q v(· + e_q), on a mesh with no local axis."""
        axes = self.mesh.spectral_axes
        shift = cache(lambda axis, e: axes[axis].expand(axes[axis].nodes - e))
        factors = [{k: shift(k, e[k]) for k in axes if e[k]} for e in offsets.tolist()]
        terms = list(zip(factors, masses.tolist(), strict=True))
        return lambda c: sum((self._product(own, {}, w, c) for own, w in terms), np.zeros(c.shape))

    def gaussian_step(self, means: FloatArray, variances: FloatArray) -> Map:
        """Return the mean over a normal step along the local axes."""
        matrices = {}
        for k, own in self.mesh.local_axes.items():
            if variances[k]:
                line = measure_of(gaussian(math.sqrt(variances[k]), 1.0, means[k])).line
                matrices[k] = sparse.csr_array(jump_matrix(line, own.basis, own.nodes))
            elif means[k]:
                matrices[k] = point_matrix(own.basis, own.nodes + means[k])
        return partial(self._product, {}, matrices, 1.0)

    def _mean(self, law: Law) -> Map:
        if isinstance(law, Radial):
            return partial(self._spherical_mean, law)
        assert isinstance(law, Product)
        mesh, lines = self.mesh, law.factors
        spectral = {k: _mean_matrix(own, lines[k]) for k, own in mesh.spectral_axes.items()}
        local = {
            k: sparse.csr_array(jump_matrix(lines[k], own.basis, own.nodes))
            for k, own in mesh.local_axes.items()
        }
        constant = [line.total for k, line in enumerate(lines) if k not in spectral | local]
        return partial(self._product, spectral, local, math.prod(constant))

    def _product(
        self,
        spectral: dict[int, FloatArray],
        local: dict[int, sparse.csr_array],
        factor: float,
        coefficients: FloatArray,
    ) -> FloatArray:
        for axis, triangle in spectral.items():
            coefficients = self.mesh.lowered(axis, triangle, coefficients)
        for axis, matrix in local.items():
            coefficients = self.mesh.along(axis, matrix, coefficients)
        return factor * coefficients

    def _spherical_mean(self, law: Radial, coefficients: FloatArray) -> FloatArray:
        """Return Σ_k E‖e‖^(2k) Δ^k v / Π_(j≤k) 2j (d + 2j − 2), which is Pizzetti's formula."""
        lengths, masses = law.length.rule(_MOMENT_NODES)
        reach, total = lengths.max(), masses.sum() * coefficients
        laplacian = self.transport(np.zeros(law.dim), reach**2 * np.eye(law.dim))
        for k in range(1, int(self.mesh.tree.total_levels.max()) // 2 + 1):
            coefficients = laplacian(coefficients) / (2 * k * (law.dim + 2 * k - 2))
            total += masses @ (lengths / reach) ** (2 * k) * coefficients
        return np.asarray(total)

    @cached_property
    def _local_slopes(self) -> dict[int, sparse.csr_array]:
        """At a node, where the interpolant has a kink, the mean of the slopes on both sides."""
        return {
            k: point_matrix(own.derivatives, own.nodes) / 2
            + point_matrix(own.derivatives, np.nextafter(own.nodes, -np.inf)) / 2
            for k, own in self.mesh.local_axes.items()
        }


@lru_cache(maxsize=64)
def _mean_matrix(basis: NewtonBasis, line: PiecewiseDensity) -> FloatArray:
    return basis.expectation(*line.rule(_MOMENT_NODES))


class NodalOperator(Operator):
    """An operator on nodal values that works on their coefficients."""

    def __init__(self, mesh: MixedMesh) -> None:
        self._mesh = mesh

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.of(self._mesh.coefficients(values))

    @abstractmethod
    def of(self, coefficients: FloatArray) -> FloatArray:
        """Return the nodal values of its image of the function with these coefficients."""

    @cached_property
    def norm(self) -> float:
        """An estimate, in the norm of the weighted surpluses, from its image of the finest ones."""
        weights = self._mesh.scales[:, None]
        image = self._mesh.coefficients(self.of(1 / weights)) * weights
        return float(np.abs(image).max())


class ConstantTerms(NodalOperator):
    """The sum of some maps of the coefficients, less `rate` times the identity."""

    def __init__(self, mesh: MixedMesh, maps: Sequence[Map], rate: float = 0.0) -> None:
        super().__init__(mesh)
        self._maps, self._rate = maps, rate

    def of(self, coefficients: FloatArray) -> FloatArray:
        return self._mesh.values(self._image(coefficients))

    def exponential(self, duration: float, values: FloatArray) -> FloatArray:
        """With no local axis the operator lowers the degree, so Taylor's series of exp ends."""
        mesh = self._mesh
        assert not mesh.local_axes
        term = mesh.coefficients(values)
        total = term.copy()
        for power in range(1, int(mesh.tree.total_levels.max()) + 1):
            term = duration / power * self._image(term)
            total += term
            if (mesh.scales @ np.abs(term)).max() < _SERIES_SHARE:
                break
        return mesh.values(total)

    def _image(self, coefficients: FloatArray) -> FloatArray:
        return sum((own(coefficients) for own in self._maps), -self._rate * coefficients)


class VaryingTerms(NodalOperator):
    """b·∇ + Σ D_ij ∂_i ∂_j by collocation, for b (n, d) and D (n, d, d) at the nodes."""

    def __init__(
        self, calculus: Calculus, drift: FloatArray | None, diffusion: FloatArray | None
    ) -> None:
        super().__init__(calculus.mesh)
        self._partial, self._factors = calculus.partial, dict[tuple[int, ...], FloatArray]()
        axes = list(calculus.mesh.spectral_axes)
        for i in axes:
            if drift is not None and drift[:, i].any():
                self._factors[i,] = drift[:, i, None]
            for j in axes[: axes.index(i) + 1]:
                if diffusion is not None and diffusion[:, i, j].any():
                    self._factors[i, j] = (2 - (i == j)) * diffusion[:, i, j, None]

    def of(self, coefficients: FloatArray) -> FloatArray:
        total = np.zeros(coefficients.shape)
        slopes = {i: self._partial(i, coefficients) for i in {axes[0] for axes in self._factors}}
        for (i, *second), factor in self._factors.items():
            derivative = self._partial(second[0], slopes[i]) if second else slopes[i]
            total += factor * self._mesh.values(derivative)
        return total
