"""The hierarchical grid as a `ProductMesh`."""

import numpy as np

from adaptgrid.numerics.types import Arrays, FloatArray, Sampler
from adaptgrid.sparse_grid.grid import growth
from adaptgrid.sparse_grid.grid.nodes import SparseNodes
from adaptgrid.sparse_grid.grid.probes import Probes
from adaptgrid.sparse_grid.grid.rules import Rules
from adaptgrid.sparse_grid.grid.search import search

# Nodes are the same within this share of the domain, far above the round-off of the margins.
_SAME_NODE_SHARE = 1e-6


class SparseMesh(SparseNodes):
    """Nodes that can be started, restored, and refined until they resolve a function."""

    @classmethod
    def coarsest(cls, rules: Rules) -> "SparseMesh":
        return cls(rules, Probes.spread(rules), growth.coarsest(rules))

    @classmethod
    def restore(cls, rules: Rules, arrays: Arrays) -> "SparseMesh":
        """Return the mesh that gave `arrays`, by adding its nodes again one after another."""
        slots = arrays["slots"]
        if slots.ndim != 1 or slots.dtype.kind != "i" or not len(slots) or (slots < 0).any():
            raise ValueError("the slots of the nodes are damaged")
        tree, _ = growth.grow(growth.centre(rules), slots.astype(np.int64), rules)
        stored, slack = arrays["points"], _SAME_NODE_SHARE * rules.widths
        same = tree.points.shape == stored.shape and (np.abs(tree.points - stored) <= slack).all()
        if len(tree) < 3 or not same:
            raise ValueError("the nodes do not belong to this grid and region")
        return cls(rules, Probes.spread(rules), tree, bool(arrays["exhausted"]))

    def resolve(
        self, function: Sampler, probes: FloatArray | None = None, gain: FloatArray | None = None
    ) -> "SparseMesh":
        chosen = self.probes if probes is None else Probes.at(probes, self.rules)
        return search(self, function, chosen)[0]
