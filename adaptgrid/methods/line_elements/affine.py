"""Exact steps for a linear equation whose terms do not change: du/dt = M u + r, by exp(hM)."""

from dataclasses import replace

import numpy as np

from adaptgrid.numerics.linalg.exponential import exponential_less_one
from adaptgrid.numerics.types import EPS, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.system import System
from adaptgrid.survey.affine import AffineMap

# Up to so many unknowns the exponential costs less than the Radau steps that it replaces.
_MOST_UNKNOWNS = 700

# The round-off in the matrix, in units of that of its entries.
_NOISE_UNITS = 64


def may_be_affine(model: Model) -> bool:
    """Return whether nothing but the forcing's dependence on u is left to check."""
    return model.autonomous and not model.inputs and all(term.steady for term in model.terms)


def affine_path(
    system: System, values: FloatArray, duration: float, parts: int, size: float, tol: float
) -> FloatArray | None:
    """Return u after each of so many equal `parts` of the duration, or None if that is unsafe.

    It is so if the forcing is not affine along the way, or if round-off could exceed `tol` in
    values of the given `size`.
    """
    model, free = system.model, system.free
    x, u = system.mesh.points[free], values[free]
    if u.size > _MOST_UNKNOWNS:
        return None
    forcing = AffineMap.of_forcing(model, 0.0, x, size)
    # A u that takes only the values 0 and `size` fits any forcing.
    if not forcing.holds_at(u, np.full(u.shape, size / np.pi)):
        return None
    jacobian = replace(system.linearisation(0.0, values), pointwise=forcing.slopes)
    # Rounding the matrix puts a source into its narrowest panel, which then spreads.
    if (
        not jacobian.has_matrix
        or _NOISE_UNITS * EPS * size * (jacobian.norm * duration) ** 0.5 > tol
    ):
        return None
    outside = values.copy()
    outside[free] = 0.0
    augmented = np.zeros((u.size + 1,) * 2)
    augmented[:-1, :-1], augmented[:-1, -1] = (
        jacobian.matrix,
        system.slope(0.0, outside).ravel() / size,
    )
    increment, state = exponential_less_one(duration / parts * augmented), np.append(u, size)
    path = np.repeat(values[None], parts, axis=0)
    for stage in path:
        state += increment @ state
        stage[free] = state[:-1].reshape(u.shape)
    return path if forcing.holds_at(*path[:, free]) else None
