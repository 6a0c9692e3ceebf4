"""The whole space under an algebraic tail: what far errors weigh, and how far a mesh must reach."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from adaptgrid.grids.region import Falloff, Region
from adaptgrid.methods.box_elements.mesh import ContinuousBox
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.stepping.request import ErrorNorm
from adaptgrid.survey.heavy_tails import TailBound
from adaptgrid.survey.reach import Reach

# The farthest that a mesh reaches, in widths of the domain. Round-off grows with the root of it.
_FARTHEST = 1e11

# Beyond where the drift brings it from, only the local mean of an error counts: this share of it.
_MEAN_SHARE = 0.1

# The data are sampled on shells around the domain, whose radii have this ratio.
_RATIO = 2.0
_SHELLS = math.ceil(math.log(_FARTHEST, _RATIO))

# The pairs of opposite points on a shell, which find a feature of 1/30 of its radius in the plane.
_PAIRS = 2048

# Data grow without bound if they overflow, or gain this factor on the last shell.
_GROWING_RATIO = 1.2

# A mesh then ends where they reach this multiple of |u|, whose round-off leaves six digits.
_LARGEST_GROWTH = 1e-6 / EPS

# Endless waves are sought on this shell, a thousand widths away.
_WAVE_SHELL = 10

# The data there have to vary by this share of |u|, which is above their round-off.
_WAVE_SHARE = 1e-9

# Their slope has to take them through that range within this share of the radius.
_WAVE_LENGTH = 0.03

# That slope is a difference over this share of the radius: about the root of round-off.
_DIFFERENCE_SHARE = 1e-7

# The first window is so many radians of the waves wide, of which a mean over it then keeps 1e-3.
_RADIANS = 5.0

# A window widens by this factor from run to run, so that their difference shows its error.
_WINDOW_WIDENING = 1.6

# In the domain, a window differs from 1 by this share of the relative error.
_WINDOW_SHARE = 0.01

# The decay of the window's error is taken at so many widths of the domain, in the algebraic tail.
_FAR_WIDTHS = 100

# That error is at most so many times its last change, which holds for tails down to s = 0.05.
_MOST_TO_COME = 20


class TailWeights:
    """How much errors on the mesh count in the domain, in the sense of `norm`.

    An error e at the distance R adds chance(R) · ∫ e dx / (width + 2R)^d.

    Attributes:
        chance: How likely a path is to get a given distance from the domain.
        carried: How far the drift takes it.
    """

    def __init__(self, reach: Reach, norm: ErrorNorm) -> None:
        self._norm, self._model = norm, reach.model
        self.widths: FloatArray = np.diff(reach.model.box)[:, 0]
        self.chance = TailBound(reach, 4 * _FARTHEST * self.widths.max())
        self.carried = min(self.chance.carried, _FARTHEST * self.widths.max())

    def region(self, radius: float) -> Region:
        """Return the cube out to `radius` from the domain's centre."""
        margins = []
        for width in self.widths:
            distances = np.append(0.0, width * _RATIO ** np.arange(-_SHELLS, _SHELLS + 1))
            falloff = Falloff(distances, self.chance(distances)).shortened(radius - width / 2)
            margins.append((falloff, falloff))
        return Region(self._model.box, tuple(margins), features=self._model.features)

    def of_nodes(self, mesh: ContinuousBox, errors: FloatArray) -> float:
        """Return what errors at the nodes amount to."""
        distances = [axis.distance(axis.nodes) for axis in mesh.factors]
        densities, sizes = self._densities(distances).ravel(), np.abs(errors).max(axis=1)
        largest = (self._in_maximum(distances).ravel() * sizes).max()
        return float(np.maximum((densities * mesh.masses) @ sizes, largest))

    def of_elements(self, mesh: ContinuousBox, axis: int, surpluses: FloatArray) -> FloatArray:
        """Return what the `surpluses` of each element of an axis amount to."""
        own, others = mesh.factors[axis], [a for k, a in enumerate(mesh.factors) if k != axis]
        across, ends = [a.distance(a.nodes) for a in others], own.distance(own.edges)
        # Most of an element's error lies well within it. What the drift brings counts in full.
        nearest = np.minimum(ends[:-1], ends[1:])
        typical = nearest + np.abs(np.diff(ends)) / 4 * (nearest >= self.carried)
        volumes = reduce(np.multiply.outer, [own.widths, *(a.masses for a in others)])
        sums, peaks = (
            weights.reshape(len(nearest), -1) * surpluses.max(axis=0)
            for weights in (
                volumes * self._densities([typical, *across]),
                self._in_maximum([nearest, *across]),
            )
        )
        # An even spread of errors would allow each element less, and a single peak more.
        return np.asarray(
            np.maximum(sums.sum(axis=1) * np.sqrt(own.within.sum()), peaks.max(axis=1))
        )

    def _densities(self, distances: list[FloatArray]) -> FloatArray:
        """Return the weights per volume on a grid, from its distances along each axis."""
        densities = []
        for own in distances:
            shares = np.where(own > self.carried, _MEAN_SHARE, 1.0) * self.chance(own)
            spread = self.widths + 2 * (own - self.carried).clip(min=0.0)[:, None]
            densities.append(shares / spread.prod(axis=1))
        return np.asarray(reduce(np.minimum.outer, densities))

    def _in_maximum(self, distances: list[FloatArray]) -> FloatArray:
        """Return 1 where an error counts by its height, and elsewhere 0."""
        near = [own <= self.carried for own in distances]
        return np.asarray(reduce(np.logical_and.outer, near) * float(self._norm == "max"))


