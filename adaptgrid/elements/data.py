"""The parts of a problem that vary in x whatever u does: coefficients, sources and walls."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.stepping.state import State
from adaptgrid.survey.variation import TermVariation

# The forcing is sampled at so many levels across the range of u.
_LEVELS = 4

# The levels move on by the golden ratio from step to step, which spreads them most evenly.
_GOLDEN = 0.6180339887


@dataclass(frozen=True, eq=False)
class SpatialData:
    """Those parts as the columns of one function, each on the scale of its effect on u.

    Attributes:
        size: A typical |u|.
        duration: The time over which the forcing accumulates in u.
        starts: The times at which layers and kinks may be born: 0, and when the data jump.
        edges_move: Whether a place at which the data jump moves with time.
    """

    model: Model
    size: float
    duration: float
    variation: TermVariation
    starts: tuple[float, ...] = (0.0,)
    edges_move: bool = False

    @property
    def exist(self) -> bool:
        model = self.model
        given = callable(model.boundary.values)
        return bool(self.has_coefficients or given or model.indicator or not model.uniform)

    @property
    def has_coefficients(self) -> bool:
        """Whether a drift, a diffusion or a size of jumps varies, or a Robin side along itself."""
        return bool(self.variation.terms or self.variation.sides)

    def function(self, state: State, times: list[float]) -> Sampler:
        """Return the data at the `times`, with the forcing at values within the range of u."""
        model, inside = self.model, state.values[state.mesh.inside]
        # Panels that move may leave a narrow domain between two nodes.
        inside = inside if len(inside) else state.values
        low, high = inside.min(axis=0), inside.max(axis=0)
        shares = (np.arange(_LEVELS) + (state.steps + 1) * _GOLDEN % 1) / _LEVELS
        # A forcing such as r(x)·u has to show even while u is flat.
        levels = low + shares[:, None] * np.where(high > low, high - low, self.size)
        slopes = (2 * shares - 1) * self.size / np.ptp(model.box)

        def data(x: FloatArray) -> FloatArray:
            columns = [self._coefficients(x, times)]
            for t in times[: 1 if model.autonomous else None]:
                for level, slope in list(zip(levels, slopes, strict=True))[: model.uniform or None]:
                    u = np.broadcast_to(level, (len(x), len(level)))
                    inputs = np.full((len(x), model.input_columns), slope)
                    columns.append(model.sources(t, x, u, self.duration, inputs))
            return np.hstack(columns)

        return data

    def _coefficients(self, x: FloatArray, times: list[float]) -> FloatArray:
        free = self.model.is_free(x)
        columns = [np.full((free.sum(), 1), self.size), *self.variation.columns(times, x[free])]
        values = np.zeros((len(x), sum(column.shape[1] for column in columns)))
        values[free] = np.hstack(columns)
        return values
