"""Jumps with a `jump_size`, and `JumpIntegral`, by sum factorisation.

If the coordinates of e are independent and β_k depends on e through e_k alone, the expectation at a
node is a product of one integral per axis. Each of those is taken as on a line.
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from adaptgrid.elements.assembly import in_time, weighted
from adaptgrid.elements.displaced_jumps import landing_weights
from adaptgrid.integrals.discretisation import Discretisation
from adaptgrid.integrals.jumps.blocks import mixture_blocks
from adaptgrid.integrals.jumps.extension import extension_of
from adaptgrid.integrals.jumps.generator import JumpOperator
from adaptgrid.integrals.jumps.transition import BlockSum
from adaptgrid.integrals.operator import (
    InputOperator,
    Operator,
    OperatorAt,
    TimeDependentSum,
    at_all_times,
)
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.kernels.laws import Product
from adaptgrid.kernels.measure import Parts
from adaptgrid.methods.box_elements.mesh import DiscontinuousBox
from adaptgrid.methods.box_elements.operators import AxisProducts
from adaptgrid.numerics.executors import capacity
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import EPS, BoolArray, FloatArray
from adaptgrid.problem.inputs import JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Jumps, displacement
from adaptgrid.quadrature.displacement import DisplacedJumps

# β is compared at so many marks, across the quantiles of the kernel.
_MARKS = 8

# Two values of β are the same to so many units of round-off in the place and in β.
_NOISE_UNITS = 16

# The shares of the run at which β is compared.
_TIME_SHARES = (0.0, 1 / np.pi, 0.9)


def jump_term(term: Jumps, discretisation: Discretisation[DiscontinuousBox]) -> OperatorAt:
    if not term.size:
        return at_all_times(JumpOperator(term.kernel, discretisation))
    parts = measure_of(term.kernel).parts
    return in_time(partial(ProductJumpOperator, term, parts, discretisation), [term])


def jump_integral(
    entry: JumpIntegral, discretisation: Discretisation[DiscontinuousBox]
) -> InputOperator:
    """Return the BSDE's Γ."""
    model = discretisation.model
    summands = [
        (term.component, in_time(partial(ProductJumpOperator, term, parts, discretisation), [term]))
        for term in model.terms
        if isinstance(term, Jumps) and (parts := weighted(term.kernel, entry.weight).parts)
    ]
    return InputOperator([TimeDependentSum(summands, model.components)])


def unfactorised_jumps(model: Model, x: FloatArray) -> str | None:
    """Return why the jumps from the points x are no product of one integral per axis, or None."""
    weights = [entry.weight for entry in model.inputs if isinstance(entry, JumpIntegral)]
    for term in sized_jumps(model):
        parts = [measure_of(term.kernel).parts, *(weighted(term.kernel, w).parts for w in weights)]
        if not all(isinstance(law, Product) for own in parts for _, law in own):
            return "takes a `jump_size` only if the coordinates of e are independent"
        if _mixes_marks(term, _times(model), x):
            return "takes a `jump_size` only if each of its coordinates depends on one of e"
        if model.dim > 2 and _mixes_places(term, _times(model), x):
            return "takes a `jump_size` only if each of its coordinates depends on one of x"
    return None


def couples_axes(model: Model, x: FloatArray) -> bool:
    """Return whether among the points x the weights along an axis differ from line to line."""
    return any(_mixes_places(term, _times(model), x) for term in sized_jumps(model))


def sized_jumps(model: Model) -> list[Jumps]:
    return [term for term in model.terms if isinstance(term, Jumps) and term.size]


def _times(model: Model) -> list[float]:
    return [share * (model.t_end if np.isfinite(model.t_end) else 1.0) for share in _TIME_SHARES]


def _mixes_marks(term: Jumps, times: Sequence[float], x: FloatArray) -> bool:
    """Return whether at the points x some β_k depends on another coordinate of e than e_k."""
    marks = _sample_marks(term)
    for t in times[: 1 if term.steady else None]:
        sizes = term.sizes(t, x, marks)
        for axis in range(x.shape[1]):
            shuffled = np.where(np.arange(x.shape[1]) == axis, marks, np.roll(marks, 1, axis=0))
            if _differ(term.sizes(t, x, shuffled), sizes, x)[:, axis].any():
                return True
    return False


