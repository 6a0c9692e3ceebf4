"""Meshes from run to run: refined for the data and for the last run's u, within a budget."""

from dataclasses import replace

import numpy as np

from adaptgrid.methods.sectors.design import Design, Target, tails
from adaptgrid.methods.sectors.layout import AT_APEX, AT_BASE, Layout
from adaptgrid.methods.sectors.mesh import SectorMesh
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.methods.sectors.triangulation import TooIntricate
from adaptgrid.methods.sectors.wall import cross
from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.request import Request

# The most unknowns, times components: a matrix of 200 MB, and half a minute for its eigenvectors.
MAX_UNKNOWNS = 5000

# The data may take this share of the budget, which leaves the rest for u.
_DATA_SHARE = 0.4

# Jumps smooth them, so their error may be this many times that of u.
_DATA_SLACK = 5.0

# The most sectors outside the region, each of which costs a column of blocks of the matrix.
_MAX_OUTER_SECTORS = 500

# Each round of refinement about halves a triangle.
_DATA_ROUNDS = 12

# Beyond the domain only the means of errors count, which are this share of their size.
_MEAN_SHARE = 0.1

# A sector's distance from the domain is taken at these shares of its axes.
_SHARES = np.linspace(0.001, 0.999, 7)

# It counts as at least this, since the rate of the jumps is infinite at 0.
_NEAREST = 0.01

# A refinement that does not fit the budget is tried again for the worst of its sectors, so often.
_RETRIES = 4

# To fit the budget, the error is loosened up to this share of |u|, and then the degree is lowered.
_LOOSEST = 0.01

# The times at which the exterior is sampled, as shares of the end time.
_TIME_SHARES = np.array([0.0, 1 / np.pi, 1.0])


class DesignRefinement:
    """Holds the design of the latest mesh."""

    def __init__(self, request: Request, design: Design, potentials: list[Potential]) -> None:
        self._request, self._model, self._potentials = request, request.model, potentials
        self.design, self._budget = design, MAX_UNKNOWNS // request.model.components

    def resolve_data(self, target: Target, error: float) -> None:
        """Refine until the initial values, the sources and the exterior are within `error`."""
        model = self._model
        for _ in range(_DATA_ROUNDS):
            mesh = SectorMesh(self.design.layout(target), model.box)
            inner, x = mesh.layout.outline.interior, mesh.points
            own = mesh.project(self._request.survey.data)
            values = np.vstack([own, np.zeros((len(x) - len(own), own.shape[1]))])
            # The innermost layer ends on the exterior's values, which the data need not meet.
            excess = self._excess(mesh.layout, mesh.series(values), _DATA_SLACK * error)
            if not inner.all():
                assert model.given
                outer = np.hstack(
                    [model.given(x[len(own) :], t) for t in model.t_end * _TIME_SHARES]
                )
                values = np.vstack([np.zeros((len(own), outer.shape[1])), outer])
                excess[~inner] = self._excess(mesh.layout, mesh.series(values), error)[~inner]
            if not self._refine(target, mesh.layout, excess, _DATA_SHARE * self._budget):
                return

    def resolve(self, target: Target, layout: Layout, series: FloatArray, error: float) -> None:
        """Refine once where the `series` of u on the latest layout miss `error`."""
        # The next layout has a higher degree, which has to fit as well.
        budget = self._budget * (target.degree / (target.degree + 1)) ** 2
        self._refine(target, layout, self._excess(layout, series, error), budget)

    def affordable(self, target: Target, share: float) -> Target:
        """Return the target, or the next looser one whose mesh fits that share of the budget."""
        while self.design.layout(target).unknowns > share * self._budget:
            if target.error < _LOOSEST:
                target = replace(target, error=2 * target.error)
            elif target.degree > 2:
                target = replace(target, degree=target.degree - 1)
            else:
                raise TooIntricate
        return target

    def _refine(self, target: Target, layout: Layout, excess: FloatArray, budget: float) -> bool:
        """Refine as many of the worst sectors as the budget allows, and return whether any were."""
        inner = layout.outline.interior
        if np.count_nonzero(~inner) > _MAX_OUTER_SECTORS:
            excess = excess * inner[:, None]
        for _ in range(_RETRIES):
            if not (excess > 1).any():
                break
            try:
                design = self.design.refined(target, layout, excess)
            except TooIntricate:
                break
            if design.layout(target).unknowns <= max(budget, layout.unknowns):
                self.design = design
                return True
            excess = excess / np.median(excess[excess > 1])
        return False

    def _excess(self, layout: Layout, series: FloatArray, error: float) -> FloatArray:
        """Return each sector's error along and across it, over its share of `error`."""
        sectors, outline = layout.sectors, layout.outline
        sector, low, high, depth = np.array(
            [(e.sector, e.low, e.high, e.depth) for e in layout.elements]
        ).T
        sector, errors = sector.astype(np.int64), tails(layout, series)
        grading = outline.grading[sector]
        # Across the layers the degrees are set in advance, and at the wall u may not be continuous.
        errors[depth < 1, 1] = 0.0
        errors[((grading == AT_BASE) & (high == 1)) | ((grading == AT_APEX) & (low == 0))] = 0.0
        excess, shares = np.zeros((len(sectors), 2)), self._area_shares(layout)
        if self._request.norm == "max":
            np.maximum.at(excess, sector, errors)
        else:
            np.add.at(excess, sector, errors * (high**2 - low**2)[:, None])
            # An even spread of errors would allow each sector less, and a single peak more.
            excess *= (shares * np.sqrt(len(sectors)))[:, None]
        return np.asarray(excess * self._relevance(layout)[:, None] / error)

    def _area_shares(self, layout: Layout) -> FloatArray:
        areas = cross(layout.sectors.rays[:, 0], layout.sectors.rays[:, 1])
        return np.asarray(areas / areas[layout.outline.interior].sum())

    def _relevance(self, layout: Layout) -> FloatArray:
        """Return how much an error in each sector counts in the domain."""
        sectors = layout.sectors
        half = np.diff(self._model.box)[:, 0] / (2 * sectors.scale)
        shares = np.tile(_SHARES, (len(sectors), 1))
        points = sectors.place(np.arange(len(sectors)), 2 * _SHARES - 1, shares)
        distances = (np.abs(points) - half).max(axis=3)
        r = distances.clip(min=_NEAREST)
        rates = np.max([np.abs(potential.tail(r)) for potential in self._potentials], axis=0)
        # The errors of a projection have no low moments, so they cancel at a distance.
        sizes = np.linalg.norm(sectors.rays[:, 0], axis=1)[:, None, None] / layout.degree
        chances = np.minimum(self._model.t_end * rates, 1.0) / ((1 + r) * (1 + r / sizes)) ** 2
        weights = np.where(distances < 0, 1.0, _MEAN_SHARE * chances)
        if self._request.norm == "mean":
            return np.asarray(weights.mean(axis=(1, 2)))
        # The largest error lies next to the wall, where u follows the values just outside.
        return np.asarray(np.where(distances < _NEAREST, 1.0, weights).max(axis=(1, 2)))
