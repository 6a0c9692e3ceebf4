"""Adaptive piecewise polynomial fits in one variable, with jumps located to round-off.

A panel carries Gauss–Lobatto nodes. Its two end nodes stand a few units of round-off inside it,
so at an edge the panels on either side hold the two one-sided values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray

#: From points (n,) to values (n, m).
Curve = Callable[[FloatArray], FloatArray]

#: The error allowed on panels, from their low ends, high ends and values (panels, terms, m).
Allowance = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]

# The narrowest panel, in gaps: its first two nodes must stay apart.
_NARROWEST = 256


def surplus(coefficients: FloatArray) -> FloatArray:
    """Return what the two highest degrees add on each panel: two, as symmetry can hide one."""
    tail: FloatArray = np.abs(coefficients[:, -2:]).sum(axis=1).max(axis=1)
    return tail


@dataclass(frozen=True)
class Fitter:
    """Fits of `terms` Legendre coefficients per panel, to within `allowed`.

    Attributes:
        gap: The least distance that counts as "just beside" an edge.
        limit: The most panels that a fit may have.
        sections: How far each round of the search for a jump zooms in. Many suit a curve whose
            cost is per call, few one whose cost is per point.
    """

    terms: int
    allowed: Allowance
    gap: float
    limit: int
    sections: int = 64

    def gaps(self, low: FloatArray, high: FloatArray) -> FloatArray:
        return np.asarray(np.maximum(4 * np.spacing(np.maximum(-low, high)), self.gap))

    def divisible(self, low: FloatArray, high: FloatArray) -> BoolArray:
        return high - low >= 2 * _NARROWEST * self.gaps(low, high)

    def clear(self, cuts: FloatArray, low: FloatArray, high: FloatArray) -> BoolArray:
        """Return which cuts leave room for a panel on both sides."""
        room = np.minimum(cuts - low, high - cuts)
        return room >= _NARROWEST * self.gaps(low, high)

    def nodes(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """Return the nodes of the panels, in shape (panels, terms)."""
        nodes = low[:, None] + (high - low)[:, None] * ((1 + legendre.lobatto(self.terms)) / 2)
        gaps = np.minimum(self.gaps(low, high), (high - low) / _NARROWEST)
        nodes[:, 0], nodes[:, -1] = low + gaps, high - gaps
        return nodes

    def sample(
        self, curve: Curve, low: FloatArray, high: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the coefficients of `curve` on each panel, and its values at the nodes."""
        nodes = self.nodes(low, high)
        values = curve(nodes.ravel()).reshape(*nodes.shape, -1)
        # The nodes as they were rounded: far from the origin that differs from the ideal ones.
        local = 2 * (nodes - low[:, None]) / (high - low)[:, None] - 1
        coefficients = np.linalg.solve(legendre.vandermonde(local, self.terms), values)
        return coefficients.astype(float, copy=False), values

    def fit(self, curve: Curve, edges: FloatArray, probes: FloatArray) -> tuple[Piecewise, bool]:
        """Split panels until `curve` is resolved at their nodes and at the `probes`.

        Returns the fit, which keeps every one of `edges`, and whether it stayed within `limit`.
        """
        probed = curve(probes)
        coefficients, values = self.sample(curve, edges[:-1], edges[1:])
        while True:
            low, high = edges[:-1], edges[1:]
            fit = Piecewise(edges, coefficients)
            allowed = np.where(self.divisible(low, high), self.allowed(low, high, values), np.inf)
            excess = surplus(coefficients) / allowed
            panels = np.flatnonzero(excess > 1)
            if len(panels):
                panels = panels[np.argsort(-excess[panels], kind="stable")]
                cuts = self._cuts(curve, low[panels], high[panels], allowed[panels])
            else:
                cuts = self._missed(fit, probes, probed, allowed)
            room = self.limit - len(low)
            if not len(cuts) or room <= 0:
                return fit, not len(cuts)
            edges = np.sort(np.concatenate([edges, cuts[:room]]))
            parent = np.searchsorted(low, edges[:-1], side="right") - 1
            new = (edges[:-1] != low[parent]) | (edges[1:] != high[parent])
            coefficients, values = coefficients[parent], values[parent]
            coefficients[new], values[new] = self.sample(curve, edges[:-1][new], edges[1:][new])

    def merge(self, fit: Piecewise, keep: FloatArray) -> FloatArray:
        """Return the edges of `fit` less those that it can do without, but for those in `keep`.

        Any two neighbours may join, so the panels that bisection leaves around a kink collapse
        into one on either side of it.
        """
        edges = fit.edges
        checks = self.nodes(edges[:-1], edges[1:]).ravel()
        wanted = fit(checks)
        open_ = np.concatenate([[False], ~np.isin(edges[1:-1], keep), [False]])
        while open_.any():
            # Every other open joint, so that no two trials share a panel.
            places = np.arange(len(edges))
            joints = np.flatnonzero((places - np.maximum.accumulate(places * ~open_)) % 2)
            low, high = edges[joints - 1], edges[joints + 1]
            joined, values = self.sample(fit, low, high)
            trial, kept = np.zeros((len(edges) - 1, *joined.shape[1:])), np.ones(len(edges), bool)
            trial[joints - 1], kept[joints] = joined, False
            miss = np.abs(Piecewise(edges[kept], trial[kept[:-1]])(checks) - wanted).max(axis=1)
            miss = np.maximum.reduceat(miss, np.searchsorted(checks, edges[:-1]))
            miss = np.maximum(np.maximum(miss[joints - 1], miss[joints]), surplus(joined))
            open_[joints], kept[joints] = False, ~(miss <= self.allowed(low, high, values))
            edges, open_ = edges[kept], open_[kept]
        return edges

    def _cuts(
        self, curve: Curve, low: FloatArray, high: FloatArray, allowed: FloatArray
    ) -> FloatArray:
        """Return where to split each panel: at a jump if it holds one, else in the middle."""
        gaps = self.gaps(low, high)
        jumps = self.locate(curve, low + gaps, high - gaps, allowed)
        return np.where(self.clear(jumps, low, high), jumps, low + (high - low) / 2)

    def _missed(
        self, fit: Piecewise, probes: FloatArray, probed: FloatArray, allowed: FloatArray
    ) -> FloatArray:
        """Return the worst probe of each panel that hides something between its nodes."""
        # The surplus understates the error at a kink, which is no hidden feature.
        misses, allowed = np.abs(fit(probes) - probed), 4 * allowed
        if misses.max(initial=0.0) <= allowed.min():
            return np.empty(0)
        panel = np.searchsorted(fit.edges[1:-1], probes, side="right")
        excess = np.asfortranarray(misses).max(axis=1) / allowed[panel]
        wrong = np.flatnonzero(excess > 1)
        if not len(wrong):
            return np.empty(0)
        wrong = wrong[self.clear(probes[wrong], *fit.edges[[panel[wrong], panel[wrong] + 1]])]
        wrong = wrong[np.argsort(-excess[wrong], kind="stable")]
        return probes[wrong[np.unique(panel[wrong], return_index=True)[1]]]

    def locate(
        self, curve: Curve, low: FloatArray, high: FloatArray, least: FloatArray
    ) -> FloatArray:
        """Return the first point past a jump above `least` in each interval, or else NaN.

        Each round zooms in on the section that departs most from the mean slope. At a jump that
        departure stays the same down to round-off; at a front, however steep, it starts to decay.
        """
        found = np.full(len(low), np.nan)
        alive = np.arange(len(low))
        fractions = np.arange(self.sections + 1) / self.sections
        while len(alive):
            x = low[:, None] + (high - low)[:, None] * fractions
            x[:, -1] = high
            values = curve(x.ravel()).reshape(*x.shape, -1)
            mean_rise = (values[:, -1:] - values[:, :1]) / self.sections
            departure = np.abs(values[:, 1:] - values[:, :-1] - mean_rise).max(axis=2)
            rows, section = np.arange(len(alive)), departure.argmax(axis=1)
            low, high, height = x[rows, section], x[rows, section + 1], departure[rows, section]
            persists = height > least
            sharp = high - low <= np.maximum(np.spacing(np.maximum(-low, high)), self.gap / 64)
            done = persists & sharp
            found[alive[done]] = np.where(np.sign(low) != np.sign(high), 0.0, high)[done]
            go_on = persists & ~sharp
            alive, low, high, least = alive[go_on], low[go_on], high[go_on], height[go_on] / 2
        return found
