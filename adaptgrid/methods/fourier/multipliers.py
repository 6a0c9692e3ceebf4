"""The terms of the generator as Fourier multipliers, with pseudospectral variable coefficients."""

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.operator import Operator
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.measure import symbol_on_grid
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.spectrum import along
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import BoolArray, ComplexArray, FloatArray
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term

# An imaginary part below this share of a symbol is the round-off of a symmetric kernel's.
_REAL_SHARE = 1e-15


class ConstantOperator(Operator):
    """The operator that multiplies each mode by its `symbol`, which broadcasts against spectra."""

    def __init__(self, mesh: FourierMesh, symbol: ComplexArray) -> None:
        self._mesh, self.symbol = mesh, real_if_close(symbol)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._mesh.inverse(self.symbol * self._mesh.transform(values))

    @cached_property
    def norm(self) -> float:
        return float(np.abs(self.symbol).max())


class VariableOperator(Operator):
    """A sum of derivatives, each times a coefficient at the nodes.

    Attributes:
        coefficients: Shape (n, derivatives), or one row if they are the same at all nodes.
        symbols: Those of the derivatives.
        reference: For each derivative, a constant that stands for its coefficient.
    """

    def __init__(
        self,
        mesh: FourierMesh,
        coefficients: FloatArray,
        symbols: list[ComplexArray],
        reference: FloatArray,
    ) -> None:
        used = np.flatnonzero(coefficients.any(axis=0))
        self._mesh, self.coefficients = mesh, coefficients[:, used]
        self.symbols, self.reference = [symbols[j] for j in used], reference[used]

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.of_spectrum(self._mesh.transform(values))

    def of_spectrum(self, spectrum: ComplexArray) -> FloatArray:
        if len(self.coefficients) == 1:
            return self._mesh.inverse(self.frozen_symbol * spectrum)
        total = np.zeros((self._mesh.size, spectrum.shape[-1]))
        for coefficient, symbol in zip(self.coefficients.T, self.symbols, strict=True):
            total += coefficient[:, None] * self._mesh.inverse(symbol * spectrum)
        return total

    @property
    def frozen_symbol(self) -> ComplexArray:
        """The symbol that it has with the `reference` in place of its coefficients."""
        return np.asarray(sum(map(np.multiply, self.reference, self.symbols)))

    @cached_property
    def norm(self) -> float:
        largest = np.array([np.abs(symbol).max() for symbol in self.symbols])
        return float((np.abs(self.coefficients) @ largest).max())


class VariableTerm:
    """A drift or a diffusion that varies, as a function of time."""

    def __init__(self, term: Drift | Diffusion, mesh: FourierMesh) -> None:
        self.term, self._mesh, self._pairs = term, mesh, np.triu_indices(len(mesh.shape))
        self._latest: tuple[float, VariableOperator] | None = None

    def __call__(self, t: float) -> VariableOperator:
        if self._latest is None or not (self.term.steady or self._latest[0] == t):
            self._latest = t, self._operator(t)
        return self._latest[1]

    def coefficients(self, t: float, x: FloatArray) -> FloatArray:
        """Return the factors of the derivatives, side by side."""
        if isinstance(self.term, Drift):
            return self.term(t, x)
        rows, columns = self._pairs
        return np.asarray(self.term(t, x)[:, rows, columns] * np.where(rows == columns, 1, 2))

    def overstatement(self, t: float) -> float:
        """Return the largest diffusion in the cell, as a multiple of the largest in the domain."""
        sizes = np.abs(self(t).coefficients).max(axis=1, initial=0.0)
        if isinstance(self.term, Drift) or len(sizes) == 1 or not sizes.any():
            return 1.0
        return float(sizes.max() / (sizes[self._near_domain].max() + 1e-300))

    @cached_property
    def _near_domain(self) -> BoolArray:
        """The nodes within one spacing of the domain, which may be too small to hold any."""
        mesh = self._mesh
        return Region.bare(mesh.box + np.outer(mesh.spacings, [-1, 1])).contains(mesh.points)

    def summed_symbol(self, times: FloatArray, weights: FloatArray) -> ComplexArray:
        """Return a weighted sum of its symbols at the `times`, if it does not depend on x."""
        x = self._mesh.points[:1]
        sums = weights @ np.concatenate([self.coefficients(t, x) for t in times.tolist()])
        return np.asarray(sum(map(np.multiply, sums, self._symbols)))

    @cached_property
    def _symbols(self) -> list[ComplexArray]:
        first = derivatives(self._mesh)
        if isinstance(self.term, Drift):
            return first
        return [real_if_close(first[i] * first[j]) for i, j in zip(*self._pairs, strict=True)]

    def _operator(self, t: float) -> VariableOperator:
        mesh = self._mesh
        if self.term.coefficient.uniform:
            coefficients = self.coefficients(t, mesh.points[:1])
            return VariableOperator(mesh, coefficients, self._symbols, coefficients[0])
        coefficients = mesh.blend(lambda x, _: self.coefficients(t, x))
        least, most = coefficients.min(axis=0), coefficients.max(axis=0)
        reference = (least + most) / 2
        if isinstance(self.term, Diffusion):
            # What a step takes explicitly is stable if it is less than what it takes exactly.
            reference = np.where(self._pairs[0] == self._pairs[1], most, reference)
        return VariableOperator(mesh, coefficients, self._symbols, reference)


def columns_of(term: Term) -> slice:
    """Return the components on which a term acts."""
    return slice(None) if term.component is None else slice(term.component, term.component + 1)


def derivatives(mesh: FourierMesh) -> list[ComplexArray]:
    """Return the symbols of the first derivatives along the axes."""
    return [along(1j * k, axis, len(mesh.shape)) for axis, k in enumerate(mesh.wavenumbers)]


def constant_operator(term: Term, mesh: FourierMesh) -> ConstantOperator:
    """Return the operator of a term that is the same at all times and places."""
    if isinstance(term, Jumps):
        symbol = symbol_on_grid(measure_of(term.kernel), mesh.wavenumbers)
    else:
        k = np.stack(np.meshgrid(*mesh.wavenumbers, indexing="ij", copy=False), axis=-1)
        symbol = term.symbol(k.reshape(-1, k.shape[-1])).reshape(k.shape[:-1])
    return ConstantOperator(mesh, symbol[..., None])


def real_if_close(symbol: ComplexArray) -> ComplexArray:
    """Return a symbol as real numbers, which halve the work, if it is real but for round-off."""
    real = np.abs(symbol.imag).max() <= _REAL_SHARE * np.abs(symbol.real).max()
    return np.ascontiguousarray(symbol.real) if real else symbol
