"""What a quadrature rule has to provide."""

from typing import Protocol, runtime_checkable

from adaptgrid.core.types import FloatArray
from adaptgrid.kernels.kernel import Kernel


@runtime_checkable
class Rule(Protocol):
    """Any object with this one method can be passed as `quadrature=`."""

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return offsets e and weights w such that Σ w f(e) approximates ∫ f(e) γ(e) de.

        The offsets have shape (n,) in one dimension and (n, d) in more.
        """
