"""Checksums of a problem's functions at stored arguments, by which to know the problem again.

Code cannot be compared: the same lambda may close over other data. So a fingerprint holds the
arguments, and is checked by calling the functions there, whichever version chose them. The names
of the checksums, and how each follows from the arguments, are part of the checkpoint format.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics.callbacks import Callback
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import Arrays, FloatArray
from adaptgrid.problem.inputs import Convolution, Integral, JumpIntegral
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.storage.checkpoints import Samples

# The times across the whole span: enough to see a forcing that changes late, and quick to check.
_TIMES = 12

# The points in the domain: twice as close as the narrowest feature that the solver finds unaided.
_POINTS = 2048

# The offsets for each law or weight: few enough to keep the file small.
_OFFSETS = 1024

# The most nodes of a mesh at which functions are sampled, for the same reason.
_MOST_NODES = 50_000

# For a function, or jumps of every scale, offsets span these multiples of the domain's width.
_OFFSET_SCALES = 2.0**-16, 2.0**6

# The forcing's inputs are also tried at powers of two up to this one, either way from |u|.
_INPUT_OCTAVES = 12

# The values under one checksum: few enough that a change in one of them exceeds the round-off.
_BLOCK = 64

# Two processors, or two builds of a library, give checksums that differ by less than this share.
_ROUND_OFF = 1e-12

# A rate is an integral, which another version may take in another way, so it may differ by this.
_RATE_SHARE = 1e-9

# It may also differ by so many times the kernel's own estimate of its error.
_RATE_SAFETY = 10

# Its multiples modulo 1 are spread evenly, and are the same on every processor.
_GOLDEN = 0.6180339887

_OfTime: TypeAlias = Callable[[float], FloatArray]


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A problem, as the results of its functions at the arguments in `samples`."""

    samples: Samples

    @classmethod
    def of(cls, model: Model, region: Region) -> "Fingerprint":
        """Return the fingerprint of the domain, the space around it, the jumps and all times."""
        reach = np.array([[-below.reach, above.reach] for below, above in region.margins])
        widths = np.diff(model.box)
        boxes = (model.box + np.clip(reach, -widths, widths), model.box + reach)
        around = [scattered(box, _POINTS // 8) for box in boxes if np.isfinite(box).all()]
        x = np.concatenate([scattered(model.box, _POINTS), *around, model.features])
        # Away from the initial values too, where two forcings may well agree.
        u = _Functions(model, x, np.zeros((len(x), model.components)), x[:0]).initial()
        u[::2] += _size(u) * kronecker(len(u[::2]), u.shape[1]) / 2
        times = np.geomspace(1 / np.pi**5, np.pi**5, _TIMES)
        if model.t_end < np.inf:
            times = scattered(np.array([[0.0, model.t_end]]), _TIMES)[:, 0]
        offsets = np.concatenate([x[:0], *_offsets(model)])
        rates = np.array([kernel.rate for kernel in _kernels(model)], dtype=float)
        sums = _Functions(model, x, u, offsets).checksums(times)
        return cls(Samples(x, u, times, offsets, rates, sums))

    def at_nodes(self, model: Model, x: FloatArray, u: FloatArray) -> "Fingerprint":
        """Return the fingerprint of other points, at some of these times and without the jumps."""
        stride, times = 1 + len(x) // _MOST_NODES, np.sort(self.samples.times)
        x, u = x[::stride], u[::stride]
        times = times[np.linspace(0, len(times) - 1, min(len(times), _TIMES)).astype(int)]
        sums = _Functions(model, x, u, x[:0]).checksums(times)
        return Fingerprint(Samples(x, u, times, x[:0], np.empty(0), sums))

    def with_times(self, model: Model, times: list[float]) -> "Fingerprint":
        """Return this fingerprint with further times."""
        old = self.samples
        sums = old.sums | {
            name: np.vstack([old.sums[name], [_checksum(function(t)) for t in times]])
            for name, function in _Functions(model, old.points, old.values, old.offsets).of_time()
        }
        return Fingerprint(replace(old, times=np.append(old.times, times), sums=sums))

    def mismatch(self, model: Model) -> str | None:
        """Return what is different in `model`, or None. It must have the same terms and inputs.

        Raises:
            ValueError: If a checksum is missing or has the wrong shape.
        """
        old = self.samples
        if len(old.offsets) and not _same_rates(_kernels(model), old.rates):
            return "another kernel"
        sums = _Functions(model, old.points, old.values, old.offsets).checksums(old.times)
        for name, new in sums.items():
            if name not in old.sums or old.sums[name].shape[:2] != new.shape[:2]:
                raise ValueError(f"the checksums of {name} are missing or incomplete")
            if not _agree(new, old.sums[name]):
                return _in_words(name.partition(".")[0], model)
        return None


class _Functions:
    """The functions of a problem at points x, values u and offsets e, by name."""

    def __init__(self, model: Model, x: FloatArray, u: FloatArray, e: FloatArray) -> None:
        self._model, self._x, self._u, self._e = model, x, u, e
        # A function need not be defined where the solver never calls it.
        passable = model.boundary.open | model.boundary.given
        low, high = np.where(passable, [-np.inf, np.inf], model.box).T
        self._valued = ((x >= low) & (x <= high)).all(axis=1)
        if model.indicator and not model.given:
            self._valued = model.contains(x)
        self._free = self._valued & model.is_free(x)

    def checksums(self, times: FloatArray) -> Arrays:
        """Return for each name an array (k, 2, blocks), where k is 1 or the number of times."""
        fixed = {name: _checksum(values)[None] for name, values in self._fixed()}
        return fixed | {
            name: np.array([_checksum(function(t)) for t in times.tolist()])
            for name, function in self.of_time()
        }

    def initial(self) -> FloatArray:
        values = np.zeros(self._u.shape)
        values[self._valued] = self._model.initial(self._x[self._valued])
        return values

    def of_time(self) -> Iterator[tuple[str, _OfTime]]:
        model, x, u = self._model, self._x[self._valued], self._u[self._valued]
        yield "forcing", lambda t: model.sources(t, x, u, 1.0)
        if model.obstacle:
            yield "obstacle", lambda t: model.obstacle_data(t, x)
        if model.inputs:
            count = len(x) * model.input_columns
            inputs = _size(u) * (4 * _shares(count) - 2).reshape(len(x), model.input_columns)
            octaves = np.linspace(-_INPUT_OCTAVES, _INPUT_OCTAVES, len(x)).round().astype(int)
            yield "forcing.inputs", lambda t: model.sources(t, x, u, 1.0, inputs)
            wide = np.ldexp(inputs, octaves[:, None])
            yield "forcing.wide_inputs", lambda t: model.sources(t, x, u, 1.0, wide)
        for index, term in enumerate(model.terms):
            if isinstance(term, Drift | Diffusion) and not term.constant:
                yield _name(term, index), partial(_coefficient, term, self._x[self._free])
            elif isinstance(term, Jumps) and term.size and len(self._e):
                starts = self._x[self._free]
                e = np.resize(self._e, starts.shape)
                yield f"jump_size.{index}", partial(term.size.unchecked, starts, u=e)
        for index, side in enumerate(model.boundary.robins):
            yield f"exterior.{index}", partial(side.scaled, x=self._x[self._free], size=1.0)
        for index, integrand in enumerate(model.integrands):
            if integrand:
                yield f"inputs.{index}.of", partial(integrand.unchecked, x, u=u)

    def _fixed(self) -> Iterator[tuple[str, FloatArray]]:
        model = self._model
        if model.indicator:
            yield "region", self._free.astype(float)
        if len(self._e):
            for index, kernel in enumerate(model.kernels):
                yield f"kernel.{index}", measure_of(kernel).density(self._e)
        yield "initial", self.initial()
        for index, term in enumerate(model.terms):
            if isinstance(term, Drift | Diffusion) and term.constant:
                yield _name(term, index), term(0.0, model.box[None, :, 0])
        for index, of in enumerate(model.jump_integrands.values()):
            yield f"inputs.{index}.of_jump", of.unchecked(self._u - self._u[::-1])
        for index, entry in enumerate(model.inputs):
            if isinstance(entry, Integral):
                yield from self._integral(entry, f"inputs.{index}")
            elif isinstance(entry, Convolution | JumpIntegral) and len(self._e):
                yield f"inputs.{index}.weight", self._weight(entry)

    def _weight(self, entry: Convolution | JumpIntegral) -> FloatArray:
        if isinstance(entry.weight, Kernel):
            return measure_of(entry.weight).density(self._e)
        low, high = _support(getattr(entry, "support", None), self._model.dim).T
        within = ((self._e >= low) & (self._e <= high)).all(axis=1)
        return Callback(entry.weight, "weight").unchecked(self._e[within])

    def _integral(self, entry: Integral, name: str) -> Iterator[tuple[str, FloatArray]]:
        x = self._x[self._model.contains(self._x)]
        if entry.weight is not None:
            point = () if self._model.dim == 1 else (self._model.dim,)
            weight = Callback(entry.weight, "weight", None, {"y": point})
            # Pairs at all distances, and close ones for a weight that is narrow.
            partners = x[np.argsort(_shares(len(x)))], np.roll(x, 1, axis=0)
            yield f"{name}.weight", np.concatenate([weight.unchecked(x, None, y) for y in partners])
        if (limits := entry.limits) is not None:
            for end in (0, 1):
                ends = Callback(partial(_entry, limits, end), "limits", ()).unchecked(x)
                yield f"{name}.limit{end}", ends.clip(*self._model.box[0])


def _entry(function: Callable[..., Any], index: int, x: FloatArray) -> Any:
    return function(x)[index]


def _name(term: Drift | Diffusion, index: int) -> str:
    return f"drift.{index}" if isinstance(term, Drift) else f"diffusion.{index}"


def _coefficient(term: Drift | Diffusion, x: FloatArray, t: float) -> FloatArray:
    """Return b, or D times a vector, which is d times smaller than D."""
    values = term(t, x)
    return values if values.ndim == 2 else values @ np.sqrt(1 + np.arange(x.shape[1]))


def _in_words(part: str, model: Model) -> str:
    if part == "initial":
        return "other initial values" + (" or another exterior" if model.given else "")
    if part == "forcing":
        return "another forcing" + (" or exterior" if model.given else "")
    return "other inputs" if part == "inputs" else f"another {part}"


def _kernels(model: Model) -> list[Kernel]:
    """Return the kernels of the jumps, and those of the convolutions."""
    weights = (getattr(entry, "weight", None) for entry in model.inputs)
    return [*model.kernels, *(weight for weight in weights if isinstance(weight, Kernel))]


def _same_rates(kernels: list[Kernel], rates: FloatArray) -> bool:
    if len(kernels) != len(rates):
        raise ValueError("the rates do not match the kernels")
    return all(
        np.isclose(kernel.rate, rate, _RATE_SHARE + _RATE_SAFETY * measure_of(kernel).error, 0.0)
        for kernel, rate in zip(kernels, rates, strict=True)
    )


def _offsets(model: Model) -> Iterator[FloatArray]:
    """Yield offsets where the kernels and the weights of convolutions are not zero."""
    random = np.random.default_rng(0)
    for kernel in _kernels(model):
        yield measure_of(kernel).sample(_OFFSETS, random)
        if kernel.rate == np.inf:
            yield _at_all_scales(measure_of(kernel).support, model.box)
    for entry in model.inputs:
        if isinstance(entry, Convolution) and not isinstance(entry.weight, Kernel):
            yield _at_all_scales(_support(entry.support, model.dim), model.box)


def _at_all_scales(support: FloatArray, box: FloatArray) -> FloatArray:
    """Return offsets of increasing length, and others all over the support or its near part."""
    widths = np.diff(box)
    lengths = np.geomspace(*_OFFSET_SCALES, _OFFSETS)[:, None] * widths.T
    near = support.clip(-widths, widths)
    spread = scattered(support if np.isfinite(support).all() else near, _OFFSETS)
    return np.concatenate([lengths * (2 * kronecker(_OFFSETS, len(box)) - 1), spread])


def _support(given: Any, dim: int) -> FloatArray:
    ends = np.array((-np.inf, np.inf) if given is None else given, dtype=float)
    return np.broadcast_to(ends.reshape(-1, 2), (dim, 2))


def _size(u: FloatArray) -> float:
    return float(np.median(np.abs(u))) or 1.0 if u.size else 1.0


def _shares(count: int) -> FloatArray:
    return np.arange(1.0, count + 1) * _GOLDEN % 1


def _checksum(values: FloatArray) -> FloatArray:
    """Return for each block of values a sum with uneven weights, and the sum of their sizes."""
    flat = np.nan_to_num(values.ravel()).clip(-1e300, 1e300)
    blocks = np.pad(flat, (0, -len(flat) % _BLOCK if len(flat) else _BLOCK)).reshape(-1, _BLOCK)
    weights = np.sqrt(1 + np.arange(_BLOCK))
    return np.array([blocks @ weights, np.abs(blocks) @ weights])


def _agree(one: FloatArray, other: FloatArray) -> bool:
    """Whether two stacks of checksums differ by no more than round-off."""
    sizes = other[:, 1:]
    slack = _ROUND_OFF * (sizes + np.median(sizes, axis=2, keepdims=True)) + 1e-300
    return one.shape == other.shape and bool((np.abs(one - other) <= slack).all())
