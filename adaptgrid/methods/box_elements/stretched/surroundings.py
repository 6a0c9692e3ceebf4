"""The data far from the domain: how far a mesh must reach, and a window for endless waves."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from adaptgrid.methods.box_elements.stretched.influence import FARTHEST, Influence
from adaptgrid.methods.box_elements.stretched.mesh import StretchedMesh
from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.problem.model import Model

# The data are sampled at so many pairs of opposite points on shells whose radii have this ratio.
_PAIRS, _RATIO = 2048, 2.0
_SHELLS = math.ceil(math.log(FARTHEST, _RATIO))

# Data grow without bound if they overflow, or gain this factor on the last shell. A mesh then ends
# where they reach the second multiple of their size in the domain.
_GROWING_RATIO, _LARGEST_GROWTH = 1.2, 1e-6 / EPS

# Data oscillate on the shell of this number if they are still as varied as this share of |u|, and
# if their slope would take them through that range in less than this share of the radius.
_WAVE_SHELL, _WAVE_SHARE, _WAVE_LENGTH = 10, 1e-9, 0.03

# That slope is a difference over this share of the radius: about the root of round-off.
_DIFFERENCE_SHARE = 1e-7

# The first window is so many radians of the waves wide, of which a mean over it then keeps 1e-3.
_RADIANS = 5.0

# In the domain, a window differs from 1 by this share of the relative error.
_WINDOW_SHARE = 0.01


class Surroundings:
    """Samples of the data on shells around the domain.

    Attributes:
        size: A typical |u|, with what may arrive from outside the domain.
        growing: Whether the data grow without bound.
        wavenumber: A typical one of data that oscillate out to infinity, or else 0.
    """

    def __init__(self, model: Model, data: Sampler, size: float, influence: Influence) -> None:
        self._influence, width = influence, influence.widths.max()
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
        self._radii, (ahead, behind) = (
            width * _RATIO ** np.arange(len(samples)),
            np.split(samples, 2, 1),
        )
        self.size = size
        if not self.growing:
            self.size = max(size, float((peaks * influence.chance(self._radii)).max()))
        # Reflection at the end of the mesh keeps the mean of data that are odd about the centre.
        even, shares = ahead + behind, width / self._radii
        varied = np.abs(even - even[-1].mean(axis=0)).mean(axis=1).max(axis=1) / 2
        # It also brings back images of all that lies within the mesh.
        images = shares**model.dim * (size + np.cumsum(varied / shares**model.dim))
        varied += shares * np.abs(ahead - behind).mean(axis=1).max(axis=1) / 2
        errors = size * shares**model.dim if self.wavenumber else varied + images
        errors = errors * influence.chance(self._radii - width / 2)
        self._errors = np.maximum.accumulate(errors[::-1])[::-1]

    def reach(self, error: float) -> tuple[float, float]:
        """Return how far from the centre a mesh must reach for an `error`, and what it gets."""
        shell = min(int(np.count_nonzero(self._errors > error)), len(self._radii) - 1)
        return float(self._radii[shell]), float(self._errors[shell])

    def window(self, widening: float, relative: float) -> "Window | None":
        """Return the window for data that oscillate, at a multiple of its first width."""
        from scipy.special import erfcinv

        if not self.wavenumber:
            return None
        width = widening * _RADIANS / self.wavenumber
        half = width * float(erfcinv(2 * _WINDOW_SHARE * relative))
        return Window(self._influence.carried + half, width, self._influence.carried + 2 * half)


@dataclass(frozen=True)
class Window:
    """Beyond a `distance` from the domain, waves are replaced by their mean.

    They fade as erfc does over the `width`, and nothing is left of them from the distance `end` on.
    """

    distance: float
    width: float
    end: float

    def __call__(self, mesh: StretchedMesh, values: FloatArray) -> FloatArray:
        from scipy.special import erfc

        shares, weights = [], []
        for axis in mesh.axes:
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
