"""What the forcing asks of a Fourier mesh: its values at the nodes, and between them."""

import numpy as np

from adaptgrid.methods.fourier.system import Evaluation, FourierSystem
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.stepping.integrators.thin_layers import hidden_layers
from adaptgrid.stepping.state import State

# Between the nodes u is interpolated this many times closer than the features that are sought.
_CLOSER = 4.0


def nodal_products(system: FourierSystem, at: Evaluation, duration: float) -> FloatArray:
    """Return the products that are formed at the nodes, in units of u, the forcing first."""
    columns = [duration * at.forcing]
    for entry, operand in zip(system.maps, at.operands, strict=True):
        scale = np.abs(at.values).max() / (np.abs(operand).max() + 1e-100)
        columns += [scale * column for column in entry.products(operand)]
    sources = np.hstack(columns)
    return np.where(np.isfinite(sources), sources, 0.0)


def along_step(
    system: FourierSystem, state: State, after: FloatArray, times: list[float]
) -> list[Evaluation]:
    """Return the forcing at those stages of a step at which it may hide something from the mesh."""
    before = state.values
    samples = [(times[1], (before + after) / 2)]
    if not (state.time and system.model.autonomous):
        samples.append((times[0], before))
    for share in hidden_layers(system, state.time, times[-1], before, after):
        samples.append((times[1], before + share * (after - before)))
    # The end comes last, so that the next step finds its evaluation.
    return [system.evaluation(t, u) for t, u in [*samples, (times[-1], after)]]


def between_nodes(
    system: FourierSystem, evaluations: list[Evaluation], duration: float, faintest: float
) -> Sampler:
    """Return `duration` times the forcings as a function of x, down to the `faintest` feature."""
    mesh, model, count = system.mesh, system.model, system.model.components
    columns = [a for at in evaluations for a in (at.values, at.inputs) if a is not None]
    spline = mesh.spline(mesh.transform(np.hstack(columns)), faintest / _CLOSER)

    def forcing(x: FloatArray) -> FloatArray:
        pairs = zip(evaluations, np.hsplit(spline(x), len(evaluations)), strict=True)
        return np.hstack(
            [model.sources(at.t, x, a[:, :count], duration, a[:, count:]) for at, a in pairs]
        )

    return forcing
