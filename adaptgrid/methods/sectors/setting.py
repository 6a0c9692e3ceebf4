"""What all runs share: unit coordinates, the wall, the frame, and the kernels' potentials."""

import math
from dataclasses import replace

import numpy as np

from adaptgrid.kernels.kernel import measure_of
from adaptgrid.methods.sectors.design import Design
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.methods.sectors.triangulation import TooIntricate, Triangulation
from adaptgrid.methods.sectors.wall import Wall
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.inputs import Convolution, Input, jump_measure
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps, Term
from adaptgrid.stepping.method import Unresolved
from adaptgrid.survey.curves.arcs import region_boundary

# The least half side of the frame, in unit coordinates: twice that of the domain.
_FRAME = 2.0

# A convolution may make it reach so far beyond the domain, which the budget still allows.
_FARTHEST = 30.0

# That of the domain.
_DIAMETER = 2 * math.sqrt(2)

# The frame lies this many times as far as a kernel's last break, so that none falls on it.
_CLEARANCE = 1.01


class Setting:
    """Exterior values that vary are held at nodes, out to a square frame.

    Attributes:
        frame: Half its side, in unit coordinates.
        jumps: The potential of each jump term.
        convolutions: That of each convolution.
        power: The least power of the distance from the wall with which any component vanishes.
        steep: Whether a drift may outrun the short jumps.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._origin = model, model.box.mean(axis=1)
        self._scale = scale = float(np.diff(model.box).max() / 2)
        self.jumps: dict[Term, Potential] = {}
        powers = np.zeros(model.components)
        for term in model.terms:
            if isinstance(term, Jumps):
                measure = measure_of(term.kernel)
                self.jumps[term] = Potential(
                    measure.singular, measure.finite_parts, scale, _DIAMETER
                )
                if measure.singular:
                    powers[term.component] = -(1 + (measure.singular.exponent(0) or -1)) / 2
        self.convolutions: dict[Input, Potential] = {
            entry: Potential(None, jump_measure(entry).parts, scale, _DIAMETER)
            for entry in model.inputs
            if isinstance(entry, Convolution)
        }
        self.power, self.frame = float(powers.min()), _FRAME
        kinds = {type(term) for term in model.terms}
        self.steep = Drift in kinds and Diffusion not in kinds and self.power <= 1 / 2
        varying = (
            any(getattr(entry, "of", None) for entry in self.convolutions) and not model.uniform
        )
        self._surrounded = varying or callable(getattr(model.exterior, "f", None))
        if self._surrounded:
            self._widen_frame()

    @property
    def potentials(self) -> list[Potential]:
        return [*self.jumps.values(), *self.convolutions.values()]

    def first_design(self) -> Design:
        triangulation = Triangulation.of(self._wall(), self.frame, surrounded=self._surrounded)
        return Design(triangulation, np.empty(0), self._origin, self._scale)

    def _widen_frame(self) -> None:
        """Beyond the frame the jumps' kernels have to be smooth, and a convolution's weight 0."""
        laws = [law for potential in self.convolutions.values() for _, law in potential.parts]
        reach = max((float(np.abs(law.extent()).max()) for law in laws), default=0.0) / self._scale
        if reach > _FARTHEST:
            raise Unresolved("takes no Convolution with a long tail, where the exterior varies")
        edges: FloatArray = np.concatenate([[reach], *(p.breaks for p in self.jumps.values())])
        self.frame = max(_FRAME, 1 + _CLEARANCE * float(edges.max()))
        farthest = math.sqrt(2) * (1 + self.frame)
        self.jumps = {k: replace(p, farthest=farthest) for k, p in self.jumps.items()}
        self.convolutions = {k: replace(p, farthest=farthest) for k, p in self.convolutions.items()}

    def _wall(self) -> Wall:
        model = self._model
        if model.indicator is None:
            return Wall.around((model.box - self._origin[:, None]) / self._scale)
        chains = region_boundary(model.contains, model.box)
        if not chains or not all(np.array_equal(chain[0, 0], chain[-1, -1]) for chain in chains):
            raise TooIntricate
        return Wall.of([(chain - self._origin) / self._scale for chain in chains])
