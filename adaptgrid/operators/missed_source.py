"""What the nodes of a Galerkin method miss of a source that jumps between them."""

from collections.abc import Callable

import numpy as np

from adaptgrid.core.types import FloatArray, Sampler
from adaptgrid.problem.model import Model

# A source that depends on t is projected at these shares of the end time.
_TIME_SHARES = (np.arange(4) + 1 / np.pi) / 4

# Its values at those times count as dependent if they are so to this share.
_RANK_SHARE = 1e-6


class MissedSource:
    """The projection of g(t, x, 0), less its values at the nodes.

    A projection is costly, so there are only a few. At other times the source is fitted at the
    nodes by a combination of those, which is exact for a few shapes with varying strengths.
    """

    def __init__(
        self, model: Model, nodes: FloatArray, project: Callable[[Sampler], FloatArray]
    ) -> None:
        self._model, self._nodes = model, nodes
        times = [0.0] if model.autonomous else (model.t_end * _TIME_SHARES).tolist()

        def sources(x: FloatArray) -> FloatArray:
            return np.hstack([source_of(model, t, x) for t in times])

        # Each has the shape (components, nodes, times).
        nodal, projected = (
            values.reshape(len(nodes), len(times), -1).transpose(2, 0, 1)
            for values in (sources(nodes), project(sources))
        )
        self._missed, self._fit = projected - nodal, np.linalg.pinv(nodal, _RANK_SHARE)

    def __call__(self, t: float) -> FloatArray:
        if self._model.autonomous:
            return self._missed[:, :, 0].T
        weights = self._fit @ source_of(self._model, t, self._nodes).T[:, :, None]
        return np.asarray((self._missed @ weights)[:, :, 0].T)


def source_of(model: Model, t: float, x: FloatArray) -> FloatArray:
    """Return g at u = 0, or 0 where it is not defined there."""
    with np.errstate(all="ignore"):
        values = model.unchecked_forcing(t, x, np.zeros((len(x), model.components)))
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)
