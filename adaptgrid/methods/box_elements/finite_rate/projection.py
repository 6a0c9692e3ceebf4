"""The L² projection of rough data onto discontinuous elements, by nested adaptive quadrature.

A diffusion remembers only the moments of a jump or a kink that runs through an element. Values at
the nodes would get those wrong by the order of the spacing.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.box_elements.mesh import DiscontinuousBox, along
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import surplus
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.problem.model import Model, rows_of

# A piece that is not resolved is split into so many.
_PIECES = 3

# Across a jump, the error of the rule is about this share of the surplus times the width.
_ERROR_SHARE = 0.1

# The lines that are integrated at a time, which bounds the memory.
_LINES = 2**12

# The most splits of a piece: it is then a few hundred units of round-off wide.
_MOST_SPLITS = 27

# The end nodes stand this share of an element inside it, to see one side of a jump on its face.
_INSET = 1e-12

# A difference of more than this many times the element's range is no effect of a jump within it.
_LARGEST_SHARE = 2.0


@dataclass(frozen=True, eq=False)
class Projection:
    """The projection of `function` onto a mesh.

    Attributes:
        tol: The error allowed in the mean of the function over a box with the sides `lengths`.
        spacing: The share of those lengths at which the search for a jump starts.
    """

    function: Sampler
    mesh: DiscontinuousBox
    tol: float
    lengths: FloatArray
    spacing: float

    def __call__(self, values: FloatArray, chosen: BoolArray) -> FloatArray:
        """Return the nodal `values`, with the projection in the `chosen` elements."""
        mesh, terms, elements = self.mesh, self.mesh.order + 1, np.argwhere(chosen)
        if not len(elements):
            return values
        moments = self._moments(elements, np.empty((len(elements), 0)))
        table = moments.reshape(len(elements), *[terms] * chosen.ndim, -1)
        to_nodes = legendre.vandermonde(legendre.lobatto(terms), terms) * (2 * np.arange(terms) + 1)
        for axis in range(chosen.ndim):
            table = along(to_nodes, table, axis + 1)
        values = values.copy()
        values[mesh.nodes_of(elements)] = table
        return values

    def _moments(self, elements: IntArray, fixed: FloatArray) -> FloatArray:
        """Return the means of the function times Legendre polynomials, over the remaining axes.

        Each row is an element and `fixed` coordinates on the leading axes.
        """
        if fixed.shape[1] == elements.shape[1]:
            return self.function(fixed)
        groups = (slice(start, start + _LINES) for start in range(0, len(fixed), _LINES))
        return np.concatenate([self._integrate(elements[own], fixed[own]) for own in groups])

    def _integrate(self, elements: IntArray, fixed: FloatArray) -> FloatArray:
        mesh, axis, terms = self.mesh, fixed.shape[1], self.mesh.order + 1
        factor = mesh.factors[axis]
        low, widths = factor.edges[elements[:, axis]], factor.widths[elements[:, axis]]
        weight = np.min(
            [own[k] for own, k in zip(mesh.element_weights, elements.T, strict=True)], 0
        )
        allowed = self.tol / (_ERROR_SHARE * weight * np.maximum(widths / self.lengths[axis], 1.0))
        z = legendre.lobatto(terms + 1)
        to_series, inset = legendre.from_values(z), _INSET + mesh.region.gap(axis) / widths

        # Each piece is a part of its row's element, from the share `starts` on.
        counts = np.ceil(widths / (terms * self.spacing * self.lengths[axis])).astype(np.int64)
        counts = counts.clip(1, round(1 / self.spacing) + 1)
        rows, total = np.repeat(np.arange(len(low)), counts), np.zeros(0)
        sizes = 1 / counts[rows]
        starts = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]) * sizes
        for splits in range(_MOST_SPLITS + 1):
            shares = starts[:, None] + sizes[:, None] * (1 + z) / 2
            x = low[rows, None] + widths[rows, None] * shares.clip(
                inset[rows, None], 1 - inset[rows, None]
            )
            each = np.repeat(rows, len(z))
            values = self._moments(elements[each], np.column_stack([fixed[each], x.ravel()]))
            values = values.reshape(*x.shape, -1)
            rough = surplus(along(to_series[-2:], values, 1)) * sizes > allowed[rows]
            rough &= splits < _MOST_SPLITS
            polynomials = legendre.vandermonde(2 * shares[~rough] - 1, terms).swapaxes(1, 2)
            weighted = values[~rough] * np.outer(sizes[~rough], to_series[0])[:, :, None]
            if not splits:
                total = np.zeros((len(low), terms, values.shape[2]))
            owners, first = np.unique(rows[~rough], return_index=True)
            total[owners] += np.add.reduceat(polynomials @ weighted, first)
            if not rough.any():
                break
            starts = (
                starts[rough, None] + np.outer(sizes[rough], np.arange(_PIECES) / _PIECES)
            ).ravel()
            rows, sizes = (
                np.repeat(rows[rough], _PIECES),
                np.repeat(sizes[rough] / _PIECES, _PIECES),
            )
        return total.reshape(len(low), -1)


@dataclass(frozen=True, eq=False)
class SubcellCorrection:
    """A correction to the nodal values of a forcing that jumps along a fixed curve or surface.

    The forcing is projected once, at one time and one value of u. In each element the difference
    from the nodal values is then scaled by the present height of the jump: the `nodes` get
    `shares` · (g(`high`) − g(`low`)), for two nodes of that element.
    """

    model: Model
    nodes: IntArray
    shares: FloatArray
    high: FloatArray
    low: FloatArray

    @classmethod
    def of(
        cls, model: Model, mesh: DiscontinuousBox, nodal: FloatArray, projected: FloatArray
    ) -> "SubcellCorrection":
        """Return the correction from the values (n,) of one sample of the forcing."""
        differs = np.zeros([len(axis.degrees) for axis in mesh.factors], dtype=bool)
        differs[mesh.elements_of(mesh.points[nodal != projected])] = True
        elements = np.argwhere(differs)
        nodes = mesh.nodes_of(elements).reshape(len(elements), (mesh.order + 1) ** differs.ndim)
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
