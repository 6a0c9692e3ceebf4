"""The implicit part of a step, u = known + weight · g(t, x, u, inputs), by Newton's method.

Without inputs it is a q × q system at every node. Inputs couple the nodes: the solution at fixed
inputs then starts a Newton–Krylov iteration, which the local part of the Jacobian preconditions.
"""

from dataclasses import replace

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray, Sampler
from adaptgrid.linalg.newton import FoldCrossed, NewtonFailure, newton_krylov, pointwise_newton
from adaptgrid.operators.linearisation import Linearisation
from adaptgrid.operators.system import System
from adaptgrid.problem.model import failure, rows_of


def solve_implicit(
    system: System, t: float, weights: FloatArray, known: FloatArray, guess: FloatArray
) -> FloatArray:
    """Return u at the free nodes. Arrays have shape (n, q), and `guess` has the given values."""
    free = system.free
    try:
        u = _at_fixed_inputs(system, t, weights[free], known[free], guess)
        if system.model.inputs:
            u = _coupled(system, t, weights[free], known[free], _with_free(system, guess, u))
    except NewtonFailure as error:
        what = "the implicit step found no solution"
        if isinstance(error, FoldCrossed):
            what = "the forcing grows too fast for the step"
        raise failure(what, t, system.mesh.points[free][error.row]) from None
    return u


def forcing_jacobian(system: System, t: float, values: FloatArray) -> Linearisation:
    """Return the derivative of g by the values at the free nodes, through its inputs too."""
    whole = system.linearisation(t, values)
    return replace(whole, couplings=whole.couplings[len(system.generator(t).summands) :])


def _at_fixed_inputs(
    system: System, t: float, weights: FloatArray, known: FloatArray, guess: FloatArray
) -> FloatArray:
    model, free = system.model, system.free
    x, inputs = system.mesh.points[free], rows_of(system.inputs(t, guess), free)

    def forcing(rows: IntArray, u: FloatArray) -> FloatArray:
        return model.unchecked_forcing(t, x[rows], u, rows_of(inputs, rows))

    def jacobian(rows: IntArray, u: FloatArray, g: FloatArray) -> FloatArray:
        return model.jacobian(t, x[rows], u, g, rows_of(inputs, rows))

    g = model.checked_forcing(t, x, guess[free], inputs)
    return pointwise_newton(forcing, jacobian, weights, known, guess[free], g)


def _coupled(
    system: System, t: float, weights: FloatArray, known: FloatArray, guess: FloatArray
) -> FloatArray:
    free, x = system.free, system.mesh.points[system.free]

    def residual(u: FloatArray) -> FloatArray:
        inputs = rows_of(system.inputs(t, _with_free(system, guess, u)), free)
        return u - known - weights * system.model.unchecked_forcing(t, x, u, inputs)

    def linearise(u: FloatArray) -> tuple[Sampler, Sampler]:
        jacobian = forcing_jacobian(system, t, _with_free(system, guess, u))
        scaled = replace(
            jacobian,
            pointwise=weights[:, :, None] * jacobian.pointwise,
            couplings=[replace(c, left=weights[:, :, None] * c.left) for c in jacobian.couplings],
        )
        solve = scaled.local_solver(np.ones(1, complex))
        return lambda v: v - scaled(v), lambda r: solve(r[None].astype(complex))[0].real

    return newton_krylov(residual, linearise, guess[free])


def _with_free(system: System, values: FloatArray, u: FloatArray) -> FloatArray:
    values = values.copy()
    values[system.free] = u
    return values
