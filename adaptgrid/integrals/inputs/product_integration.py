"""∫ K(x, y) v(y) dy on a line by product integration, with adaptive pieces.

For each x, K(x, ·) is fitted by polynomials on pieces that end at the limits and on the diagonal,
and these are integrated exactly against v. The pieces come from one binary tree over the mesh's
cells, so most are shared between the rows and each row has a logarithmic number of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from adaptgrid.grids.basis import Basis
from adaptgrid.grids.region import Region
from adaptgrid.integrals.inputs.moments import interval_moments
from adaptgrid.numerics import legendre
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray

# The terms of the polynomial on a piece, which follow a smooth K to round-off on few pieces.
_TERMS = 16

# No piece is wider than this share of the domain, so that a ridge of K with a deviation of 1/1000
# of it shows at some node.
_WIDEST_SHARE = 0.13

# The narrowest piece, in gaps of round-off: its Gauss nodes still differ from its ends.
_NARROWEST_GAPS = 64

# Errors per piece, as shares of ∫ |K| dy, tried in turn: a noisy K cannot meet the first.
_TOLERANCES = (1e-13, 1e-10, 1e-8)

# With more pieces per row, the next tolerance is taken. It bounds the memory.
_MOST_PIECES = 1024

# Past so many pieces in a row, an integral at 1,000 points takes about a second.
_COSTLY_PIECES = 40

# Some rows may need this many times more pieces than the trial allowed.
_ROUGHER_ROWS = 8

# What only an end of a piece shows lies within this share of it, outside the outermost node.
_END_SHARE = 0.01

# A coefficient is dropped below this share of the error that is allowed on its piece.
_NEGLIGIBLE_SHARE = 1e-3

# The rows on which the tolerance is chosen, scattered over the domain.
_TRIAL_ROWS = 16

# The rows that are fitted at a time, which bounds the memory.
_BATCH = 2048


@dataclass(frozen=True, eq=False)
class _Pieces:
    """Intervals, each of which belongs to one row."""

    rows: IntArray
    low: FloatArray
    high: FloatArray

    def __getitem__(self, chosen: BoolArray) -> "_Pieces":
        return _Pieces(self.rows[chosen], self.low[chosen], self.high[chosen])

    @classmethod
    def joined(cls, parts: "list[_Pieces]") -> "_Pieces":
        rows, low, high = zip(*((p.rows, p.low, p.high) for p in parts), strict=True)
        return cls(np.concatenate(rows), np.concatenate(low), np.concatenate(high))

    def split(self, edges: FloatArray, places: FloatArray) -> "_Pieces":
        """Return the pieces cut at their middle edge, or at `places` if they lie in one cell."""
        first, stop = np.searchsorted(edges, self.low, "right"), np.searchsorted(edges, self.high)
        cuts = np.where(stop > first, edges[(first + stop - 1) // 2], places)
        return _Pieces(np.tile(self.rows, 2), np.append(self.low, cuts), np.append(cuts, self.high))


@dataclass(frozen=True, eq=False)
class _Fit:
    """K(x, ·) for several x.

    Attributes:
        coefficients: Shape (pieces, terms), of Legendre polynomials.
        masses: For each row, ∫ |K| dy.
        error: The largest L¹ error of a row, as a share of the largest mass.
    """

    pieces: _Pieces
    coefficients: FloatArray
    masses: FloatArray
    error: float


@dataclass(frozen=True, eq=False)
class LineWeight:
    """K on the domain `box`.

    Attributes:
        tolerance: The error allowed on a piece, as a share of ∫ |K| dy.
        error: The error that this leaves in a row, in the same measure.
        costly: Whether a row takes many pieces, as at a pole or in noise.
    """

    function: Callback
    box: FloatArray
    tolerance: float
    error: float = np.inf
    costly: bool = False

    @classmethod
    def of(
        cls, function: Callback, box: FloatArray, limits: Callable[[FloatArray], FloatArray]
    ) -> "LineWeight":
        """Return K with the tightest tolerance that it allows on some trial rows."""
        x = scattered(box, _TRIAL_ROWS)[:, 0]
        for tolerance in _TOLERANCES:
            weight = cls(function, box, tolerance)
            if fit := weight.fit(x, limits(x), box[0], _MOST_PIECES):
                costly = len(fit.coefficients) > _COSTLY_PIECES * len(x)
                return replace(weight, error=fit.error, costly=costly)
        return weight

    def fit(self, x: FloatArray, limits: FloatArray, edges: FloatArray, most: int) -> _Fit | None:
        """Return the fit between `limits` (2, n), or None if it takes over `most` pieces a row."""
        gap, count = Region.bare(self.box).gap(0), len(x)
        pieces = _partition(x, limits.min(axis=0), limits.max(axis=0), edges)
        done, tables, masses, errors = [], [], np.zeros(count), np.zeros(count)
        while True:
            widths = pieces.high - pieces.low
            narrow = widths < _NARROWEST_GAPS * gap
            values, at_ends = self._sample(x, pieces, narrow, gap)
            table = values @ legendre.from_gauss(_TERMS).T
            sizes = widths * (np.abs(values) @ legendre.gauss(_TERMS)[1]) / 2
            allowed = (
                self.tolerance * (masses + np.bincount(pieces.rows, sizes, count))[pieces.rows]
            )
            # The ends show a jump or a narrow peak that lies outside the outermost nodes.
            missed = np.abs(table @ legendre.at_ends(_TERMS).T - at_ends).max(axis=1) * _END_SHARE
            tails = widths * np.abs(table[:, -2:]).sum(axis=1)
            # K changes by this much when y is rounded.
            noise = gap * np.ptp(values, axis=1)
            resolved = np.maximum(tails, widths * missed) <= allowed + noise
            good = resolved | narrow
            table[np.abs(table) * widths[:, None] <= _NEGLIGIBLE_SHARE * allowed[:, None]] = 0.0
            masses += np.bincount(pieces.rows, sizes * good, count)
            errors += np.bincount(pieces.rows, good * np.where(resolved, tails, sizes), count)
            kept = good & table.any(axis=1)
            done.append(pieces[kept])
            tables.append(table[kept])
            if good.all():
                error = float(errors.max() / (masses.max() or 1.0))
                return _Fit(_Pieces.joined(done), np.vstack(tables), masses, error)
            pieces = pieces[~good]
            pieces = pieces.split(edges, (pieces.low + pieces.high) / 2)
            if sum(map(len, tables)) + len(pieces.rows) > most * count:
                return None

    def _sample(
        self, x: FloatArray, pieces: _Pieces, narrow: BoolArray, gap: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return K at the Gauss nodes of each piece, and just inside its two ends."""
        low, widths = pieces.low[:, None], (pieces.high - pieces.low)[:, None]
        inset = np.minimum(gap, widths / 2)
        nodes = low + widths * (1 + legendre.gauss(_TERMS)[0]) / 2
        y = np.hstack([nodes, low + inset, pieces.high[:, None] - inset])
        at = np.repeat(x[pieces.rows], y.shape[1])[:, None]
        values = self.function.unchecked(at, None, y.reshape(-1, 1)).reshape(y.shape)
        undefined = ~np.isfinite(values)
        if (wrong := undefined[:, :_TERMS] & ~narrow[:, None]).any():
            piece, node = np.argwhere(wrong)[0]
            raise InputError(
                f"`weight` of Integral is {values[piece, node]} at x = {x[pieces.rows[piece]]:g}, "
                f"y = {y[piece, node]:g}. It must be finite for every y between the `limits`, "
                "and x can lie outside `domain` if the problem has other terms."
            )
        values[undefined] = 0.0
        return values[:, :_TERMS], values[:, _TERMS:]


