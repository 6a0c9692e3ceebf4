"""How far outside the domain a path gets, and so how much space a mesh has to cover."""

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.region import Falloff, Region
from adaptgrid.kernels.kernel import measure_of
from adaptgrid.problem.model import Model


def cover(model: Model, chance: float, span: float, *, stops: bool) -> Region:
    """Return the region that paths from the domain leave with at most about the given `chance`.

    A path is followed for the time `span`, after which the values outside are given afresh. If
    paths stop outside the domain, only one jump has to be covered.
    """
    chances = np.geomspace(0.5, min(chance, 0.05), 2 + int(-1.5 * np.log10(min(chance, 0.05))))
    margins = []
    for axis in range(model.dim):
        marginals = [
            (rate, *law.marginal(axis)) for rate, law in measure_of(model.kernels[0]).parts
        ]
        offsets = np.concatenate([offsets for _, offsets, _ in marginals])
        counts = span * np.concatenate([rate * np.abs(p) for rate, _, p in marginals])
        ends = np.concatenate([law.extent()[axis] for _, law in measure_of(model.kernels[0]).parts])
        below, above = (
            _falloff(
                sign * offsets,
                counts,
                (sign * ends).max(),
                chances,
                model.t_end / span,
                stops=stops,
            )
            for sign in (-1, 1)
        )
        margins.append((below, above))
    return Region(model.box, tuple(margins), model.given is not None, model.features)


def _falloff(
    offsets: FloatArray,
    counts: FloatArray,
    end: float,
    overall: FloatArray,
    spans: float,
    *,
    stops: bool,
) -> Falloff:
    """Bound the chance of getting a distance upwards; `counts` are the expected jumps by size."""
    chances = overall / spans
    order = np.argsort(offsets)
    offsets, counts = offsets[order], counts[order]
    # For each chance, the size above which even one jump is less likely than half of it.
    rare = np.searchsorted(np.cumsum(counts[::-1]), chances / 2, side="right")
    cut = len(offsets) - np.minimum(rare, len(offsets))
    distances = np.where(cut > 0, np.append(offsets[1:], [end, end])[cut], 0.0).clip(0.0, None)
    if not stops and distances[-1] > 0:
        # Chernoff's bound, with Doob's inequality, on the sum of all the smaller jumps.
        slowest = 0.1 / (distances[-1] * (1 + np.sqrt(counts.sum())))
        fastest = 64 / distances[distances > 0].min()
        rates = slowest * 1.6 ** np.arange(np.log(fastest / slowest) / np.log(1.6))[:, None]
        growth = np.cumsum(counts * np.expm1(np.minimum(rates * offsets, 300.0)), axis=1)
        with np.errstate(over="ignore"):
            bounds = (np.maximum(growth[:, cut - 1], 0.0) + np.log(2 / chances)) / rates
        distances = np.where(distances > 0, np.maximum(bounds.min(axis=0), distances), 0.0)
    distances, first = np.unique(
        np.append(0.0, np.maximum.accumulate(distances)), return_index=True
    )
    return Falloff(distances, np.append(1.0, overall)[first])
