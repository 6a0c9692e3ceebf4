"""Measured kernels: linear between the rows of a table, or constant on the bins of a histogram."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from adaptgrid.kernels.densities import Density, OfLength
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.kernels.piecewise_density import TERMS, PiecewiseDensity, mixture
from adaptgrid.kernels.radial import Radial, Shell, sphere_area
from adaptgrid.numerics import checks, legendre
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import EPS, BoolArray, FloatArray

#: Every row is a panel of the law, and the cost of a solve grows with their number.
MAX_ROWS = 10_001

#: Up to this dimension a panel holds a straight line times r^(dim − 1) exactly.
MAX_DIM = TERMS - 1

# Edges that were computed, such as 0.1 + 0.2 beside 0.3, may differ by this share of a bin.
_EDGE_ROUNDOFF = 1e-9

#: What to call a row in a message.
RowName: TypeAlias = Callable[[int], str]


def from_table(offsets: ArrayLike, values: ArrayLike, rate: float | None, dim: int) -> LevyMeasure:
    """Return the measure that takes `values` at `offsets`, which may come in any order."""
    e, density = checks.floats(offsets, "offsets"), checks.floats(values, "values")
    if e.ndim != 1 or e.shape != density.shape:
        raise InputError(
            "`offsets` and `values` must be flat lists of the same length, but have shapes "
            f"{e.shape} and {density.shape}."
        )
    rate = None if rate is None else checks.positive(rate, "rate")
    dim = checks.integer(dim, "dim", 1, MAX_DIM)
    rows = np.flatnonzero(~(np.isnan(density) & np.isin(e, e[~np.isnan(density)])))
    left_out, e, density = len(e) - len(rows), e[rows], density[rows]

    def name(row: int) -> str:
        return f"index {rows[row]}"

    try:
        measure = of_offsets(e, density, name) if dim == 1 else of_distances(e, density, dim, name)
    except InputError as error:
        raise InputError(f"`offsets` and `values`: {error}") from None
    if left_out:
        warn_inaccurate(f"left out {left_out} of the replicates in `values` as missing (NaN).")
    for doubt in doubts_of_repeats(e, density, name):
        warn_inaccurate(f"`offsets`: {doubt}")
    return with_rate(measure, rate)


def from_histogram(
    edges: ArrayLike, weights: ArrayLike, rate: float | None, dim: int
) -> LevyMeasure:
    """Return the measure that gives each bin between two `edges` its weight."""
    ends, masses = checks.increasing(edges, "edges"), checks.floats(weights, "weights")
    if masses.shape != (len(ends) - 1,):
        swapped = masses.shape == (len(ends) + 1,)
        raise InputError(
            f"{len(ends)} `edges` make {len(ends) - 1} bins, but `weights` has shape "
            f"{masses.shape}. Give one weight for each bin."
            + (" np.histogram returns the weights first; swap the two." if swapped else "")
        )
    rate = None if rate is None else checks.positive(rate, "rate")
    dim = checks.integer(dim, "dim", 1, MAX_DIM)
    try:
        return with_rate(of_bins(ends[:-1], ends[1:], masses, dim, "index {}".format), rate)
    except InputError as error:
        raise InputError(f"`weights`: {error}") from None


def with_rate(measure: LevyMeasure, rate: float | None) -> LevyMeasure:
    """Return the measure scaled to the given rate, if one is given."""
    return measure if rate is None else measure.scaled(rate / measure.rate)


def of_offsets(e: FloatArray, values: FloatArray, name: RowName) -> LevyMeasure:
    """Return the measure on a line that is linear between the rows."""
    table = _interpolated(e, values, "offset", name)
    line, rate = _normalised(table.line)
    return LevyMeasure(table, table.offsets[None, [0, -1]], ((rate, Product((line,))),))


def of_distances(r: FloatArray, values: FloatArray, dim: int, name: RowName) -> LevyMeasure:
    """Return the radial measure whose profile is linear between the rows."""
    table = _interpolated(r, values, "distance", name)
    _check_distances(r, name)
    return _radial(table, table.line, float(r.max()), dim)


def of_bins(
    lower: FloatArray, upper: FloatArray, weights: FloatArray, dim: int, name: RowName
) -> LevyMeasure:
    """Return the measure that is constant on each bin: an interval, or a shell if `dim` > 1."""
    _check_size(len(weights))
    check_finite({"lower edge": lower, "upper edge": upper, "weight": weights}, name)
    check_nonnegative(weights, "weight", name)
    if (upper <= lower).any():
        row = int((upper <= lower).argmax())
        raise InputError(
            f"{name(row)}: the bin from {lower[row]:g} to {upper[row]:g} is empty. The columns "
            "must be the lower edge, the upper edge and the weight."
        )
    if dim > 1:
        _check_distances(lower, name)
    order = np.argsort(lower)
    lower, upper, weights = lower[order], upper[order], weights[order]
    overlaps, slack = upper[:-1] - lower[1:], _EDGE_ROUNDOFF * (upper - lower)[:-1]
    if (overlaps > slack).any():
        first, second = order[(overlaps > slack).argmax() :][:2].tolist()
        raise InputError(
            f"{name(second)}: the bin overlaps that of {name(first)}. Correct an edge."
        )
    upper[:-1] = np.where(overlaps >= -slack, lower[1:], upper[:-1])
    edges = np.union1d(lower, upper)
    volumes = upper - lower if dim == 1 else sphere_area(dim) / dim * (upper**dim - lower**dim)
    heights = np.zeros(len(edges) - 1)
    with np.errstate(all="ignore"):
        heights[np.searchsorted(edges, lower)] = weights / volumes
    steps = _Histogram(edges, heights)
    if dim > 1:
        return _radial(steps, steps.line, float(edges[-1]), dim)
    line, rate = _normalised(steps.line)
    return LevyMeasure(steps, edges[None, [0, -1]], ((rate, Product((line,))),))


def of_centres(centres: FloatArray, weights: FloatArray, dim: int, name: RowName) -> LevyMeasure:
    """Return the measure that is constant on bins of one width about the `centres`."""
    check_finite({"centre": centres}, name)
    if dim > 1:
        _check_distances(centres, name)
    width = float(np.diff(np.unique(centres)).min(initial=np.inf))
    width = width if width < np.inf else 1.0
    steps = (centres - centres.min()) / width
    if (uneven := np.abs(steps - steps.round()) > _EDGE_ROUNDOFF * (1 + steps)).any():
        raise InputError(
            f"{name(int(uneven.argmax()))}: the centres are not evenly spaced, which leaves the "
            'edges of the bins open. Give both edges, with `kind="bins"`.'
        )
    lower = (centres - width / 2).clip(0.0 if dim > 1 else -np.inf)
    return of_bins(lower, centres + width / 2, weights, dim, name)


def doubts_of_repeats(e: FloatArray, values: FloatArray, name: RowName) -> list[str]:
    """Return a warning if repeated offsets may be a slip, or stand for a jump of γ."""
    _, first, counts = np.unique(e, return_index=True, return_counts=True)
    ordered = values[e.argsort(kind="stable")]
    ends = np.cumsum(counts)[:-1]
    staircase = (ordered[ends - 1] == ordered[ends]).all()
    if counts.max() != 2 or (2 * (counts == 2).sum() > len(counts) and not staircase):
        return []
    row = int(np.setdiff1d(np.arange(len(e)), first)[0])
    return [
        f"{name(row)}: the offset {e[row]:g} is repeated from {name(int((e == e[row]).argmax()))}. "
        "The two values were averaged, as replicates; for a jump in γ, move one offset slightly."
    ]


def _radial(profile: Density, line: PiecewiseDensity, radius: float, dim: int) -> LevyMeasure:
    """Return the measure of profile(|e|), given the profile's panels."""
    r, _ = legendre.gauss_nodes(line.edges, TERMS)
    coefficients = Shell(line, dim)(r) @ legendre.from_gauss(TERMS).T
    coefficients[:, dim + 1 :] = 0.0
    rough = line.rough & ((line.edges > 0) | (dim == 1))
    lengths, rate = _normalised(PiecewiseDensity(line.edges, coefficients, rough))
    law: Law = Radial(lengths, dim)
    if dim == 1:
        law = Product((mixture([lengths, lengths.reflected], [0.5, 0.5]),))
    return LevyMeasure(OfLength(profile), np.tile([-radius, radius], (dim, 1)), ((rate, law),))


