"""How far a diffusion smooths rough data before u is wanted, and what a mesh may therefore skip.

Galerkin's method keeps the moments of a layer that it does not resolve. If the equation is linear,
the panels only have to resolve the heat kernel at the next kept time. A nonlinear forcing also
turns the layer's shape into an error, of the order of its width times its age.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.box_elements.system import coefficients
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Gradient
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion
from adaptgrid.survey.transport import gradient_jacobian

# The points at which the diffusion and the forcing are sampled, and the share of the run.
_SAMPLES, _TIME_SHARE = 64, 1 / np.pi

# A layer that is not resolved below the spacing δ leaves this times (δ / √(Dt))³ of the change that
# the curvature of the forcing makes in the time t, as measured.
_LAYER_ERROR = 2e-4

# The error of a step matters by these powers of the layer's age, as a share of the time for which
# it is smoothed: under a linear forcing, a nonlinear one, and one of the gradient.
_LINEAR_POWER, _NONLINEAR_POWER, _GRADIENT_POWER = 3.0, 1.5, 1.0

# The last sample time of a step lies a few units of round-off before its end.
_SAME_TIME = 1e-12


def heat_surplus(widths: FloatArray, terms: int) -> FloatArray:
    """Return about the surplus of a unit step after the time t, for widths in units of √(Dt)."""
    ratios = np.minimum(widths / (4 * math.sqrt(2)), terms)
    return np.asarray(ratios ** (terms - 1) / math.sqrt(math.factorial(terms - 1)))


@dataclass(frozen=True, eq=False)
class Smoothing:
    """What is known of a problem's layers before any step.

    Attributes:
        kept: The times after 0 at which u is wanted.
        starts: The times at which layers may be born: 0, and when the data change abruptly.
        size: A typical |u|.
        affine: Whether the forcing is affine.
    """

    model: Model
    kept: FloatArray
    starts: FloatArray
    size: float
    affine: bool

    def diffusivities(self, t: float, x: FloatArray) -> FloatArray:
        """Return the diffusion along each axis at fixed other coordinates, in shape (n, q, d)."""
        model, least = self.model, []
        constant = all(term.constant for term in model.terms if isinstance(term, Diffusion))
        for component in range(model.components):
            matrices = coefficients(model, Diffusion, component, t, x[:1] if constant else x)
            values, vectors = np.linalg.eigh(matrices)
            least.append(1 / (vectors**2 / values.clip(1e-100)[:, None]).sum(axis=2))
        return np.broadcast_to(np.stack(least, axis=1), (len(x), model.components, model.dim))

    @cached_property
    def typical(self) -> FloatArray:
        """Shape (q, d): the median of `diffusivities` in the domain."""
        x = scattered(self.model.box, _SAMPLES)
        return np.asarray(np.median(self.diffusivities(_TIME_SHARE * self.kept[-1], x), axis=0))

    def span(self, t: float) -> tuple[float, float]:
        """Return the birth of the layers of time t, and for how long they are smoothed."""
        t *= 1 - _SAME_TIME
        start = self.starts[np.searchsorted(self.starts, t, side="right") - 1]
        rate, _, speed = self._forcing
        memory = min(1 / (rate + 1e-100), self.typical.max() / (speed**2 + 1e-100))
        return float(start), float(min(self.kept[np.searchsorted(self.kept, t)] - start, memory))

    def age(self, t: float) -> float:
        """Return the age of the layers as a share of that span, up to 1."""
        start, duration = self.span(t)
        return min((t * (1 + _SAME_TIME) - start) / duration, 1.0)

    @property
    def power(self) -> float:
        _, curvature, speed = self._forcing
        return _GRADIENT_POWER if speed else _NONLINEAR_POWER if curvature else _LINEAR_POWER

    def width(self, t: float, tol: float, terms: int) -> float:
        """Return the panel that is narrow enough for rough data, in units of √(D · span)."""
        share = min(tol / self.size, 1.0)
        linear = (share / heat_surplus(np.ones(1), terms)[0]) ** (1 / (terms - 1))
        (_, curvature, speed), duration = self._forcing, self.span(t)[1]
        change = curvature * duration + speed * math.sqrt(duration / (self.typical.max() + 1e-100))
        spacing = (share / (_LAYER_ERROR * change + 1e-100)) ** (1 / min(2 * self.power, 3))
        return float(min(linear, terms * spacing))

    @cached_property
    def _forcing(self) -> tuple[float, float, float]:
        """The largest ∂g/∂u, |u| ∂²g/∂u² and ∂g/∂∇u."""
        model, t, speed = self.model, _TIME_SHARE * self.kept[-1], 0.0
        if not model.forcing:
            return 0.0, 0.0, 0.0
        x = scattered(model.box, _SAMPLES)
        u, inputs = (
            model.initial(x),
            np.full((len(x), model.input_columns), self.size / np.ptp(model.box)),
        )
        step = self.size / np.pi
        g = np.array([model.sources(t, x, u + k * step, 1.0, inputs) for k in range(3)])
        bend = float(np.abs(np.diff(g, 2, axis=0)).max())
        curvature = 0.0 if self.affine else self.size * bend / step**2
        rate = np.abs(model.jacobian(t, x, u, g[0], inputs)).sum(axis=2).max()
        if any(isinstance(entry, Gradient) for entry in model.inputs):
            speed = np.abs(gradient_jacobian(model, t, x, u + step, inputs)).max()
        return float(rate), curvature, float(speed)
