"""The curves in a cell as graphs of polynomials, after Saye's height functions.

One axis of the cell is its base. The base is divided where a curve leaves through the top or the
bottom, and at corners. In each of the resulting strips the curves are graphs, one above another,
which are found on lines through Gauss nodes. All lengths are shares of the domain's sides.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray
from adaptgrid.survey.breaks import BreakFinder, Breaks, Segments
from adaptgrid.survey.curves.tree import ragged_range

#: The Legendre terms of a graph. They follow an eighth of a circle to 1e-11 of its radius.
TERMS = 20

# In cells below these sizes a smooth curve is nearly straight, so fewer lines are enough.
_FEWER_TERMS = ((2.0**-19, 4), (2.0**-10, 7), (2.0**-6, 12))

# Near a corner, lines are also sampled in these directions from it, which finds a wedge of 1°.
_FAN = np.tan(np.linspace(-1.5, 1.5, 24) + 0.01)

# A graph may be off by this many times the uncertainty of its points.
_NOISE_RATIO = 4


@dataclass(frozen=True, eq=False)
class Tolerances:
    """Lengths that follow from the round-off in a position.

    Attributes:
        fit: The error of a graph.
        match: A point this near a graph lies on it.
        step: A graph is followed this far past its ends.
        floor: No cell is divided below this size, so a corner is known to about this.
    """

    fit: float
    match: float
    step: float
    floor: float

    @classmethod
    def of(cls, resolution: float) -> "Tolerances":
        fit = max(1e-11, _NOISE_RATIO * resolution)
        return cls(fit, max(1e-10, 2 * fit), max(1e-9, 8 * fit), max(1e-8, 50 * fit))


@dataclass(frozen=True, eq=False)
class Graphs:
    """Strips in order of their cells and along the base, and graphs in order of strip and height.

    Attributes:
        cell: For each strip, its cell.
        span: Shape (strips, 2): its interval of the base.
        strip: For each graph, its strip.
        coefficients: Shape (graphs, TERMS).
        least_cell: For each graph, the largest `Breaks.least_cell` of its points.
        fitted: For each cell, whether its strips hold smooth graphs.
    """

    cell: IntArray
    span: FloatArray
    strip: IntArray
    coefficients: FloatArray
    least_cell: FloatArray
    fitted: BoolArray

    @property
    def ends(self) -> FloatArray:
        """Shape (graphs, 2, 2): the base coordinate and the height of both ends."""
        heights = self.coefficients @ legendre.at_ends(TERMS).T
        return np.stack([self.span[self.strip], heights], axis=2)


def evaluate(series: FloatArray, z: FloatArray) -> FloatArray:
    """Return each row's Legendre series at that row of z, which has shape (k,) or (k, n)."""
    table = legendre.vandermonde(z, series.shape[1])
    return np.asarray(np.einsum("k...j,kj->k...", table, series))


