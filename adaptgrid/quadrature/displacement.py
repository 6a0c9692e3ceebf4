"""Composite Gauss quadrature over jumps along one axis whose size depends on the place.

For each node, the range of e is cut wherever x + β(t, x, e) crosses an edge of the mesh or β is
rough. Between the cuts all is smooth, and Gauss quadrature converges exponentially.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray, IntArray

#: One coordinate of β, from points (n, d) and that coordinate of the marks (n,).
Displacement: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]

# Tails of the kernel that hold less than this probability are left out.
_NEGLIGIBLE = 1e-30

# β is sampled at so many Lobatto nodes on each interval of e, ends included, so no jump hides.
_SAMPLES = 12

# The most bisections of an interval: 2⁻⁴⁰ ≈ 1e-12 of it is left around a jump of β.
_HALVINGS = 40

# An interval is halved while P(interval) · surplus of β > _ROUGH_SHARE · (|x| + E|β|): round-off.
_ROUGH_SHARE = 1e-13

# Steps of the Illinois method, from a bracket between two samples. It has order 1.44.
_ROOT_STEPS = 7

# On a period, jumps that pass more than so many whole periods between two samples are so spread
# out that they are not cut.
_MOST_PERIODS = 2

# Gauss nodes on each piece: besides those for the polynomial of the mesh, so many for the kernel.
_EXTRA_NODES = 8


@dataclass(frozen=True, eq=False)
class Intervals:
    """Ranges of e, each for the node `rows`, sorted by node and then by e."""

    rows: IntArray
    low: FloatArray
    high: FloatArray

    def at(self, z: FloatArray) -> FloatArray:
        """Return the places of reference nodes in each range, in shape (ranges, nodes)."""
        return self.low[:, None] + (self.high - self.low)[:, None] * (1 + z) / 2

    def cut(self, which: IntArray, places: FloatArray) -> "Intervals":
        """Return the ranges with each of `which` cut at the place that goes with it."""
        owners, low = np.append(np.arange(len(self.rows)), which), np.append(self.low, places)
        order = np.lexsort((low, owners))
        owners, low = owners[order], low[order]
        last = np.append(owners[1:] != owners[:-1], True)
        return Intervals(
            self.rows[owners], low, np.where(last, self.high[owners], np.roll(low, -1))
        )


@dataclass(frozen=True, eq=False)
class DisplacedJumps:
    """The integrals ∫ f(x + β(x, e)) ρ(e) de along an `axis`, for a density ρ of either sign.

    All points x have shape (n, d).
    """

    density: PiecewiseDensity
    size: Displacement
    axis: int = 0

    def smooth_intervals(self, x: FloatArray) -> tuple[Intervals, FloatArray]:
        """Return ranges on which β is smooth for the places x, and β at their Lobatto nodes."""
        edges, count = self._edges, len(self._edges) - 1
        rows = np.repeat(np.arange(len(x)), count)
        intervals = Intervals(rows, np.tile(edges[:-1], len(x)), np.tile(edges[1:], len(x)))
        z = legendre.lobatto(_SAMPLES)
        top = legendre.from_values(z)[-2:].T
        peaks = np.abs(self.density.coefficients).sum(axis=1)
        sizes = self._sizes(x, intervals, z)
        for _ in range(_HALVINGS):
            middles = (intervals.low + intervals.high) / 2
            panels = np.searchsorted(self.density.edges[1:-1], middles)
            masses = peaks[panels] * (intervals.high - intervals.low)
            scales = np.abs(x[:, self.axis]) + np.bincount(
                intervals.rows, masses * np.abs(sizes).max(axis=1)
            )
            excess = (
                masses * np.abs(sizes @ top).sum(axis=1) - _ROUGH_SHARE * scales[intervals.rows]
            )
            rough = np.flatnonzero(excess > 0)
            if not len(rough):
                break
            parents = np.sort(np.append(np.arange(len(middles)), rough))
            intervals, new = intervals.cut(rough, middles[rough]), (excess > 0)[parents]
            halves = Intervals(intervals.rows[new], intervals.low[new], intervals.high[new])
            sizes = sizes[parents]
            sizes[new] = self._sizes(x, halves, z)
        return intervals, sizes

    def mean(self, x: FloatArray) -> FloatArray:
        """Return ∫ β ρ de at each of the places x."""
        intervals, _ = self.smooth_intervals(x)
        sizes, weights = self._rule(x, intervals, _SAMPLES + _EXTRA_NODES // 2)
        return np.asarray(np.bincount(intervals.rows, (weights * sizes).sum(axis=1), len(x)), float)

    def rule(
        self, x: FloatArray, edges: FloatArray, terms: int, *, periodic: bool
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Return a rule for an f that is a polynomial of so many `terms` between the `edges`.

        It comes in pieces: the index into x of each, and its landing places and weights by row.
        """
        intervals = self._cut_at_edges(x, edges, periodic=periodic)
        sizes, weights = self._rule(x, intervals, (terms + 1) // 2 + _EXTRA_NODES)
        return intervals.rows, x[intervals.rows, self.axis, None] + sizes, weights

    def _cut_at_edges(self, x: FloatArray, edges: FloatArray, *, periodic: bool) -> Intervals:
        intervals, sizes = self.smooth_intervals(x)
        marks = intervals.at(legendre.lobatto(_SAMPLES))
        landings = x[intervals.rows, self.axis, None] + sizes
        period, cells = edges[-1] - edges[0], len(edges) - 1
        turns = np.floor((landings - edges[0]) / period) if periodic else np.zeros(landings.shape)
        passed = turns * cells + np.searchsorted(edges, landings - turns * period, side="right")
        counts = np.abs(np.diff(passed, axis=1))
        counts = np.where(counts > _MOST_PERIODS * cells + 1, 0, counts).astype(np.int64).ravel()
        which, sample = np.divmod(np.repeat(np.arange(len(counts)), counts), _SAMPLES - 1)
        number = np.minimum(passed[which, sample], passed[which, sample + 1])
        number += np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
        turn, edge = np.divmod(number, cells) if periodic else (0.0, number)
        targets, starts = turn * period + edges[edge.astype(np.int64)], x[intervals.rows[which]]
        ends = (which, np.array([sample, sample + 1]))
        roots = _illinois(
            lambda e: starts[:, self.axis] + self.size(starts, e) - targets,
            marks[ends],
            landings[ends] - targets,
        )
        return intervals.cut(which, roots)

    def _rule(
        self, x: FloatArray, intervals: Intervals, nodes: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return β at the Gauss nodes of each range, and their weights."""
        z, weights = legendre.gauss(nodes)
        halves = (intervals.high - intervals.low)[:, None] / 2
        return self._sizes(x, intervals, z), halves * weights * self.density(intervals.at(z))

    def _sizes(self, x: FloatArray, intervals: Intervals, z: FloatArray) -> FloatArray:
        marks = intervals.at(z)
        starts = np.repeat(x[intervals.rows], len(z), axis=0)
        return self.size(starts, marks.ravel()).reshape(marks.shape)

    @cached_property
    def _edges(self) -> FloatArray:
        edges, (low, high) = self.density.edges, self.density.extent(_NEGLIGIBLE)
        return edges[(edges >= low) & (edges <= high)]


def _illinois(
    function: Callable[[FloatArray], FloatArray], brackets: FloatArray, values: FloatArray
) -> FloatArray:
    """Return a root in each of the brackets (2, k), by regula falsi in its Illinois form."""
    (old, new), (at_old, at_new) = brackets, values
    for _ in range(_ROOT_STEPS):
        with np.errstate(all="ignore"):
            share = np.nan_to_num(at_new / (at_new - at_old)).clip(0.0, 1.0)
        trial = new + share * (old - new)
        at_trial = function(trial)
        crossed = np.sign(at_trial) != np.sign(at_new)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = trial, at_trial
    return np.asarray(new)
