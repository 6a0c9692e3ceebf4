"""A fine Gauss rule on sectors, for the integrals of data that may jump."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import legder

from adaptgrid.methods.sectors.geometry import Sectors, weighted_gradients
from adaptgrid.methods.sectors.layout import Element, Layout
from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import FloatArray, Sampler

# The function of an apex has the integral 0. It gets this share of the mass of a node next to it.
_APEX_SHARE = 1e-5

# The spacing h of the points in the region, in unit coordinates. A jump leaves an error O(h^1.5).
_INNER_SPACING = 0.004

# That outside it, where only the means of errors count.
_OUTER_SPACING = 0.015

# The most points along an element, which bounds the cost of a large one.
_MOST_POINTS = 256


@cache
def lagrange(nodes: int, points: int) -> tuple[FloatArray, FloatArray]:
    """Return the values and the slopes, (points, nodes), of the Lobatto basis at Gauss nodes."""
    series = legendre.from_values(legendre.lobatto(nodes))
    table = legendre.vandermonde(legendre.gauss(points)[0], nodes)
    return table @ series, table[:, :-1] @ legder(series)


class DataRule:
    """The rule on the elements of the region, or on the others.

    Attributes:
        masses: The integral of each of the `nodes`' functions over them.
        least: The least mass that a node is given.
    """

    def __init__(self, layout: Layout, nodes: int, *, interior: bool) -> None:
        spacing = _INNER_SPACING if interior else _OUTER_SPACING
        own = [e for e in layout.elements if layout.outline.interior[e.sector] == interior]
        points, weights = zip(*(_rule(layout.sectors, e, spacing) for e in own), strict=True)
        self._points = layout.sectors.from_unit(np.concatenate(points))
        self._parts = list(zip(own, weights, strict=True))
        self.masses, self.least = np.zeros((2, nodes))
        for element, part in self._parts:
            masses = _tested(element, part[:, :, None])[:, :, 0]
            np.add.at(self.masses, element.nodes, masses)
            if not element.low:
                self.least[element.nodes[0, 0]] += _APEX_SHARE * masses[:, 1].sum()

    def tested(self, function: Sampler) -> FloatArray:
        """Return the integrals of a function times that of each node."""
        samples, start = function(self._points), 0
        total = np.zeros((len(self.masses), samples.shape[1]))
        for element, weights in self._parts:
            own = samples[start : (start := start + weights.size)].reshape(*weights.shape, -1)
            np.add.at(total, element.nodes, _tested(element, weights[:, :, None] * own))
        return total


def _rule(sectors: Sectors, element: Element, spacing: float) -> tuple[FloatArray, FloatArray]:
    """Return an element's points, and their weights by ξ and by t."""
    height, width = np.linalg.norm(sectors.rays[element.sector, :2], axis=1)
    half, row = (element.high - element.low) / 2, np.array([element.sector])
    lengths = 2 * np.array([width * element.high, height * half])
    counts = np.minimum(lengths / spacing, _MOST_POINTS) + element.nodes.shape
    # Powers of two keep the number of different rules small.
    counts = 2 ** np.ceil(np.log2(counts + 2))
    (along, first), (z, second) = (legendre.gauss(int(n)) for n in counts)
    (rays,), (slopes,) = sectors.ray(row, along)
    widths = first * weighted_gradients(rays, slopes, np.ones(1))[0]
    shares = element.low + half * (1 + z)
    points = sectors.place(row, along, shares[None]).reshape(-1, 2)
    return points, np.outer(widths, half * second * shares)


def _tested(element: Element, weighted: FloatArray) -> FloatArray:
    """Return the sums of values (k, l, m) at Gauss points times each function of the element."""
    first, second = (
        lagrange(*pair)[0] for pair in zip(element.nodes.shape, weighted.shape, strict=False)
    )
    return np.asarray(np.tensordot(first.T, second.T @ weighted, 1))
