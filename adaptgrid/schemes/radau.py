"""Radau collocation with an error estimate: the scheme behind automatic step control.

The BSDE over one step reads u(t + h) = u(t) + ∫ λ (E[u after one jump] − u) + g ds. Collocation at
s Radau times gives it order 2s − 1, and damps stiff forcing and fast jumps alike. The stages are
solved node by node, and each sweep carries one more jump. If a step holds so many jumps that the
sweeps would crawl, one factorisation sums them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptgrid.core.types import EPS, FloatArray
from adaptgrid.schemes.equation import MATRIX_NODES, Equation
from adaptgrid.schemes.thin_layers import Stride

ComplexArray = NDArray[np.complex128]
Resolvent = Callable[[ComplexArray], ComplexArray]

#: The mean number of jumps in a step, per stage, up to which sweeps converge briskly.
SWEEP_JUMPS = 1.0
_SWEEPS = 60


@dataclass(frozen=True)
class _Tableau:
    """Radau IIA: `derivative` takes the stages' increments to h times their slopes.

    Its eigenvalues `shifts` are listed once per conjugate pair, the real one first.
    """

    nodes: FloatArray
    derivative: FloatArray
    slope_at_start: FloatArray
    shifts: ComplexArray
    to_modes: ComplexArray
    from_modes: ComplexArray


@cache
def _tableau(stages: int) -> _Tableau:
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real
    nodes = np.concatenate([[0.0], (1 + np.sort(roots)[:-1]) / 2, [1.0]])
    distances = nodes[:, None] - nodes + np.eye(stages + 1)
    products = distances.prod(axis=1)
    slopes = products[:, None] / products / distances
    slopes -= np.diag(slopes.sum(axis=1))
    shifts, vectors = np.linalg.eig(slopes[1:, 1:].astype(complex))
    keep = np.argsort(shifts.imag)[stages // 2 :]
    twice = np.append(1.0, np.full(stages // 2, 2.0))
    to_modes, from_modes = np.linalg.inv(vectors)[keep], vectors[:, keep] * twice
    return _Tableau(nodes[1:], slopes[1:, 1:], slopes[0, 1:], shifts[keep], to_modes, from_modes)


def can_factorise(equation: Equation, values: FloatArray) -> bool:
    return equation._has_matrix and values.size <= MATRIX_NODES


def collocate(
    equation: Equation, start: float, u: FloatArray, end: float, stages: int, allowed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the values from `start` to `end`, and each node's error as a multiple of `allowed`.

    `stages` is odd. The error is infinite where the stages could not be found.
    """
    tableau, h, free = _tableau(stages), end - start, equation._free
    # A forcing that switches at either end of the step counts with its value inside.
    inset = min(4 * float(np.spacing(end)), h / 4)
    times = np.clip(start + h * np.append(0.0, tableau.nodes), start + inset, end - inset)
    path = np.repeat(u[None], stages + 1, axis=0)
    if len(equation._given):
        path[:, equation._given] = [equation._outside(t) for t in times]
    jacobian = equation._jacobian(times[stages // 2 + 1], u)
    resolve = _resolvent(equation, u, jacobian, tableau.shifts / h, equation.rate * h / stages)

    allowed = allowed[free, None]
    rise = np.zeros((stages, *u[free].shape))
    before = np.inf
    for sweep in range(_SWEEPS):
        residual = _slopes(equation, times[1:], path[1:]) - _mix(tableau.derivative, rise) / h
        with np.errstate(all="ignore"):
            change = _mix(tableau.from_modes, resolve(_mix(tableau.to_modes, residual))).real
            rise += change
            path[1:, free] = u[free] + rise
            noise = EPS * np.abs(path[:, free]).max(axis=0)
            excess = np.abs(change).max(axis=0) / (0.01 * allowed + 200 * noise)
        size = excess.max()
        # Stagnation well within the tolerance is round-off.
        if size <= 1 or before <= size <= 30:
            break
        if not size < 1e250 or (size > before and sweep > 3) or sweep == _SWEEPS - 1:
            return u[None], _at_nodes(equation, u, np.where(excess < size, 0.0, np.inf))
        before = size

    # The defect of the collocation polynomial at the start, damped as the equation would damp it.
    defect = np.zeros((len(tableau.shifts), *rise.shape[1:]), dtype=complex)
    defect[0] = (
        _slopes(equation, times[:1], path[:1]) - _mix(tableau.slope_at_start[None], rise) / h
    )
    errors = np.abs(resolve(defect)[0]) / (allowed + 2000 * noise)
    if equation._model.forcing:
        stride = Stride(
            equation._model, equation._mesh.points[free], start, h, u[free], path[-1, free]
        )
        errors += stride.overlooked(stages, jacobian) / (allowed + 2000 * noise)
    return path, _at_nodes(equation, u, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))


def _mix(matrix: NDArray[Any], stack: NDArray[Any]) -> NDArray[Any]:
    return np.reshape(matrix @ stack.reshape(len(stack), -1), (-1, *stack.shape[1:]))


def _at_nodes(equation: Equation, u: FloatArray, errors: FloatArray) -> FloatArray:
    everywhere = np.zeros(len(u))
    everywhere[equation._free] = errors.max(axis=1)
    return everywhere


def _slopes(equation: Equation, times: FloatArray, path: FloatArray) -> FloatArray:
    """Return u_t at the free nodes, for values of shape (times, n, q)."""
    columns = path.swapaxes(0, 1).reshape(path.shape[1], -1)
    gains = equation.rate * (equation.jump(columns) - columns)[equation._free]
    slopes = gains.reshape(len(gains), len(times), -1).swapaxes(0, 1)
    if (model := equation._model).forcing:
        x = equation._mesh.points[equation._free]
        pushes = [
            model.unchecked_forcing(t, x, u[equation._free])
            for t, u in zip(times, path, strict=True)
        ]
        slopes = slopes + np.array(pushes)
    return slopes


def _resolvent(
    equation: Equation, u: FloatArray, jacobian: FloatArray, shifts: ComplexArray, jumps: float
) -> Resolvent:
    """Return a solver of (shift − ∂u_t/∂u) v = r for every shift, exact or without the jumps."""
    count, size, _ = jacobian.shape
    if jumps <= SWEEP_JUMPS / 2 or not can_factorise(equation, u):
        blocks = (shifts + equation.rate)[:, None, None, None] * np.eye(size) - jacobian
        if size == 1:
            return lambda r: r / blocks[..., 0]
        inverses = np.linalg.inv(blocks)
        return lambda r: (inverses @ r[..., None])[..., 0]

    from scipy.linalg import lu_factor, lu_solve

    generator = equation._generator[equation._free][:, equation._free]
    matrix = np.kron(-equation.rate * generator, np.eye(size))
    nodes = np.arange(count)
    matrix.reshape(count, size, count, size)[nodes, :, nodes] -= jacobian
    identity = np.eye(count * size)
    factors = [
        lu_factor(matrix + s * identity, overwrite_a=True, check_finite=False) for s in shifts
    ]
    return lambda r: np.reshape(
        [lu_solve(lu, row.ravel(), check_finite=False) for lu, row in zip(factors, r, strict=True)],
        r.shape,
    )
