"""Points between the nodes, at which a surplus that vanishes by accident is found out."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.sparse_grid.grid.rules import DEEP_LEVEL, Rules
from adaptgrid.sparse_grid.grid.tree import CHILD, MISSING, Links, Tree
from adaptgrid.survey.probes import drift_probes

#: Probes per width of the domain in one dimension: they find a feature of 1/1000 of it.
DENSITY = 1024
#: The least number of probes between two outward nodes in one dimension.
PER_SHELL = 32
#: Probes inside the domain in more dimensions: about the cost of a small grid.
INSIDE = 2048

#: Probes outside it, where errors count less.
OUTSIDE = 1024
#: Probes among the significant nodes in more dimensions, where even ones are too far apart.
NEARBY = 1024
# The most of those for each such node: enough to see into its support from all sides.
_PER_NODE = 4
#: A probe is flagged if its error is this many times the surpluses there, which only estimate it.
PROBE_MARGIN = 2.0
#: The most probes to refine for in one round in more than one dimension. Each takes many nodes.
MOST_FLAGGED = 32

# An irrational offset, which keeps the probes off the nodes of every level.
_GOLDEN = (3 - 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Probes:
    """Fixed points of shape (n, d), with the indicator of an error of 1 at each."""

    points: FloatArray
    scales: FloatArray

    @classmethod
    def spread(cls, rules: Rules, most: int | None = None) -> "Probes":
        """Return probes all over the region and at its features: the usual ones, or the `most`."""
        points = _along_line(rules) if rules.region.dim == 1 else _through_space(rules)
        points, features = np.vstack([points, drift_probes(rules.region)]), at_features(rules)
        if most is not None and len(points) + len(features) > most:
            # The features themselves come first, and those beside them may take half.
            named = 0 if rules.region.features is None else len(rules.region.features)
            by_step = features.reshape(max(named, 1), -1, rules.region.dim).swapaxes(0, 1)
            features = np.concatenate([features[:0], *by_step])[: max(min(named, most), most // 2)]
            points = scattered(rules.box, most - len(features))
        return cls.at(np.concatenate([points, features]), rules)

    @classmethod
    def at(cls, points: FloatArray, rules: Rules) -> "Probes":
        """Return probes at those of the `points` that nodes can reach."""
        region = rules.region
        low, high = (
            np.nanmin(rules.outer_nodes, axis=(1, 2)),
            np.nanmax(rules.outer_nodes, axis=(1, 2)),
        )
        points = points[((low <= points) & (points <= high)).all(axis=1)]
        if not rules.boundary:
            points = points[((low < points) & (points < high)).all(axis=1)]
        weights = np.min([region.weight(axis, x, x) for axis, x in enumerate(points.T)], axis=0)
        scales = np.where(region.contains(points), 1.0, rules.exterior_gain * weights) / rules.tol
        return cls(points, scales)

    @classmethod
    def around(cls, tree: Tree, nodes: IntArray, rules: Rules, most: int) -> "Probes":
        """Return the `most` probes within the supports of `nodes`, which lie in the domain."""
        unit = kronecker(min(most, _PER_NODE * len(nodes)), tree.dim + 1)
        nodes = nodes[(unit[:, -1] * len(nodes)).astype(int)]
        reach = np.ldexp(rules.widths, -np.maximum(tree.levels[nodes] + (not rules.boundary), 1))
        low = np.maximum(tree.points[nodes] - reach, rules.box[:, 0])
        high = np.minimum(tree.points[nodes] + reach, rules.box[:, 1])
        return cls.at(low + (high - low) * unit[:, :-1], rules)

    def above_tolerance(self, errors: FloatArray) -> IntArray:
        """Return the probes whose errors are clearly above the tolerance, the worst first."""
        indicators = errors * self.scales
        flagged = np.flatnonzero(indicators > PROBE_MARGIN)
        return flagged[np.argsort(-indicators[flagged], kind="stable")]

    def slots_over(
        self,
        flagged: IntArray,
        errors: FloatArray,
        tree: Tree,
        expected: FloatArray,
        volumes: FloatArray,
    ) -> tuple[IntArray, FloatArray]:
        """Return the coarsest empty slots over the flagged probes that no surplus accounts for.

        `expected` holds the surpluses at which refinement has stopped: the grid's own estimate of
        its error. A probe that agrees with the root of their sum of squares, beside a jump for
        instance, tells nothing new. The second result is the indicator of each slot.
        """
        priorities = np.zeros(tree.children.shape)
        _prioritise(
            tree.points, tree.links, tree.total_levels, expected, volumes,
            self.points[flagged], errors[flagged], self.scales[flagged],
            len(flagged) if tree.dim == 1 else MOST_FLAGGED, priorities,
        )  # fmt: skip
        slots = np.flatnonzero(priorities)
        return slots, priorities.ravel()[slots]


def _along_line(rules: Rules) -> FloatArray:
    """Return even probes over the domain and one width around it, and sparser ones beyond."""
    (low, high), width = rules.box[0], rules.widths[0]
    parts = [low + width * (np.arange(DENSITY) + _GOLDEN) / DENSITY]
    for face, beyond in zip((low, high), rules.outer_nodes[0], strict=True):
        edges = beyond[~np.isnan(beyond)][int(rules.region.broken) :]
        for start, length in zip(edges[:-1], np.diff(edges), strict=True):
            near = abs(start - face) < 0.999 * width
            count = max(int(np.ceil(DENSITY * abs(length) / width)) if near else 0, PER_SHELL)
            parts.append(start + length * (np.arange(count) + _GOLDEN) / count)
    return np.sort(np.concatenate(parts))[:, None]


def _through_space(rules: Rules) -> FloatArray:
    """Return quasi-random probes. An outer one lies beyond one face, or beyond two."""
    dim = rules.region.dim
    unit = kronecker(INSIDE + OUTSIDE, dim + 4)
    points: FloatArray = rules.box[:, 0] + rules.widths * unit[:, :dim]
    shells = (~np.isnan(rules.outer_nodes)).sum(axis=2) - 1 - int(rules.region.broken)
    faces = np.argwhere(shells > 0)
    if not len(faces):
        return points[:INSIDE]
    for column, first in ((dim, INSIDE), (dim + 2, INSIDE + 3 * OUTSIDE // 4)):
        axes, sides = faces[(unit[first:, column] * len(faces)).astype(int)].T
        # Squaring favours the near shells, which count most.
        shell, fractions = np.divmod(unit[first:, column + 1] ** 2 * shells[axes, sides], 1)
        inner = shell.astype(int) + int(rules.region.broken)
        start, stop = (
            rules.outer_nodes[axes, sides, inner],
            rules.outer_nodes[axes, sides, inner + 1],
        )
        points[np.arange(first, len(points)), axes] = start + fractions * (stop - start)
    return points


def at_features(rules: Rules) -> FloatArray:
    """Return the points that the user has named, and ever closer ones on a line through each."""
    region = rules.region
    if region.features is None:
        return np.empty((0, region.dim))
    # A feature may vanish at the very point given, or lie just beside it.
    steps = _GOLDEN * 0.5 ** np.arange(5, DEEP_LEVEL, region.dim**0.5)
    offsets = np.outer([0.0, *steps, *-steps], rules.widths * kronecker(1, region.dim))
    return np.reshape(region.features[:, None] + offsets, (-1, region.dim))


@compiled
def _prioritise(
    points: FloatArray,
    links: Links,
    totals: IntArray,
    expected: FloatArray,
    volumes: FloatArray,
    probes: FloatArray,
    errors: FloatArray,
    scales: FloatArray,
    limit: int,
    priorities: FloatArray,
) -> None:
    nodes = np.zeros(len(points), np.int64)
    for i in range(len(probes)):
        count, unexplained = 1, 1 / PROBE_MARGIN**2 - (expected[0] / errors[i]) ** 2
        for axis in range(points.shape[1]):
            j = 0
            while j < count and unexplained > 0:
                child = links[nodes[j], axis, CHILD + int(probes[i, axis] > points[nodes[j], axis])]
                if child >= 0:
                    nodes[count] = child
                    count += 1
                    unexplained -= (expected[child] / errors[i]) ** 2
                j += 1
        if unexplained <= 0:
            continue
        coarsest, volume = 1 << 30, 0.0
        for j in range(count):
            node = nodes[j]
            for axis in range(points.shape[1]):
                side = int(probes[i, axis] > points[node, axis])
                if links[node, axis, CHILD + side] == MISSING and totals[node] < coarsest:
                    coarsest, volume = totals[node], volumes[node]
        indicator = errors[i] * scales[i] * volume
        if indicator <= PROBE_MARGIN:
            continue
        for j in range(count):
            node = nodes[j]
            for axis in range(points.shape[1]):
                side = int(probes[i, axis] > points[node, axis])
                if links[node, axis, CHILD + side] == MISSING and totals[node] == coarsest:
                    priorities[node, axis, side] = max(priorities[node, axis, side], indicator)
        limit -= 1
        if limit == 0:
            return
