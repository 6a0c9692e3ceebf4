"""The choices of one run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptgrid.grids.mesh import Grid
from adaptgrid.grids.region import Region
from adaptgrid.stepping.adaptation import MeshAdaptation
from adaptgrid.stepping.integrator import Integrator
from adaptgrid.stepping.system import System
from adaptgrid.survey.events import NO_EVENTS, Events


@dataclass(frozen=True, eq=False)
class Plan:
    """The interchangeable parts of the loop over steps.

    Attributes:
        grid: Makes the first mesh, and restores one from a checkpoint.
        region: The space that the meshes cover.
        discretise: Returns the system on a mesh of `grid`.
        budget: The most work, in nodes times steps.
        events: When the data change abruptly. Steps end there.
    """

    grid: Grid
    region: Region
    discretise: Callable[[Any], System]
    integrator: Integrator
    adaptation: MeshAdaptation
    budget: float = np.inf
    events: Events = NO_EVENTS
