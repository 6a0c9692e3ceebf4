"""The implicit part of a step, u = known + weight · g(t, x, u, inputs), by Newton's method.

Without inputs it is a q × q system at every node. Inputs couple the nodes. They are updated by
Picard's iteration while that converges quickly, and otherwise by a Newton–Krylov iteration, which
the local part of the Jacobian preconditions.
"""

import itertools
from dataclasses import replace

import numpy as np

from adaptgrid.numerics.errors import ConvergenceError
from adaptgrid.numerics.linalg.newton import (
    FoldCrossed,
    NewtonFailure,
    newton_krylov,
    pointwise_newton,
)
from adaptgrid.numerics.types import FloatArray, IntArray, Sampler
from adaptgrid.problem.model import failure, rows_of
from adaptgrid.stepping.linearisation import Linearisation
from adaptgrid.stepping.system import System

# Picard's iteration goes on while each change is at most this share of the one before. A slower
# one would cost more than Newton's method.
_CONTRACTION = 1 / 4

# It ends at the latest when what is left of each component's error is this share of its size.
_ROUND_OFF = 1e-13

# An automatic step, which has a `tol`, is given up for a shorter one after so many Krylov vectors.
_MOST_PRODUCTS = 60


def solve_implicit(
    system: System,
    t: float,
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    tol: float = 0.0,
) -> FloatArray:
    """Return u at the free nodes, to round-off or to `tol`.

    Arrays have shape (n, q), and `guess` has the given values.
    """
    free = system.free
    try:
        u = _at_fixed_inputs(system, t, weights[free], known[free], guess)
        if system.model.inputs:
            u = _picard(system, t, weights[free], known[free], guess, u, tol)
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


def _picard(
    system: System,
    t: float,
    weights: FloatArray,
    known: FloatArray,
    guess: FloatArray,
    u: FloatArray,
    tol: float,
) -> FloatArray:
    """Go on from the solution `u` at the inputs of `guess`."""
    allowed = np.maximum(_ROUND_OFF * np.abs(u).max(axis=0), max(tol, 1e-300))
    change = (np.abs(u - guess[system.free]) / allowed).max()
    while True:
        guess = _with_free(system, guess, u)
        try:
            with np.errstate(all="ignore"):
                u = _at_fixed_inputs(system, t, weights, known, guess)
                before, change = change, (np.abs(u - guess[system.free]) / allowed).max()
        except (NewtonFailure, ConvergenceError):
            break
        if change <= 1:
            return u
        if not change <= _CONTRACTION * before:
            break
    return _newton(system, t, weights, known, guess, tol)


def _newton(
    system: System, t: float, weights: FloatArray, known: FloatArray, guess: FloatArray, tol: float
) -> FloatArray:
    free, x, products = system.free, system.mesh.points[system.free], itertools.count()

    def residual(u: FloatArray) -> FloatArray:
        inputs = rows_of(system.inputs(t, _with_free(system, guess, u)), free)
        left = u - known - weights * system.model.unchecked_forcing(t, x, u, inputs)
        return np.zeros(u.shape) if np.abs(left).max() <= tol else left  # Zero ends the iteration.

    def linearise(u: FloatArray) -> tuple[Sampler, Sampler]:
        jacobian = forcing_jacobian(system, t, _with_free(system, guess, u))
        scaled = replace(
            jacobian,
            pointwise=weights[:, :, None] * jacobian.pointwise,
            couplings=[replace(c, left=weights[:, :, None] * c.left) for c in jacobian.couplings],
        )
        solve = scaled.local_solver(np.ones(1, complex))

        def product(v: FloatArray) -> FloatArray:
            if tol and next(products) > _MOST_PRODUCTS:
                raise NewtonFailure(np.abs(v).max(axis=1).argmax())
            return v - scaled(v)

        return product, lambda r: solve(r[None].astype(complex))[0].real

    return newton_krylov(residual, linearise, guess[free])


def _with_free(system: System, values: FloatArray, u: FloatArray) -> FloatArray:
    values = values.copy()
    values[system.free] = u
    return values