def _interpolated(e: FloatArray, values: FloatArray, what: str, name: RowName) -> "_Interpolated":
    """Return the broken line through the rows. Replicates, which share an offset, are averaged."""
    offsets, same, counts = np.unique(e, return_inverse=True, return_counts=True)
    if len(offsets) < 2:
        raise InputError(
            f"a table needs at least two rows with different {what}s, and this one has "
            f"{len(offsets)}."
        )
    _check_size(len(offsets))
    check_finite({what: e, "value": values}, name)
    check_nonnegative(values, "value", name)
    return _Interpolated(offsets, np.bincount(same, values / counts[same]).astype(float))


def _normalised(line: PiecewiseDensity) -> tuple[PiecewiseDensity, float]:
    with np.errstate(all="ignore"):
        mass = line.coefficients[:, 0] @ np.diff(line.edges)
        if 0 < mass < np.inf and np.isfinite(line.coefficients / mass).all():
            return line.normalised()
    raise InputError("the kernel's integral is out of floating-point range. Change its units.")


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"the table has {rows:,} rows, and the limit is {MAX_ROWS:,}. Average neighbouring "
            "rows, or keep fewer."
        )


def check_finite(columns: dict[str, FloatArray], name: RowName) -> None:
    for what, column in columns.items():
        if not np.isfinite(column).all():
            row = int(np.isfinite(column).argmin())
            cause = "missing (NaN)" if np.isnan(column[row]) else "infinite"
            raise InputError(f"{name(row)}: the {what} is {cause}. Give a number, or drop the row.")


