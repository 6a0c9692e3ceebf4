"""A function on a Fourier mesh, by its nodal values and by its spectrum."""

from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.numerics.types import ComplexArray, FloatArray


class Field:
    """The `values` at the nodes. They are transformed when `spectrum` is first read, if ever."""

    def __init__(
        self, mesh: FourierMesh, values: FloatArray, spectrum: ComplexArray | None = None
    ) -> None:
        self._mesh, self.values, self._spectrum = mesh, values, spectrum

    @property
    def spectrum(self) -> ComplexArray:
        if self._spectrum is None:
            self._spectrum = self._mesh.transform(self.values)
        return self._spectrum
