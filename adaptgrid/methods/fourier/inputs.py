"""The forcing's further arguments on a Fourier grid: multipliers, and the trapezoidal rule."""

from abc import ABC, abstractmethod

import numpy as np

from adaptgrid.integrals.operator import InputOperator
from adaptgrid.kernels.signed import SignedMeasure, weighted_measure
from adaptgrid.methods.fourier.mesh import Field, FourierMesh
from adaptgrid.methods.fourier.multipliers import columns_of, derivatives, real_if_close
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.problem.inputs import Convolution, Gradient, Input, JumpIntegral, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps

# The rows of a weight K(x, y) whose integrands the mesh has to resolve.
_WATCHED_ROWS = 5


class FourierInput(ABC):
    """A linear map of u, or of a function G of it: its operand.

    Attributes:
        integrand: G(t, x, u), or None for u itself.
        norm: A bound on the norm of the map.
        total: The most that it makes of the constant 1.
    """

    #: Whether the round-off of the largest value reaches every node.
    spreads_round_off = True

    def __init__(self, integrand: Callback | None, norm: float, total: float) -> None:
        self.integrand, self.norm, self.total = integrand, norm, total
        self.operand_jacobian = InputOperator((), integrand).operand_jacobian

    @abstractmethod
    def __call__(self, operand: Field) -> FloatArray:
        """Return the columns of the input at the nodes."""

    def products(self, operand: FloatArray) -> list[FloatArray]:
        """Return what the map forms at the nodes, which a mesh has to resolve besides u."""
        return [operand] if self.integrand else []


class MultiplierInput(FourierInput):
    """One multiplier, or one for each axis of a gradient."""

    def __init__(
        self, mesh: FourierMesh, symbols: list[ComplexArray], integrand: Callback | None = None
    ) -> None:
        self._mesh, self._symbols = mesh, [real_if_close(symbol) for symbol in symbols]
        norm = max(float(np.abs(symbol).max()) for symbol in self._symbols)
        super().__init__(integrand, norm, float(symbols[0].flat[0].real))

    def __call__(self, operand: Field) -> FloatArray:
        return by_axes([self._mesh.inverse(symbol * operand.spectrum) for symbol in self._symbols])


class TotalInput(FourierInput):
    """The integral over one period."""

    def __init__(self, mesh: FourierMesh, integrand: Callback | None) -> None:
        self._count, volume = mesh.size, float(np.diff(mesh.box).prod())
        super().__init__(integrand, volume, volume)

    def __call__(self, operand: Field) -> FloatArray:
        return np.tile(self.total * operand.values.mean(axis=0), (self._count, 1))


class MatrixInput(FourierInput):
    """The integral over one period with a weight K(x, y), which must be smooth and periodic."""

    def __init__(self, mesh: FourierMesh, weights: FloatArray, integrand: Callback | None) -> None:
        self._matrix = mesh.spacings.prod() * weights
        norm, total = (float(m.sum(axis=1).max()) for m in (np.abs(self._matrix), self._matrix))
        super().__init__(integrand, norm, total)

    def __call__(self, operand: Field) -> FloatArray:
        return np.asarray(self._matrix @ operand.values)

    def products(self, operand: FloatArray) -> list[FloatArray]:
        shares = (np.arange(_WATCHED_ROWS) + 1 / np.pi) / _WATCHED_ROWS
        rows = self._matrix[(shares * len(operand)).astype(int)]
        return [row[:, None] / (np.abs(rows).max() or 1.0) * operand for row in rows]


def by_axes(columns: list[FloatArray]) -> FloatArray:
    """Return one array (n, q) for each axis as the columns of a gradient."""
    if len(columns) == 1:
        return columns[0]
    return np.stack(columns, axis=2).reshape(len(columns[0]), -1)


class InputMaps:
    """The maps of a problem's inputs, as a function of the mesh. Weights are fitted once."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, mesh: FourierMesh) -> list[FourierInput]:
        pairs = zip(self._model.inputs, self._model.integrands, strict=True)
        return [self._map(entry, integrand, mesh) for entry, integrand in pairs]

    def _map(self, entry: Input, integrand: Callback | None, mesh: FourierMesh) -> FourierInput:
        if isinstance(entry, Gradient):
            return MultiplierInput(mesh, derivatives(mesh))
        if isinstance(entry, Convolution):
            symbol = jump_measure(entry).transform_on_grid(mesh.wavenumbers)
            return MultiplierInput(mesh, [symbol[..., None]], integrand)
        if isinstance(entry, JumpIntegral):
            symbol = np.zeros((*map(len, mesh.wavenumbers), self._model.components), complex)
            for term, measure in self._weighted[entry]:
                own = measure.transform_on_grid(mesh.wavenumbers) - measure.total
                symbol[..., columns_of(term)] += own[..., None]
            return MultiplierInput(mesh, [symbol])
        if entry.weight is None:
            return TotalInput(mesh, integrand)
        x, dim = mesh.points, self._model.dim
        weight = Callback(entry.weight, "weight", (), {"y": () if dim == 1 else (dim,)})
        weights = weight(np.repeat(x, len(x), axis=0), None, np.tile(x, (len(x), 1)))
        return MatrixInput(mesh, weights.reshape(len(x), len(x)), integrand)

    @cached_property
    def _weighted(self) -> dict[Input, list[tuple[Jumps, SignedMeasure]]]:
        """For each JumpIntegral, the jump terms with their measures η·γ."""
        terms = [term for term in self._model.terms if isinstance(term, Jumps)]
        return {
            entry: [(term, weighted_measure(term.kernel, entry.weight, "weight")) for term in terms]
            for entry in self._model.inputs
            if isinstance(entry, JumpIntegral)
        }
