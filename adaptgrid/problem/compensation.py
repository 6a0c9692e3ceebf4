"""The drift −∫ β γ de that takes the mean out of integrable jumps."""

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.coefficients import Coefficient
from adaptgrid.problem.terms import Drift, Jumps
from adaptgrid.quadrature.assembly import by_axis
from adaptgrid.quadrature.displacement import DisplacedJumps, Displacement

# The nodes of the product of Gauss rules for the mean of β: 20 per axis in the plane.
_NODES = 400

# The fewest nodes along an axis, which are exact for a β of degree 5.
_LEAST_PER_AXIS = 3

# β is called on about so many pairs of point and mark at a time, which bounds the memory.
_PAIRS = 2**20


def compensator(jumps: Jumps) -> Drift | None:
    """Return the drift that goes with the jumps, if their kernel is compensated."""
    measure = measure_of(jumps.kernel)
    if jumps.size is None:
        drift = measure.compensation
        return Drift(Coefficient(drift, drift.shape), jumps.component) if drift.any() else None
    if not measure.compensated_parts:
        return None
    shape = () if measure.dim == 1 else (measure.dim,)
    function = _OnLine(jumps) if measure.dim == 1 else _InSpace(jumps)
    source = Callback(function, "jump_size", shape)
    return Drift(Coefficient(source, shape, jumps.steady, derived=True), jumps.component)


def displacement(jumps: Jumps, t: float, axis: int = 0) -> Displacement:
    """Return β along an axis at the time t. The rest of e is that of a usual jump."""
    if (size := jumps.size) is None:
        return lambda x, e: e
    if jumps.kernel.dim == 1:
        return lambda x, e: size(x, t, e[:, None])[:, 0]
    marks, rates = jumps.marks
    usual, own = marks[rates.argmax()], np.arange(jumps.kernel.dim) == axis
    return lambda x, e: size(x, t, np.where(own, e[:, None], usual))[:, axis]


class _OnLine:
    def __init__(self, jumps: Jumps) -> None:
        self._jumps = jumps

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        total, size = np.zeros(len(x)), displacement(self._jumps, t)
        for rate, law in measure_of(self._jumps.kernel).compensated_parts:
            assert isinstance(law, Product)
            total -= rate * DisplacedJumps(law.factors[0], size).mean(x[:, None])
        return total


class _InSpace:
    def __init__(self, jumps: Jumps) -> None:
        measure = measure_of(jumps.kernel)
        count = max(round(_NODES ** (1 / measure.dim)), _LEAST_PER_AXIS)
        rules = [
            (rate, *by_axis(law, lambda line: cubature.gauss(line, count), count))
            for rate, law in measure.compensated_parts
        ]
        self._jumps = jumps
        self._marks, self._rates = cubature.joined([(e, rate * p) for rate, e, p in rules])

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        groups = np.array_split(x, 1 + len(x) * len(self._marks) // _PAIRS)
        return -np.vstack([self._rates @ self._jumps.sizes(t, own, self._marks) for own in groups])
