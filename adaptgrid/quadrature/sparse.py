"""Smolyak's sparse rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.laws import Law
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.radial import Radial
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.assembly import by_factors, over_parts
from adaptgrid.quadrature.rule import check_count


@dataclass(frozen=True)
class Sparse:
    """Smolyak's combination of the Gauss rules that have the kernel as their weight function.

    It is exact for polynomials of total degree 2 · `level` + 1, with far fewer nodes than a product
    of rules. Pick it in many dimensions, for a solution that is smooth across the kernel's width.
    """

    level: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.integer(self.level, "level", 0, 20))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and weights that include the kernel. Some weights are negative."""
        return over_parts(kernel, self._for)

    def _for(self, law: Law) -> CubatureRule:
        check_count(cubature.smolyak_size(law.dim, self.level))
        if isinstance(law, Radial):
            return law.around(cubature.gauss(law.length, self.level + 1), self.level + 1)
        return by_factors(law, self._combine)

    def _combine(self, lines: Sequence[PiecewiseDensity]) -> CubatureRule:
        return cubature.smolyak([partial(cubature.gauss, line) for line in lines], self.level)
