"""The drift and the diffusion that act on one component of a system, or on all of them."""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.integrals.jumps.extension import Extension, extension_of
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.exteriors import NoFlux
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.survey.reach import outer_box


@dataclass(frozen=True, eq=False)
class LocalTerms:
    """b·∇u + Σ D_ij ∂_i ∂_j u.

    Attributes:
        columns: The components on which they act.
        bounds: The box beyond which the coefficients are continued, rather than asked for.
    """

    drifts: tuple[Drift, ...]
    diffusions: tuple[Diffusion, ...]
    columns: slice
    bounds: FloatArray
    extension: Extension

    @classmethod
    def of(cls, model: Model, region: Region) -> list["LocalTerms"]:
        """Return one for all the components if they are alike, or one for each that has any."""
        local = [term for term in model.terms if isinstance(term, Drift | Diffusion)]
        bounds, groups = model.box if model.stops else outer_box(region), []
        alike = all(term.component is None for term in local)
        for k in [None] if alike else range(model.components):
            if own := [term for term in local if term.component in (None, k)]:
                drifts = tuple(term for term in own if isinstance(term, Drift))
                diffusions = tuple(term for term in own if isinstance(term, Diffusion))
                columns = slice(None) if k is None else slice(k, None, model.components)
                groups.append(cls(drifts, diffusions, columns, bounds, extension_of(model)))
        return groups

    def drift(self, t: float, x: FloatArray) -> FloatArray:
        """Return b, in shape (n, d)."""
        x = self._within_bounds(x)
        return sum((term(t, x) for term in self.drifts), np.zeros(x.shape))

    def diffusion(self, t: float, x: FloatArray) -> FloatArray:
        """Return D, in shape (n, d, d)."""
        x = self._within_bounds(x)
        return sum((term(t, x) for term in self.diffusions), np.zeros((*x.shape, x.shape[1])))

    def conormals(self, t: float, x: FloatArray, axis: int) -> tuple[FloatArray, FloatArray]:
        """Return the diffusion along an axis, and D's column scaled to 1 along it."""
        columns = self.diffusion(t, x)[:, axis]
        spreads = columns[:, axis].clip(0.0)
        conormals = columns / np.where(spreads > 0, spreads, np.inf)[:, None]
        conormals[:, axis] = 1.0
        return spreads, conormals

    @cached_property
    def constant_drift(self) -> FloatArray | None:
        """b, if it is the same everywhere."""
        constant = all(term.constant for term in self.drifts)
        return self.drift(0.0, self.bounds.T)[0] if constant else None

    @cached_property
    def constant_diffusion(self) -> FloatArray | None:
        """D, if it is the same everywhere."""
        constant = all(term.constant for term in self.diffusions)
        return self.diffusion(0.0, self.bounds.T)[0] if constant else None

    def without_diffusion(self) -> "LocalTerms":
        return replace(self, diffusions=())

    def _within_bounds(self, x: FloatArray) -> FloatArray:
        return np.clip(self.extension.points(x), *self.bounds.T)


def is_gaussian(terms: LocalTerms, model: Model) -> bool:
    """Return whether the diffusion is one that `gaussian` integrates, rather than samples."""
    matrix, drift = terms.constant_diffusion, terms.constant_drift
    if matrix is None or not (model.stops or isinstance(model.exterior, NoFlux)):
        return matrix is not None
    diagonal = not np.triu(matrix, 1).any()
    return diagonal and not (model.stops and (drift is None or bool(drift.any())))
