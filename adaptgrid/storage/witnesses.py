"""What a problem's functions returned at some points, by which to know the problem again.

Code cannot be compared: the same lambda may close over other data. So a witness holds the points,
and is checked by calling the functions there, whichever version of the library chose them.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.core.sampling import kronecker, scattered
from adaptgrid.core.types import FloatArray
from adaptgrid.grids.region import Region
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.problem.model import Model
from adaptgrid.storage.entries import Entries

_TIMES = 12  # in a new witness
_SPREAD = 2048  # points: twice as close as the narrowest feature that the solver finds unaided
_MOST_NODES = 50_000
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Witness:
    """The initial values at `points`, and the forcing and the exterior there at `times`.

    Attributes:
        values: The u that the forcing was given.
        sums: `_condensed` results: the initial values first, then one for each time.
    """

    points: FloatArray
    values: FloatArray
    times: FloatArray
    sums: FloatArray

    @classmethod
    def at(cls, model: Model, x: FloatArray, u: FloatArray, times: FloatArray) -> "Witness":
        stride = 1 + len(x) // _MOST_NODES
        x, u = x[::stride], u[::stride]
        return cls(x, u, times, _testimony(model, x, u, times))

    @classmethod
    def across(cls, model: Model, region: Region) -> "Witness":
        """Return a witness of the domain, of the space around it, and of the whole time span."""
        reach = np.array([[-below.reach, above.reach] for below, above in region.margins])
        widths = np.diff(model.box)
        boxes = (model.box + np.clip(reach, -widths, widths), model.box + reach)
        around = [scattered(box, _SPREAD // 8) for box in boxes]
        x = np.concatenate([scattered(model.box, _SPREAD), *around, model.features])
        # Away from the initial values too, where two forcings may well agree.
        u = model.initial(x)
        u[::2] += (np.median(np.abs(u)) or 1.0) * kronecker(len(u[::2]), u.shape[1]) / 2
        return cls.at(model, x, u, scattered(np.array([[0.0, model.t_end]]), _TIMES)[:, 0])

    @classmethod
    def unpack(cls, entries: Entries, dim: int, columns: int) -> "Witness":
        points = entries.take("points", "f", (None, dim))
        values = entries.take("values", "f", (len(points), columns))
        times = entries.take("times", "f", (None,))
        if not len(points) or not len(times):
            raise ValueError("a witness is empty")
        blocks = -(-values.size // _BLOCK)
        return cls(points, values, times, entries.take("sums", "f", (1 + len(times), 2, blocks)))

    def also_at(self, model: Model, times: list[float]) -> "Witness":
        """Return this witness with further times."""
        sums = [_condensed(model.sources(t, self.points, self.values, 1.0)) for t in times]
        return replace(self, times=np.append(self.times, times), sums=np.vstack([self.sums, sums]))

    def moved(self, model: Model, x: FloatArray, u: FloatArray) -> "Witness":
        """Return a witness of other points, at some of these times."""
        chosen = np.linspace(0, len(self.times) - 1, min(len(self.times), _TIMES)).astype(int)
        return self.at(model, x, u, np.sort(self.times)[chosen])

    def objection(self, model: Model) -> str | None:
        """Return what is different in `model`, if anything is."""
        sums = _testimony(model, self.points, self.values, self.times)
        if not _agree(sums[0], self.sums[0]):
            return "other initial values" + (" or another exterior" if model.given else "")
        if not all(map(_agree, sums[1:], self.sums[1:])):
            return "another forcing" + (" or exterior" if model.given else "")
        return None


@dataclass(frozen=True, eq=False)
class KernelWitness:
    """A kernel's rate, and its `_condensed` values at offsets where its jumps land."""

    offsets: FloatArray
    rate: FloatArray
    sums: FloatArray

    @classmethod
    def of(cls, kernel: Kernel) -> "KernelWitness":
        random = np.random.default_rng(0)
        offsets = np.concatenate(
            [law.sample(_SPREAD // 2, random) for _, law in measure_of(kernel).parts]
        )
        return cls(offsets, np.array(kernel.rate), _condensed(measure_of(kernel).density(offsets)))

    @classmethod
    def unpack(cls, entries: Entries, dim: int) -> "KernelWitness":
        offsets = entries.take("offsets", "f", (None, dim))
        sums = entries.take("sums", "f", (2, -(-len(offsets) // _BLOCK)))
        if not len(offsets):
            raise ValueError("the kernel's witness has no points")
        return cls(offsets, entries.take("rate", "f", ()), sums)

    def objection(self, model: Model) -> str | None:
        kernel = model.kernels[0]
        # The rate is an integral, which another version may take in another way.
        slack = 1e-9 + 10 * max(law.error for _, law in measure_of(kernel).parts)
        same = abs(kernel.rate - float(self.rate)) <= slack * kernel.rate
        same = same and _agree(_condensed(measure_of(kernel).density(self.offsets)), self.sums)
        return None if same else "another kernel"


def _testimony(model: Model, x: FloatArray, u: FloatArray, times: FloatArray) -> FloatArray:
    results = [model.initial(x), *(model.sources(t, x, u, 1.0) for t in times.tolist())]
    return np.array([_condensed(result) for result in results])


def _condensed(values: FloatArray) -> FloatArray:
    """Return for each block of values a sum with uneven weights, and the sum of their sizes."""
    flat = np.nan_to_num(values.ravel()).clip(-1e300, 1e300)
    blocks = np.pad(flat, (0, -len(flat) % _BLOCK)).reshape(-1, _BLOCK)
    weights = np.sqrt(1 + np.arange(_BLOCK))
    return np.array([blocks @ weights, np.abs(blocks) @ weights])


def _agree(one: FloatArray, other: FloatArray) -> bool:
    """Whether two condensed results differ by no more than two processors' round-off can."""
    slack = 1e-12 * (other[1] + np.median(other[1])) + 1e-300
    return bool((np.abs(one - other) <= slack).all())
