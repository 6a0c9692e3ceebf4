"""Foreseeing that a drift will press u into thin layers, before they have used up every node.

Where s = ∇·b / d is positive, gradients grow like exp(st) until a diffusion stops them. Even nodes
then cost exp((d + 1) st) with their shorter steps, and an adaptive grid refines the layers alone.
A flow with no divergence draws long filaments instead, on which such a grid gains nothing.
"""

import numpy as np

from adaptgrid.methods.fourier.roughness import roughness
from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.sampling import scattered
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.method import Inefficient

# Up to this share of the budget of nodes, a run takes less time than those of an adaptive grid.
_CHEAP_SHARE = 1 / 32

# With s times the remaining time below this, the cost of a step grows at most fivefold.
_LEAST_FOLDINGS = 0.5

# The layers are thin if the mean fourth difference is below this share of the largest.
_THIN_SHARE = 0.1

# The points at which s is taken.
_POINTS = 256


def check_layers(system: FourierSystem, at: Evaluation, share: float) -> None:
    """Raise `Inefficient` if thin layers are why the mesh needs this `share` of the budget."""
    model, mesh = system.model, system.mesh
    drifts = [own.term for _, own in system.variable_terms if isinstance(own.term, Drift)]
    if model.dim == 1 or share < _CHEAP_SHARE or not drifts:
        return
    x, rate = scattered(model.box, _POINTS), 0.0
    for drift in drifts:
        differences = [
            (drift(at.t, x + h) - drift(at.t, x - h))[:, axis] / (2 * h[axis])
            for axis, h in enumerate(np.diag(mesh.spacings))
        ]
        rate = max(rate, float(np.sum(differences, axis=0).max()) / model.dim)
    # A layer stops at the width √(D / s).
    diffusions = [term(at.t, x).max() for term in model.terms if isinstance(term, Diffusion)]
    stopped = max(diffusions, default=0.0) > rate * mesh.spacings.min() ** 2
    if stopped or rate * (model.t_end - at.t) < _LEAST_FOLDINGS:
        return
    rough = np.max([roughness(mesh, at.values, axis) for axis in range(model.dim)], axis=0)
    if rough.mean() < _THIN_SHARE * rough.max():
        raise Inefficient("would need too many nodes for the layers that the drift forms")