def _mixes_places(term: Jumps, times: Sequence[float], x: FloatArray) -> bool:
    """Return whether among the points x some β_k depends on another coordinate than x_k."""
    marks = _sample_marks(term)
    for t in times[: 1 if term.steady else None]:
        sizes = term.sizes(t, x, marks)
        for axis in range(x.shape[1]):
            on_a_line = np.where(np.arange(x.shape[1]) == axis, x, x[0])
            if _differ(term.sizes(t, on_a_line, marks), sizes, x)[:, axis].any():
                return True
    return False


class ProductJumpOperator(Operator):
    """∫ (u(x + β) − u(x)) w(e) de, for a sum w of laws with masses of either sign."""

    def __init__(
        self, term: Jumps, parts: Parts, discretisation: Discretisation[DiscontinuousBox], t: float
    ) -> None:
        self._mass = sum(abs(mass) for mass, _ in parts)
        shares = [(mass / self._mass, law) for mass, law in parts]
        model, mesh = discretisation.model, discretisation.mesh
        extension, executor = extension_of(model), discretisation.executor
        # Where u is given β need not be defined, and the result is not used.
        x = model.boundary.clipped(mesh.points)

        def weights(law: Product, axis: int, x: FloatArray) -> FloatArray:
            jumps = DisplacedJumps(law.factors[axis], displacement(term, t, axis), axis)
            return landing_weights(jumps, x, mesh.bases[axis], extension)

        products = [(share, law) for share, law in shares if isinstance(law, Product)]
        self._moved: BlockSum | AxisProducts | _NodeProducts
        if term.size is None:
            rows = discretisation.moving
            blocks = mixture_blocks(shares, mesh, rows, capacity(executor), extension)
            self._moved = BlockSum(mesh, blocks, executor)
        elif _mixes_places(term, [t], x):
            self._moved = _NodeProducts(
                [(share * weights(law, 0, x), weights(law, 1, x)) for share, law in products]
            )
        else:
            # The nodes on the line along each axis through the first one.
            strides = np.cumprod([1, *mesh.shape[:0:-1]])[::-1]
            lines = [x[::stride][:count] for stride, count in zip(strides, mesh.shape, strict=True)]
            self._moved = AxisProducts(
                mesh,
                [
                    (share, {k: weights(law, k, line) for k, line in enumerate(lines)})
                    for share, law in products
                ],
            )
        self._leaving = self._moved(np.ones((len(x), 1)))

    def __call__(self, values: FloatArray) -> FloatArray:
        return self._mass * (self._moved(values) - self._leaving * values)

    @property
    def norm(self) -> float:
        return 2 * self._mass


class _NodeProducts:
    """In the plane, a sum of products of weights along both axes that differ from node to node."""

    def __init__(self, pairs: list[tuple[FloatArray, FloatArray]]) -> None:
        self._pairs = pairs

    def __call__(self, values: FloatArray) -> FloatArray:
        def product(first: FloatArray, second: FloatArray) -> FloatArray:
            halfway = first @ values.reshape(first.shape[1], -1)
            return np.asarray(np.einsum("nj,njm->nm", second, halfway.reshape(*second.shape, -1)))

        return reduce(np.add, (product(*pair) for pair in self._pairs))


def _sample_marks(term: Jumps) -> FloatArray:
    marks, rates = term.marks
    shares = kronecker(_MARKS, marks.shape[1])
    columns = zip(marks.T, shares.T, strict=True)
    return np.column_stack(
        [np.quantile(e, q, weights=np.abs(rates), method="inverted_cdf") for e, q in columns]
    )


def _differ(one: FloatArray, other: FloatArray, x: FloatArray) -> BoolArray:
    """Return by point and axis whether two arrays of β, of shape (n, marks, d), differ."""
    noise = _NOISE_UNITS * EPS * (np.abs(one) + np.abs(x)[:, None])
    return np.asarray((np.abs(one - other) > noise).any(axis=1))
