"""A non-integrable kernel on the user's own grid, by Galerkin's method with its interpolants."""

from dataclasses import replace

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.methods.line_elements.fractional.mesh import SmoothedAdaptation
from adaptgrid.methods.line_elements.fractional.plan import Truncation, fractional_plan, limitation
from adaptgrid.methods.line_elements.fractional.weights import ErrorWeights
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.method import Method
from adaptgrid.stepping.product_plan import orders, perturbation
from adaptgrid.stepping.refinement.amplified_errors import AmplifiedErrors
from adaptgrid.stepping.request import Request
from adaptgrid.stepping.time_loop import Plan

# A grid with no threshold is taken to be good for this share of |u|.
_FIXED_GRID_SHARE = 1e-9

# The share of a grid's accuracy that is spent on cutting off the margins.
_ESCAPE_SHARE = 0.1

# Outside the domain a fixed grid's spacing grows at least like (1 + distance / length)², where the
# length is this share of the width. Each margin then has about that share of the domain's nodes.
_STRETCH_LENGTH = 0.25


class FractionalGivenMethod(Method):
    """One run. Its error is estimated only against another method's result."""

    name = "elements"

    @staticmethod
    def limitation(request: Request) -> str | None:
        return limitation(request)

    def plan(self, accuracy: float, index: int) -> Plan:
        request, grid, size = self.request, self.request.grid, self.survey.size
        assert grid is not None
        accuracy = min(accuracy, getattr(grid, "tol", _FIXED_GRID_SHARE * size))
        truncation = Truncation.of(request, _ESCAPE_SHARE * accuracy / size, index)
        model = truncation.model
        adaptation = MeshAdaptation(model) if request.scheme else AmplifiedErrors(model)
        if isinstance(grid, Adaptive):
            weights = ErrorWeights.of(request)
            adaptation = SmoothedAdaptation(
                model, 1.0, perturbation(request, accuracy), weights=weights
            )
        else:
            truncation = replace(truncation, region=_stretched(truncation.region, grid.order))
        stages = orders(request, accuracy)[1]
        return fractional_plan(request, truncation, grid, adaptation, accuracy, stages=stages)


def _stretched(region: Region, order: int) -> Region:
    """Return the region with weights that fall fast enough for a fixed grid of that `order`."""
    length, sides = _STRETCH_LENGTH * float(np.ptp(region.box)), []
    for falloff in region.margins[0]:
        distances = length * (1.2 ** np.arange(np.log1p(falloff.reach / length) / np.log(1.2)) - 1)
        distances = np.union1d(distances, falloff.distances)
        # The grid widens its cells like the weight to the power −1 / (order + 2).
        most = np.maximum((1 + distances / length) ** (-2.0 * (order + 2)), 1e-100)
        sides.append(Falloff(distances, np.minimum(falloff(distances), most)))
    return replace(region, margins=((sides[0], sides[1]),))
