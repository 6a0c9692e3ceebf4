"""A correction to the nodal values of a forcing that jumps along a fixed curve or surface.

The nodes get the mean of such a forcing over an element wrong by the order of their spacing. So the
forcing is projected once, at one time and one value of u. In each element the difference from the
nodal values is then scaled by the present height of the jump, taken between two of its nodes.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model, rows_of

# A difference of more than this many times the element's range is no effect of a jump within it.
_LARGEST_SHARE = 2.0


@dataclass(frozen=True, eq=False)
class SubcellCorrection:
    """At the `nodes`, add `shares` of the forcing at the places `high` less that at `low`."""

    model: Model
    nodes: IntArray
    shares: FloatArray
    high: FloatArray
    low: FloatArray

    @classmethod
    def of(
        cls, model: Model, mesh: ProductElementMesh, nodal: FloatArray, projected: FloatArray
    ) -> "SubcellCorrection":
        """Return the correction from the values (n,) of one sample of the forcing."""
        differs = np.zeros([len(edges) - 1 for edges in mesh.edges], dtype=bool)
        differs[mesh.elements_of(mesh.points[nodal != projected])] = True
        elements = np.argwhere(differs)
        nodes = mesh.nodes_of(elements).reshape(len(elements), mesh.grid.terms**differs.ndim)
        rows, own = np.arange(len(nodes)), nodal[nodes]
        high, low = nodes[rows, own.argmax(axis=1)], nodes[rows, own.argmin(axis=1)]
        shares = (projected - nodal)[nodes] / (np.ptp(own, axis=1, keepdims=True) + 1e-100)
        usable = np.abs(shares).max(axis=1) < _LARGEST_SHARE
        places = (np.repeat(mesh.points[k[usable]], nodes.shape[1], axis=0) for k in (high, low))
        return cls(model, nodes[usable].ravel(), shares[usable].reshape(-1, 1), *places)

    def __call__(self, t: float, values: FloatArray, inputs: FloatArray | None) -> FloatArray:
        """Return the correction at all nodes."""
        total, arguments = np.zeros(values.shape), (values[self.nodes], rows_of(inputs, self.nodes))
        high, low = (self.model.unchecked_forcing(t, x, *arguments) for x in (self.high, self.low))
        total[self.nodes] = self.shares * (high - low)
        return total
