"""When a step on a Fourier grid is searched for thin layers of the forcing between its stages.

The stages of all nodes together sample g finely over the range of u. That leaves a step which moves
u by more than its range, a g that depends on x, and the very thin layers that g may have at 0.
"""

import numpy as np

from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import rows_of
from adaptgrid.stepping.integrators.thin_layers import StepPath

# The nodes on whose way a step is searched.
_NODES = 64

# A forcing of u alone that has shown no layer at 0 is searched there once in so many crossings.
_ROUTINE_CROSSINGS = 8


class LayerSearch:
    """The search of one run. A change of u below `least` does not count as crossing 0."""

    def __init__(self, least: float) -> None:
        self._least, self._crossings, self._found = least, 0, False

    def missed(
        self, system: FourierSystem, at: Evaluation, h: float, values: FloatArray, stages: int
    ) -> FloatArray | None:
        """Return the errors, at some nodes, from layers that the step to `values` has missed."""
        model, nodes = system.model, self._nodes(system, at.values, values)
        if not len(nodes):
            return None
        nodes = nodes[:: 1 + len(nodes) // _NODES]
        x, u, inputs = system.mesh.points[nodes], at.values[nodes], rows_of(at.inputs, nodes)
        jacobian = model.jacobian(at.t, x, u, model.unchecked_forcing(at.t, x, u, inputs), inputs)
        errors = StepPath(model, x, at.t, h, u, values[nodes], inputs).missed(stages, jacobian)
        self._found |= bool(errors.any())
        return errors

    def _nodes(self, system: FourierSystem, before: FloatArray, after: FloatArray) -> IntArray:
        model, before, after = system.model, np.asfortranarray(before), np.asfortranarray(after)
        change = np.abs(after - before)
        nodes, components = (before * after < 0).nonzero()
        if len(nodes):
            nodes = nodes[np.minimum(change, np.abs(after))[nodes, components] > self._least]
        ranges = before.max(axis=0) - before.min(axis=0)
        if not model.uniform or (2 * change.max(axis=0) > ranges).any():
            return np.append(nodes, system.sample)
        due = self._found or not model.autonomous or self._crossings % _ROUTINE_CROSSINGS == 0
        self._crossings += bool(len(nodes))
        return nodes if due else nodes[:0]