def check_nonnegative(values: FloatArray, what: str, name: RowName) -> None:
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise InputError(
            f"{name(row)}: the {what} {values[row]:g} is negative. A jump kernel must be "
            f"nonnegative; set it to 0, or check that the {what}s come last. For a weight of "
            "either sign, use Convolution."
        )
    if not values.any():
        raise InputError(f"every {what} is zero. A jump kernel must be positive somewhere.")


def _check_distances(r: FloatArray, name: RowName) -> None:
    if (r < 0).any():
        row = int((r < 0).argmax())
        raise InputError(
            f"{name(row)}: the distance {r[row]:g} is negative. Offsets with a sign need `dim=1`, "
            'and `kind="offsets"` or `kind="bins"`.'
        )


def _line(e: FloatArray, density: FloatArray) -> PiecewiseDensity:
    """Return the broken line through increasing offsets, without the zeros at either end."""
    significant = np.flatnonzero(density)
    rows = slice(max(significant[0] - 1, 0), significant[-1] + 2)
    kinks = _kinks(e[rows], density[rows])
    e, density = e[rows][kinks], density[rows][kinks]
    coefficients = np.zeros((len(e) - 1, TERMS))
    coefficients[:, 0] = (density[1:] + density[:-1]) / 2
    coefficients[:, 1] = np.diff(density) / 2
    return PiecewiseDensity(e, coefficients, np.ones(len(e), dtype=bool))


def _kinks(e: FloatArray, density: FloatArray) -> BoolArray:
    """Return which rows are needed: the others lie on a line between them, up to round-off."""
    slopes = np.diff(density) / np.diff(e)
    bends = np.abs(np.diff(slopes)) / (1 / np.diff(e)[1:] + 1 / np.diff(e)[:-1])
    gentler = np.minimum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    size = np.maximum.reduce([density[:-2], density[1:-1], density[2:]])
    noise = np.pad(np.minimum(8 * EPS * (size + gentler * np.abs(e[1:-1])), 1e-12 * size), 1)
    kinks = np.pad(~(bends <= noise[1:-1]), 1, constant_values=True)
    # Bends that are each below round-off can add up over a long stretch.
    while (
        off_line := ~kinks & (abs(np.interp(e, e[kinks], density[kinks]) - density) > 32 * noise)
    ).any():
        kinks |= off_line
    return kinks


@dataclass(frozen=True, eq=False)
class _Interpolated:
    offsets: FloatArray
    values: FloatArray

    def __call__(self, e: FloatArray) -> FloatArray:
        return np.interp(e[:, 0], self.offsets, self.values, left=0.0, right=0.0)

    @property
    def line(self) -> PiecewiseDensity:
        with np.errstate(all="ignore"):
            return _line(self.offsets, self.values)


@dataclass(frozen=True, eq=False)
class _Histogram:
    """A height on each bin. A bin holds its lower edge, and the last one its upper edge too."""

    edges: FloatArray
    heights: FloatArray

    def __call__(self, e: FloatArray) -> FloatArray:
        bins = np.searchsorted(self.edges[1:-1], e[:, 0], side="right")
        inside = (e[:, 0] >= self.edges[0]) & (e[:, 0] <= self.edges[-1])
        return np.where(inside, self.heights[bins], 0.0)

    @property
    def line(self) -> PiecewiseDensity:
        """The steps, without the empty bins at either end and the edges between equal heights."""
        padded = np.pad(self.heights, 1)
        jumps = np.flatnonzero(padded[1:] != padded[:-1])
        coefficients = np.zeros((len(jumps) - 1, TERMS))
        coefficients[:, 0] = self.heights[jumps[:-1]]
        return PiecewiseDensity(self.edges[jumps], coefficients, np.ones(len(jumps), bool))
