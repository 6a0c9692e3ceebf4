"""The error that one step or one mesh of the Fourier method may make, in the norm of `tol`."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.spectrum import Decay, tail_sums
from adaptgrid.numerics.types import EPS, ComplexArray, FloatArray
from adaptgrid.stepping.request import Request

# In the mean norm, the largest error is at most this many times the mean, and this share of |u|.
_PEAK_RATIO, _PEAK_SHARE = 100.0, 0.01

# The round-off of a step, in units of that of the largest value.
_ROUND_OFF_UNITS = 8


@dataclass(frozen=True)
class Allowance:
    """Bounds on the `largest` error and on its `mean` over the domain."""

    largest: float
    mean: float = np.inf

    @classmethod
    def of(cls, request: Request, accuracy: float, first: float) -> "Allowance":
        """Return that of a run at `accuracy`, where the first run's is `first`."""
        survey = request.survey
        local = accuracy / max(first / survey.detail, 1.0)
        if request.norm == "max":
            return cls(local)
        return cls(local * min(max(_PEAK_SHARE * survey.size / first, 1), _PEAK_RATIO), local)

    def __truediv__(self, divisor: float) -> "Allowance":
        return Allowance(self.largest / divisor, self.mean / divisor)

    @property
    def least(self) -> float:
        return min(self.largest, self.mean)

    def share(self, mesh: FourierMesh, errors: FloatArray, size: float) -> float:
        """Return errors at the nodes as a multiple of the allowance, for values up to `size`."""
        errors, noise = np.abs(errors), _ROUND_OFF_UNITS * EPS * size
        share = errors.max() / (self.largest + noise)
        if self.mean < np.inf:
            share = np.maximum(share, mesh.volumes * errors.mean() / (self.mean + noise))
        return float(share)

    def decays(self, mesh: FourierMesh, spectrum: ComplexArray, size: float) -> list[Decay]:
        """Return the decay along each axis, in multiples of the allowance."""
        amplitudes, noise = np.abs(spectrum), mesh.round_off * size + 1e-300
        tails = [tail / (self.largest + noise) for tail in tail_sums(amplitudes)]
        if self.mean < np.inf:
            # By Parseval's identity. The root mean square bounds the mean.
            scale, volumes = self.mean + noise, mesh.volumes
            squares = tail_sums(np.square(amplitudes / scale))
            tails = [
                np.maximum(a, np.sqrt(volumes * b)) for a, b in zip(tails, squares, strict=True)
            ]
        return [Decay(tail) for tail in tails]
