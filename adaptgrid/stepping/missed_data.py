"""What the nodes of a Galerkin method miss of data that jump between them."""

from collections.abc import Callable

import numpy as np

from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model

# Data that depend on t are projected at these shares of the end time.
_TIME_SHARES = (np.arange(4) + 1 / np.pi) / 4

# Their values at those times count as dependent if they are so to this share.
_RANK_SHARE = 1e-6


class MissedData:
    """The projection of a `function` of t and x, less its values at the nodes.

    A projection is costly, so there are only a few. At other times the function is fitted at the
    nodes by a combination of those, which is exact for a few shapes with varying strengths.
    """

    def __init__(
        self,
        model: Model,
        function: Callable[[float, FloatArray], FloatArray],
        nodes: FloatArray,
        project: Callable[[Sampler], FloatArray],
    ) -> None:
        self._function, self._nodes, self._steady = function, nodes, model.autonomous
        times = [0.0] if self._steady else (model.t_end * _TIME_SHARES).tolist()

        def at_times(x: FloatArray) -> FloatArray:
            return np.hstack([function(t, x) for t in times])

        # Each has the shape (components, nodes, times).
        nodal, projected = (
            values.reshape(len(nodes), len(times), -1).transpose(2, 0, 1)
            for values in (at_times(nodes), project(at_times))
        )
        self._missed, self._fit = projected - nodal, np.linalg.pinv(nodal, _RANK_SHARE)

    def __call__(self, t: float) -> FloatArray:
        if self._steady:
            return self._missed[:, :, 0].T
        weights = self._fit @ self._function(t, self._nodes).T[:, :, None]
        return np.asarray((self._missed @ weights)[:, :, 0].T)


def source_of(model: Model, t: float, x: FloatArray) -> FloatArray:
    """Return g at u = 0, or 0 where it is not defined there."""
    with np.errstate(all="ignore"):
        values = model.unchecked_forcing(t, x, np.zeros((len(x), model.components)))
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)
