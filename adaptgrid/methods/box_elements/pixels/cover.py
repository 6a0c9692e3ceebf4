"""Which cells a run on pixels needs: how fine, how far out, and which of them are rough."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.kernels.signed import SignedMeasure
from adaptgrid.methods.box_elements.pixels.lattice import PixelLattice
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.problem.exteriors import NoFlux, Periodic, WholeSpace
from adaptgrid.stepping.method import Unresolved
from adaptgrid.stepping.request import Request
from adaptgrid.survey.reach import outer_box

#: A run on so many cells takes seconds.
FEW_CELLS = 2**19

# With their margins, the cells may also be this many times those of the domain along an axis:
_MARGIN_RATIOS = (1.25, 2.25)
# the second if the first costs more than this share of the tolerance.
_TRUNCATION_SHARE = 0.25

# The mean of an error that enters from a face is taken over so many depths.
_DEPTHS = 256

# The domain has at least so many cells along each axis, for the stencils of the probes.
_LEAST_CELLS = 4

# Cells are halved while a kernel keeps over this share of a wave of two cells: u then has layers at
# the edges of the pixels that are thinner than a cell.
_KEPT_SHARE = 0.4

# A path may get past the margins with at most this probability.
_MOST_ESCAPE = 1e-3

# The points at which the data are sampled over the whole reach, even beyond the widest margins.
_FAR_PROBES = 2**14

# The forcing is sampled at up to so many times.
_SAMPLED_TIMES = 6

# Multiples of a wave number at which a transform is sampled: uneven, so as to miss its zeros.
_WAVE_SHARES = np.array([0.0, 0.5, 1.0, 1.07, 1.19, 1.41, 1.73, 2.2])


class RunCells(NamedTuple):
    """Those of one run.

    Attributes:
        period: The cells along each axis of the FFT. Any beyond the lattice hold zeros.
        truncation: The error, as a share of |u|, where a margin had to be too thin.
    """

    region: Region
    lattice: PixelLattice
    period: tuple[int, ...]
    truncation: float = 0.0


class PixelCover:
    """The `pixels` are the coarsest cells that fit the rasters, and `measures` act by FFT."""

    def __init__(self, request: Request, pixels: PixelLattice) -> None:
        self.pixels, self._model, self._survey = pixels, request.model, request.survey
        self._request = request
        kernels = map(SignedMeasure.of, request.model.kernels)
        self.measures = [*kernels, *request.model.convolution_measures]
        self._cells: dict[tuple[float, int], RunCells] = {}

    def cells(self, accuracy: float, parts: int) -> RunCells:
        """Return the coarsest cells that resolve the kernels, each cut into `parts` per axis."""
        if (accuracy, parts) not in self._cells:
            for ratio in _MARGIN_RATIOS:
                cells = self._cells[accuracy, parts] = self._with_margins(accuracy, parts, ratio)
                if cells.truncation * self._survey.size <= _TRUNCATION_SHARE * self._request.tol:
                    break
        return self._cells[accuracy, parts]

    def aliases(self, lattice: PixelLattice, accuracy: float, most: int) -> int:
        """Return how many it takes. Of a jump, the waves beyond alias n hold about 1 / (2n + 1)."""
        allowed = accuracy / (self._survey.size * self._model.t_end)
        for n in range(most):
            waves = (2 * n + 1) * np.pi / lattice.spacing
            if sum(_kept(measure, waves) for measure in self.measures) <= (2 * n + 1) * allowed:
                return n
        return most

    def covered(self, lattice: PixelLattice) -> BoolArray:
        """Return in which cells the equation holds."""
        model, cells = self._model, np.arange(lattice.size)
        if isinstance(model.exterior, WholeSpace):
            return np.ones(lattice.size, dtype=bool)
        if model.indicator and len(
            lattice.rough(lambda x: model.contains(x)[:, None].astype(float), cells, model.box, 0.5)
        ):
            raise Unresolved("takes no `region` whose walls cross the pixels of a Raster")
        return model.contains(lattice.centres)

    def rough(self, cells: RunCells, covered: BoolArray, accuracy: float) -> IntArray:
        """Return the cells in which u0 or g jumps, and those that hold one of the `features`."""
        model, survey, lattice = self._model, self._survey, cells.lattice
        data = self._data(cells.region, accuracy, survey.size / np.pi)
        least = accuracy / survey.initial_gain(accuracy)
        found = lattice.rough(data, np.flatnonzero(covered), model.box, least)
        named = lattice.cells_of(model.named_features)
        return np.union1d(found, named[covered[named]])

    @cached_property
    def _coarsest(self) -> PixelLattice:
        lattice = self.pixels.divided(-(-_LEAST_CELLS // np.array(self.pixels.shape)))
        while 2**self._model.dim * lattice.size <= FEW_CELLS and any(
            _kept(measure, np.pi / lattice.spacing) > _KEPT_SHARE * measure.norm
            for measure in self.measures
        ):
            lattice = lattice.divided(2)
        return lattice

    def _with_margins(self, accuracy: float, parts: int, ratio: float) -> RunCells:
        from scipy.fft import next_fast_len

        model, survey, coarsest = self._model, self._survey, self._coarsest
        chance = min(survey.escape_probability(accuracy), _MOST_ESCAPE)
        region = survey.reach.region(chance, stops=model.given is not None)
        lattice = coarsest.divided(parts)
        if isinstance(model.exterior, Periodic):
            return RunCells(region, lattice, lattice.shape)
        most = np.maximum(ratio * np.array(coarsest.shape), FEW_CELLS ** (1 / model.dim))
        room = (most - coarsest.shape) * coarsest.spacing / 2
        if isinstance(model.exterior, NoFlux):
            pads, lost = np.array([self._padding(k, chance, 4 * r) for k, r in enumerate(room)]).T
            counts = np.ceil(lattice.shape + pads / lattice.spacing).astype(int).tolist()
            period = tuple(next_fast_len(n, real=True) for n in counts)
            return RunCells(region, lattice, period, lost.sum() * survey.growth)
        reach = np.array([[side.reach for side in sides] for sides in region.margins])
        margins = np.minimum(reach.T, room).T
        if isinstance(model.exterior, WholeSpace):
            margins, lost = self._open_margins(region, margins, room, accuracy)
        else:
            pairs = zip(chain(*region.margins), margins.ravel(), strict=True)
            lost = sum(float(side(margin)) for side, margin in pairs if margin < side.reach)
        lattice = lattice.covering(model.box + margins * [-1, 1])
        period = tuple(next_fast_len(n, real=True) for n in lattice.shape)
        if isinstance(model.exterior, WholeSpace):  # Zeros would be no better than the data.
            lattice = replace(lattice, shape=period)
        return RunCells(region, lattice, period, lost * survey.growth)

    def _open_margins(
        self, region: Region, sampled: FloatArray, room: FloatArray, accuracy: float
    ) -> tuple[FloatArray, float]:
        """Return margins of at most `room` on the whole space, and the error if they need more.

        To count in the domain, a path from the data has to cross a margin twice: out, and then back
        or around. The smaller u0 and g(0) are where it starts, the likelier it may be.
        """
        model, data = self._model, self._data(region, accuracy, 0.0)
        lattice = self._coarsest.covering(model.box + sampled * [-1, 1])
        far = np.vstack([scattered(outer_box(region), _FAR_PROBES), model.features])
        sizes = np.append(lattice.largest(data, model.box), np.abs(data(far)).max(axis=1))
        x, sizes = (
            np.vstack([lattice.centres, far])[sizes > 0],
            sizes[sizes > 0] / self._survey.size,
        )
        gaps = np.minimum(x - model.box[:, 0], model.box[:, 1] - x) - lattice.spacing
        margins, lost = np.zeros(model.box.shape), 0.0
        for axis, (sides, gap) in enumerate(zip(region.margins, gaps.T, strict=True)):
            reach = np.max([side.distance(side.weights[-1] / sizes) for side in sides], axis=0)
            wanted = np.max(reach - gap, where=reach > np.abs(gap), initial=0.0) / 2
            margins[axis] = min(wanted, room[axis])
            if wanted > room[axis]:
                ways = np.maximum(gap + 2 * room[axis], -gap)
                width = np.ptp(model.box[axis]) if self._request.norm == "mean" else 0.0
                for side in sides:
                    worst = (sizes * side(ways)).argmax()
                    weights = side(ways[worst] + np.linspace(0.0, width, _DEPTHS))
                    lost += float(sizes[worst] * weights.mean())
        return margins, lost

    def _padding(self, axis: int, chance: float, most: float) -> tuple[float, float]:
        """Return a length that jumps exceed with that `chance` in a run, or else how often."""
        pad, lost = 0.0, 0.0
        for measure in self.measures:
            for mass, law in measure.parts:
                offsets, shares = map(np.abs, law.marginal(axis))
                order = np.argsort(-offsets)
                offsets, beyond = offsets[order], np.cumsum(shares[order])
                beyond *= abs(mass) * self._model.t_end
                rare = offsets[beyond <= chance].min(initial=np.abs(law.extent()[axis]).max())
                pad = max(pad, min(rare, most))
                lost += beyond[offsets > most].max(initial=0.0) if rare > most else 0.0
        return pad, lost

    def _data(self, region: Region, accuracy: float, value: float) -> Sampler:
        """Return u0, beside the sources at a few times where u and the inputs have that `value`."""
        model, survey = self._model, self._survey
        stops = np.concatenate([[0.0], survey.events(region, accuracy).times, [model.t_end]])
        times = (stops[:-1] + np.diff(stops) / np.pi)[:: -(-len(stops) // _SAMPLED_TIMES)].tolist()
        times = times[:1] if model.autonomous else [*times, model.t_end * np.pi / 4]

        def data(x: FloatArray) -> FloatArray:
            u, inputs = (
                np.full((len(x), n), value) for n in (model.components, model.input_columns)
            )
            sources = (model.sources(t, x, u, survey.forcing_time, inputs) for t in times)
            return np.hstack([model.initial(x), *sources])

        return data


def _kept(measure: SignedMeasure, waves: FloatArray) -> float:
    """Return the largest |ŵ(k)| at samples of k that are longer than `waves` along some axis."""
    shares = np.append(-_WAVE_SHARES, _WAVE_SHARES)
    table = np.abs(measure.transform_on_grid([shares * k for k in waves]))
    table[np.ix_(*[np.abs(shares) < 1] * len(waves))] = 0.0
    return float(table.max())
