"""Discrete Fourier transforms of nodal values, and what the decay of their coefficients says.

A spectrum has an axis for each dimension, of which the last holds only the modes from 0 up, and a
further axis for the columns. Its entries are the amplitudes of the modes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import ComplexArray, FloatArray, IntArray

#: The fewest nodes along an axis: with fewer, no decay of the coefficients can be seen.
MIN_NODES = 8

# Far beyond any budget, and short of overflow.
_MAX_NODES = 2.0**50

# By dimension, the most nodes per axis at which products with matrices are quicker than the FFT.
_DIRECT_NODES = {1: 128, 2: 48, 3: 0}

# The truncation error is judged by the modes above this share of the highest. Those may vanish by
# symmetry, so it is also extrapolated from the modes above a half and above three quarters.
_TOP_SHARE = 15 / 16

# The decay so far is extrapolated to at most this multiple of the nodes.
_MOST_GROWTH = 2.0


def transform(values: FloatArray, shape: tuple[int, ...]) -> ComplexArray:
    """Return the spectrum of values (n, m) at the nodes of a grid of that shape."""
    if max(shape) <= _DIRECT_NODES[len(shape)]:
        rows = np.dot(values.T.reshape(-1, shape[-1]), _matrices(shape[-1])[0]).view(complex)
        if len(shape) == 1:
            return np.asarray(rows.T)
        table = _complex_matrices(shape[0])[0] @ rows.reshape(-1, shape[0], rows.shape[1])
        return np.asarray(table.transpose(1, 2, 0))
    if len(shape) == 1:
        return np.fft.rfft(values, axis=0, norm="forward")
    return np.asarray(fft.rfftn(values.reshape(*shape, -1), axes=range(len(shape)), norm="forward"))


def inverse(spectrum: ComplexArray, shape: tuple[int, ...]) -> FloatArray:
    """Return the values (n, m) that have a spectrum."""
    if max(shape) <= _DIRECT_NODES[len(shape)]:
        if len(shape) == 1:
            parts = np.ascontiguousarray(spectrum.T, complex).view(float)
            return np.asarray(np.dot(_matrices(shape[0])[1], parts.T))
        table = np.ascontiguousarray(spectrum.transpose(2, 0, 1))
        parts = (_complex_matrices(shape[0])[1] @ table).view(float)
        return np.ascontiguousarray((parts @ _matrices(shape[1])[1].T).reshape(len(parts), -1).T)
    if len(shape) == 1:
        return np.fft.irfft(spectrum, shape[0], axis=0, norm="forward")
    values = fft.irfftn(spectrum, shape, axes=range(len(shape)), norm="forward")
    return np.reshape(values, (-1, spectrum.shape[-1]))


@cache
def _complex_matrices(count: int) -> tuple[ComplexArray, ComplexArray]:
    """Return the transform of complex values, and its inverse."""
    forward = np.fft.fft(np.eye(count), norm="forward")
    return forward, count * forward.conj()


@cache
def _matrices(count: int) -> tuple[FloatArray, FloatArray]:
    """Return the transform and its inverse by nodes, and by real and imaginary part of a mode."""
    forward = np.fft.rfft(np.eye(count), norm="forward").view(float)
    twins = np.where(np.arange(count + 2) // 2 % (count // 2), 2.0, 1.0)
    return forward, count * twins * forward


def modes(shape: Sequence[int], axis: int) -> IntArray:
    """Return the periods per cell of each mode along an axis of a spectrum."""
    count = shape[axis]
    if axis == len(shape) - 1:
        return np.arange(count // 2 + 1)
    return (np.arange(count) + count // 2) % count - count // 2


def along(factors: np.ndarray, axis: int, dim: int) -> np.ndarray:
    """Return one factor per mode of an axis, in a shape that broadcasts against a spectrum."""
    return factors.reshape(-1, *[1] * (dim - axis))


def resized(spectrum: ComplexArray, old: Sequence[int], new: Sequence[int]) -> ComplexArray:
    """Return the spectrum for another shape: cut off or filled with zeros, less Nyquist's mode."""
    counts = [min(a, b) // 2 for a, b in zip(old, new, strict=True)]
    shared = np.ix_(*(np.arange(1 - count, count) for count in counts[:-1]), np.arange(counts[-1]))
    result = np.zeros((*new[:-1], new[-1] // 2 + 1, spectrum.shape[-1]), dtype=complex)
    result[shared] = spectrum[shared]
    return result


def fast_size(count: float) -> int:
    """Return the next even number of nodes whose transform is quick."""
    return 2 * int(
        fft.next_fast_len(math.ceil(min(max(count, MIN_NODES), _MAX_NODES) / 2), real=True)
    )


def tail_sums(sizes: FloatArray) -> list[FloatArray]:
    """Return, for each axis and each mode j along it, the sum of `sizes` over the modes from j up.

    `sizes` has the shape of a spectrum. Of the columns the largest sum counts.
    """
    shape = (1,) * (4 - sizes.ndim) + sizes.shape
    return list(_tail_sums(np.ascontiguousarray(sizes).reshape(shape))[4 - sizes.ndim :])


@compiled
def _tail_sums(sizes: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The same for three axes. Each step asks for it, and in NumPy it costs as much as a stage."""
    layers, rows, modes, columns = sizes.shape
    tails = np.zeros(layers // 2 + 1), np.zeros(rows // 2 + 1), np.zeros(modes)
    for column in range(columns):
        sums = np.zeros(layers // 2 + 1), np.zeros(rows // 2 + 1), np.zeros(modes)
        for i in range(layers):
            for j in range(rows):
                total = 0.0
                for k in range(modes):
                    total += sizes[i, j, k, column]
                    sums[2][k] += sizes[i, j, k, column]
                sums[0][min(i, layers - i)] += total
                sums[1][min(j, rows - j)] += total
        for axis in range(3):
            # Twice, for the conjugate modes that a spectrum leaves out.
            tails[axis][:] = np.maximum(tails[axis], 2 * np.cumsum(sums[axis][::-1])[::-1])
    return tails


@dataclass(frozen=True, eq=False)
class Decay:
    """The decay of a spectrum along one axis.

    Attributes:
        tail: For each mode, the size of the function that the modes from there up add to.
    """

    tail: FloatArray

    @property
    def error(self) -> float:
        """An estimate of what lies beyond the highest mode."""
        highest = len(self.tail) - 1
        top = self.tail[min(int(_TOP_SHARE * highest), highest - 1)]
        return float(max(top, self.tail[3 * highest // 4] * self.ratio))

    @property
    def ratio(self) -> float:
        """The factor by which the tail falls over a quarter of the modes."""
        highest = len(self.tail) - 1
        return float(self.tail[3 * highest // 4] / (self.tail[highest // 2] + 1e-300))

    def nodes_for(self, tol: float) -> float:
        """Return the fewest nodes for an `error` of `tol`. More than there are is a guess."""
        highest = len(self.tail) - 1
        if (error := self.error) > tol:
            quarters = math.log(tol / error) / math.log(min(max(self.ratio, 1e-300), 0.99))
            return 2 * highest * min(1 + quarters / 4, _MOST_GROWTH)
        cuts = np.arange(1, highest + 1)
        top = self.tail[np.minimum((_TOP_SHARE * cuts).astype(int), cuts - 1)]
        wide = self.tail[3 * cuts // 4]
        errors = np.maximum(top, wide * (wide / (self.tail[cuts // 2] + 1e-300)))
        return 2.0 * min(cuts[errors > tol].max(initial=0) + 1, highest)