def fit_graphs(
    finder: BreakFinder,
    boxes: FloatArray,
    base: IntArray,
    intervals: IntArray,
    corners: FloatArray,
) -> Graphs:
    """Fit the curves in cells. `boxes` and `corners` have the base as their first axis.

    Args:
        intervals: For each cell, how many intervals a line across it is searched in.
        corners: For each cell, a point where curves meet or end, or NaN.
    """
    tolerances = Tolerances.of(finder.resolution)
    sizes = np.diff(boxes).max(axis=(1, 2))
    inner = boxes + np.array([1, -1]) * tolerances.fit / 2
    cell, span = _strips(finder, boxes, inner, base, intervals, corners[:, 0])

    terms = next((count for size, count in _FEWER_TERMS if sizes.max() < size), TERMS)
    wide = np.flatnonzero(np.diff(span)[:, 0] > tolerances.match)
    owner = np.repeat(cell[wide], terms)
    offsets = (span[wide, :1] + np.diff(span[wide]) * (1 + legendre.gauss(terms)[0]) / 2).ravel()
    lines = Segments(1 - base[owner], offsets, *inner[owner, 1].T)
    breaks = _search(finder, lines, intervals[owner], corners[owner], sizes[owner])

    counts = np.bincount(breaks.segment, minlength=len(owner)).reshape(-1, terms)
    even = (counts == counts[:, :1]).all(axis=1)
    strip, rank = ragged_range(counts[:, 0] * even)
    rows = (np.cumsum(counts).reshape(counts.shape) - counts)[strip] + rank[:, None]
    coefficients = np.zeros((len(strip), TERMS))
    coefficients[:, :terms] = breaks.position[rows] @ legendre.from_gauss(terms).T
    uncertainty = _NOISE_RATIO * breaks.uncertainty[rows].max(axis=1)
    rough = np.abs(coefficients[:, terms - 2 :]).max(axis=1) > tolerances.fit + uncertainty
    # An edge along the base is made exactly straight, so that its patches are rectangles.
    coefficients[np.abs(coefficients[:, 1:]).max(axis=1) <= uncertainty, 1:] = 0.0

    fitted = np.ones(len(boxes), bool)
    fitted[cell[wide[~even]]] = fitted[cell[wide[strip[rough]]]] = False
    least_cell = breaks.least_cell[rows].max(axis=1)
    return Graphs(cell, span, wide[strip], coefficients, least_cell, fitted)


def _strips(
    finder: BreakFinder,
    boxes: FloatArray,
    inner: FloatArray,
    base: IntArray,
    intervals: IntArray,
    corners: FloatArray,
) -> tuple[IntArray, FloatArray]:
    """Return the cell and the span of each strip. `corners` are along the base."""
    tolerances, count = Tolerances.of(finder.resolution), len(boxes)
    owner = np.repeat(np.arange(count), 2)
    sides = Segments(base[owner], inner[:, 1].ravel(), *inner[owner, 0].T)
    breaks = finder(sides, *sides.divided(intervals[owner]))
    breaks = breaks[breaks.least_cell < np.diff(boxes).max(axis=(1, 2))[owner[breaks.segment]]]
    cell = owner[breaks.segment]
    # An edge that runs up from a corner gives the corner's place more closely.
    wanted = (corners > inner[:, 0, 0]) & (corners < inner[:, 0, 1])
    wanted[cell[np.abs(breaks.position - corners[cell]) < 2 * tolerances.floor]] = False
    cell = np.concatenate([cell, np.flatnonzero(wanted), np.arange(count)])
    starts = np.concatenate([breaks.position, corners[wanted], boxes[:, 0, 0]])
    blur = np.append(_NOISE_RATIO * breaks.uncertainty, np.zeros(len(cell) - len(breaks.segment)))
    order = np.lexsort((starts, cell))
    cell, starts, blur = cell[order], starts[order], blur[order] + tolerances.fit
    kept = np.append(True, (np.diff(cell) > 0) | (np.diff(starts) > blur[1:]))
    cell, starts = cell[kept], starts[kept]
    last = np.append(np.diff(cell) > 0, True)
    return cell, np.column_stack([starts, np.where(last, boxes[cell, 0, 1], np.roll(starts, -1))])


def _search(
    finder: BreakFinder,
    lines: Segments,
    intervals: IntArray,
    corners: FloatArray,
    sizes: FloatArray,
) -> Breaks:
    """Return the breaks on lines that matter in cells of the given `sizes`."""
    rows, ends = lines.divided(intervals)
    near = np.flatnonzero(~np.isnan(corners[:, 0]))
    if len(near):
        fan = corners[near, 1:] + np.outer(lines.offset[near] - corners[near, 0], _FAN)
        line, ray = np.nonzero((fan > lines.low[near, None]) & (fan < lines.high[near, None]))
        rows, ends = np.append(rows, near[line]), np.append(ends, fan[line, ray])
        order = np.lexsort((ends, rows))
        rows, ends = rows[order], ends[order]
    breaks = finder(lines, rows, ends)
    return breaks[breaks.least_cell < sizes[breaks.segment]]