class FarData:
    """Samples of the data on shells around the domain.

    Attributes:
        size: A typical |u|, with what may arrive from outside the domain.
        growing: Whether the data grow without bound.
        wavenumber: A typical one of data that oscillate out to infinity, or else 0.
    """

    def __init__(self, model: Model, data: Sampler, size: float, weights: TailWeights) -> None:
        self._weights, width = weights, weights.widths.max()
        directions = 2 * kronecker(_PAIRS, model.dim) - 1
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        offsets = width * _RATIO ** np.linspace(0, 1, _PAIRS)[:, None] * directions
        centre, samples = model.box.mean(axis=1), _on_shells(data, model.box.mean(axis=1), offsets)
        peaks = np.abs(samples).max(axis=(1, 2))
        self.growing = len(samples) < _SHELLS or bool(peaks[-1] > _GROWING_RATIO * peaks[-2])
        if self.growing:
            samples = samples[: 1 + np.flatnonzero(peaks <= _LARGEST_GROWTH * size).max(initial=0)]
        self.wavenumber, factor = 0.0, _RATIO**_WAVE_SHELL
        if len(samples) > _WAVE_SHELL:
            self.wavenumber = _wavenumber(data, centre + factor * offsets, factor * width, size)
        self._radii = width * _RATIO ** np.arange(len(samples))
        ahead, behind = np.split(samples, 2, axis=1)
        self.size = size
        if not self.growing:
            self.size = max(size, float((peaks * weights.chance(self._radii)).max()))
        # Reflection at the end of the mesh keeps the mean of data that are odd about the centre.
        even, shares = ahead + behind, width / self._radii
        varied = np.abs(even - even[-1].mean(axis=0)).mean(axis=1).max(axis=1) / 2
        # It also brings back images of all that lies within the mesh.
        images = shares**model.dim * (size + np.cumsum(varied / shares**model.dim))
        varied += shares * np.abs(ahead - behind).mean(axis=1).max(axis=1) / 2
        errors = size * shares**model.dim if self.wavenumber else varied + images
        errors = errors * weights.chance(self._radii - width / 2)
        self._errors = np.maximum.accumulate(errors[::-1])[::-1]

    def reach(self, error: float) -> tuple[float, float]:
        """Return how far from the centre a mesh must reach for an `error`, and what it gets."""
        shell = min(int(np.count_nonzero(self._errors > error)), len(self._radii) - 1)
        return float(self._radii[shell]), float(self._errors[shell])

    def window(self, index: int, relative: float) -> "Window | None":
        """Return the window for data that oscillate, in the run numbered `index`."""
        from scipy.special import erfcinv

        if not self.wavenumber:
            return None
        width = _WINDOW_WIDENING**index * _RADIANS / self.wavenumber
        half = width * float(erfcinv(2 * _WINDOW_SHARE * relative))
        return Window(self._weights.carried + half, width, self._weights.carried + 2 * half)

    @property
    def changes_to_come(self) -> float:
        """A window's error over its last change, if it falls as the chance of getting there."""
        distance = _FAR_WIDTHS * self._weights.widths.max()
        near, far = self._weights.chance(distance * np.array([1, _WINDOW_WIDENING]))
        return max(float(far / max(near - far, far / _MOST_TO_COME)), 1.0)


@dataclass(frozen=True)
class Window:
    """Beyond a `distance` from the domain, waves are replaced by their mean.

    They fade as erfc does over the `width`, and nothing is left of them from the distance `end` on.
    """

    distance: float
    width: float
    end: float

    def __call__(self, mesh: ContinuousBox, values: FloatArray) -> FloatArray:
        from scipy.special import erfc

        shares, weights = [], []
        for axis in mesh.factors:
            shares.append(erfc((axis.distance(axis.nodes) - self.distance) / self.width) / 2)
            weights.append(
                axis.masses * np.exp(-(((axis.nodes - axis.ends.mean()) / self.width) ** 2))
            )
        share, weight = (reduce(np.multiply.outer, parts).ravel() for parts in (shares, weights))
        mean = weight @ values / weight.sum()
        return np.asarray(mean + share[:, None] * (values - mean))


def _on_shells(data: Sampler, centre: FloatArray, offsets: FloatArray) -> FloatArray:
    """Return the data at ever larger multiples of ±`offsets`, until their formula overflows."""
    offsets = np.vstack([offsets, -offsets])
    samples = [data(centre + offsets)]
    with np.errstate(all="ignore"), suppress(ValueError, OverflowError):
        for shell in range(1, _SHELLS):
            samples.append(data(centre + _RATIO**shell * offsets))
    return np.array(samples)


def _wavenumber(data: Sampler, x: FloatArray, radius: float, size: float) -> float:
    """Return the ratio of the data's slope to their deviation, if they oscillate at most points."""
    values, step = data(x), _DIFFERENCE_SHARE * radius
    column = values.std(axis=0).argmax()
    moved = [data(x + step * unit)[:, column] - values[:, column] for unit in np.eye(x.shape[1])]
    slope, deviation = np.median(np.linalg.norm(moved, axis=0)) / step, values[:, column].std()
    waves = _WAVE_SHARE * size < deviation < _WAVE_LENGTH * radius * slope
    return float(slope / deviation) if waves else 0.0