def _partition(x: FloatArray, low: FloatArray, high: FloatArray, edges: FloatArray) -> _Pieces:
    """Return for each row pieces from `low` to `high` that are narrow and do not straddle x."""
    marks, widest = np.column_stack([low, high, x]), _WIDEST_SHARE * (edges[-1] - edges[0])
    pieces = _Pieces(np.arange(len(x)), np.full(len(x), edges[0]), np.full(len(x), edges[-1]))
    done = []
    while len(pieces.rows):
        pieces = pieces[(pieces.high > low[pieces.rows]) & (pieces.low < high[pieces.rows])]
        own, wide = marks[pieces.rows], pieces.high - pieces.low > widest
        within = (own > pieces.low[:, None]) & (own < pieces.high[:, None])
        mark = own[np.arange(len(own)), within.argmax(axis=1)]
        places = np.where(wide, (pieces.low + pieces.high) / 2, mark)
        again = wide | within.any(axis=1)
        done.append(pieces[~again])
        pieces = pieces[again].split(edges, places[again])
    return _Pieces.joined(done)


class ProductIntegration:
    """The map from a basis's coefficients to the integrals at x, between `limits` (2, n)."""

    def __init__(self, weight: LineWeight, basis: Basis, x: FloatArray, limits: FloatArray) -> None:
        edges = np.unique(basis.edges.clip(*weight.box[0]))
        parts, tables, self.norm = [], [], 0.0
        for start in range(0, len(x), _BATCH):
            rows = slice(start, start + _BATCH)
            fit = weight.fit(x[rows], limits[:, rows], edges, _ROUGHER_ROWS * _MOST_PIECES)
            if fit is None:
                raise InputError(
                    f"`weight` of Integral is too rough in y near x = {x[start]:.6g}. Smooth it, "
                    "or move its rough factor into `of`."
                )
            parts.append(replace(fit.pieces, rows=start + fit.pieces.rows))
            tables.append(sparse.coo_array(fit.coefficients))
            self.norm = max(self.norm, float(fit.masses.max()))
        pieces, table = _Pieces.joined(parts), sparse.vstack(tables, "coo")
        ends, shared = np.unique(pieces.low + 1j * pieces.high, return_inverse=True)
        moments = interval_moments(basis, ends.real, ends.imag, _TERMS)
        rows_and_columns = pieces.rows[table.row], _TERMS * shared[table.row] + table.col
        entries = table.data * np.sign(limits[1] - limits[0])[rows_and_columns[0]]
        weights = sparse.csr_array((entries, rows_and_columns), (len(x), _TERMS * len(ends)))
        self._factors = [basis.expansion, moments, weights]
        if len(x) * moments.shape[1] < weights.nnz + moments.nnz:
            self._factors[1:] = [(weights @ moments.tocsr()).toarray()]

    def __call__(self, coefficients: FloatArray) -> FloatArray:
        for factor in self._factors:
            coefficients = factor @ coefficients
        return coefficients
