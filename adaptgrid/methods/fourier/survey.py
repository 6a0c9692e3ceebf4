"""What the Fourier method learns from the data before its first run."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.allowance import Allowance
from adaptgrid.methods.fourier.mesh import FourierMesh
from adaptgrid.methods.fourier.probes import roughness
from adaptgrid.methods.fourier.resolution import Resolver
from adaptgrid.numerics.types import ComplexArray, FloatArray
from adaptgrid.problem.inputs import Convolution
from adaptgrid.problem.model import Model

# A faint feature of the initial values is seen by a mesh with this share of the nodes that would
# resolve it. The difference between two runs then shows what it grows to.
_VISIBLE_SHARE = 1 / 3

# On a line, panels are quicker beyond so many nodes, if these serve at most this share of the cell
# and a jump spans so many of them that the feature does not spread by degrees.
_MANY_NODES, _SPIKE_SHARE, _SPACINGS_PER_JUMP = 4096, 0.01, 100


@dataclass(frozen=True, eq=False)
class NodeDensity:
    """The nodes per unit of length, along each axis, that the initial values call for.

    Attributes:
        resolved: At these nothing hides between the nodes.
        visible: Below these a faint feature might.
        faintest: If patterns may form, these hold every wave that shows above round-off; else 0.
    """

    resolved: FloatArray
    visible: FloatArray
    faintest: FloatArray

    @classmethod
    def of(
        cls, model: Model, resolver: Resolver, mesh: FourierMesh, allowance: Allowance
    ) -> "NodeDensity":
        """Refine `mesh` until it holds the initial values to the allowance, at the probes too."""
        mesh = resolver.with_nodes(mesh, mesh.shape)
        while True:
            coarser, spectrum, size = resolver.resolved(mesh, model.initial, allowance)
            mesh = resolver.probed(coarser, spectrum, model.initial, allowance.largest)
            if mesh is coarser:
                break
        if _is_spike(model, mesh, spectrum):
            resolver.refuse_roughness()

        def density(bound: Allowance, most: float) -> FloatArray:
            counts = [decay.nodes_for(1.0) for decay in bound.decays(mesh, spectrum, size)]
            return np.minimum(counts, np.multiply(most, mesh.shape)) / resolver.cell.lengths

        needed = density(allowance, np.inf)
        faintest = density(Allowance(0.0), 1.0) if _may_form_patterns(model) else 0 * needed
        return cls(needed, _VISIBLE_SHARE * needed, faintest)


def _may_form_patterns(model: Model) -> bool:
    """Return whether a short wave may grow while long ones decay, as in Turing's instability.

    A mesh that left it out would show no sign of it, however coarse.
    """
    convolved = any(isinstance(entry, Convolution) for entry in model.inputs)
    unequal = any(term.component is not None for term in model.terms)
    return bool(model.forcing) and (convolved or unequal)


def _is_spike(model: Model, mesh: FourierMesh, spectrum: ComplexArray) -> bool:
    """Return whether many nodes are all for the sake of one feature that stays in place."""
    jumps_alone = len(model.kernels) == len(model.terms) and 0 < model.jump_rate < np.inf
    if model.dim > 1 or mesh.size < _MANY_NODES or not jumps_alone:
        return False
    deviation = min(np.sqrt(np.min(kernel.variance)) for kernel in model.kernels)
    rough = roughness(mesh, mesh.inverse(spectrum), 0)
    narrow = deviation > _SPACINGS_PER_JUMP * mesh.spacings[0]
    return bool(narrow and rough.mean() < _SPIKE_SHARE * rough.max())
