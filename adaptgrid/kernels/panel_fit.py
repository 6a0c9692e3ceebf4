"""The one fit of a density of one variable: Legendre polynomials on panels, by bisection.

The caller chooses the first edges and how errors are weighted. Next to a pole and far out in a
tail, where no panels reach, a power law stands for the density (see `power_law`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.kernels.piecewise_density import TERMS
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.fitting import Curve, Fitter, surplus
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import BoolArray, FloatArray

#: A fit with a larger relative error gets a warning.
ACCEPTED_ERROR = 1e-6

# Relative tolerances, tried in turn: a noisy formula needs too many panels to meet the first.
_TOLERANCES = (1e-13, 1e-10, 1e-7)

# A cut farther than this share of a panel's width from its middle is near an end.
_NEAR_END = 0.4

# Each side of an edge may use its whole tolerance, so only this many times more shows a break.
_ROUGH_EXCESS = 30


@dataclass(frozen=True)
class ErrorScale:
    """On a panel where |f| ≤ s, the error allowed is tol · max(s, √(s · envelope)) + floor.

    That lies between relative and absolute accuracy, so a thin tail keeps its shape.

    Attributes:
        envelope: From the panels' ends to the size of f below which relative accuracy is eased.
        floor: From their ends and s to an error that is not worth resolving.
    """

    envelope: Callable[[FloatArray, FloatArray], FloatArray]
    floor: Callable[[FloatArray, FloatArray, FloatArray], FloatArray]

    def allowed(
        self, tol: float, low: FloatArray, high: FloatArray, values: FloatArray
    ) -> FloatArray:
        size = np.abs(values).max(axis=(1, 2))
        level = np.maximum(size, np.sqrt(size) * np.sqrt(self.envelope(low, high)))
        # f changes by this much when its argument is rounded.
        roundoff = np.ptp(values, axis=(1, 2)) * (np.spacing(np.maximum(-low, high)) / (high - low))
        return np.asarray(tol * level + self.floor(low, high, size) + roundoff)


@dataclass(frozen=True, eq=False)
class PanelFit:
    """A fitted density.

    Attributes:
        rough: Shape (panels + 1,): the inner edges across which one panel would not resolve it.
        unresolved: Shape (k, 3): the two ends and the L¹ error of each panel that was too narrow
            to be split.
    """

    panels: Piecewise
    rough: BoolArray
    unresolved: FloatArray


def fit_panels(
    curve: Curve,
    edges: FloatArray,
    probes: FloatArray,
    weights: ErrorScale,
    *,
    keep: FloatArray,
    gap: float,
    max_panels: int,
) -> PanelFit:
    """Refine `edges` until `curve` is resolved, also at the `probes`, and merge spare panels.

    Args:
        keep: Edges that are never merged away.
        gap: The least distance that is resolved, where round-off allows a smaller one.
    """
    for tol in _TOLERANCES:
        fitter = _BisectingFitter(TERMS, partial(weights.allowed, tol), gap, max_panels)
        fit, complete = fitter.fit(curve, edges, probes)
        if complete:
            break
    else:
        raise InputError(
            f"the kernel is too noisy or too wiggly to resolve on {max_panels:,} panels. Smooth "
            "it, or tabulate it and use Kernel.from_table. If `density` cancels near 0, rewrite "
            "it, as with np.expm1(e) for np.exp(e) - 1."
        )
    low, high = fit.edges[:-1], fit.edges[1:]
    errors = np.column_stack([low, high, surplus(fit.coefficients) * (high - low)])
    edges = fitter.merge(fit, keep)
    panels = Piecewise(edges, fitter.sample(curve, edges[:-1], edges[1:])[0])
    rough = np.pad(_rough_edges(fitter, panels), 1)
    return PanelFit(panels, rough, errors[~fitter.divisible(low, high)])


class _BisectingFitter(Fitter):
    """A panel with a jump near its end is halved as well.

    Round-off makes staircases of thousands of jumps, which would otherwise come off one by one.
    """

    def _cuts(
        self, curve: Curve, low: FloatArray, high: FloatArray, allowed: FloatArray
    ) -> FloatArray:
        cuts, middles = super()._cuts(curve, low, high, allowed), low + (high - low) / 2
        lopsided = (np.abs(cuts - middles) > _NEAR_END * (high - low)) & self.clear(
            middles, low, high
        )
        return np.append(cuts, middles[lopsided])


def _rough_edges(fitter: Fitter, fit: Piecewise) -> BoolArray:
    """Return at which inner edges a panel across the edge would not resolve the fit."""
    if len(fit.edges) == 2:
        return np.empty(0, bool)
    half = np.minimum(np.diff(fit.edges)[1:], np.diff(fit.edges)[:-1]) / 2
    low, high = fit.edges[1:-1] - half, fit.edges[1:-1] + half
    across, values = fitter.sample(fit, low, high)
    return surplus(across) > _ROUGH_EXCESS * fitter.allowed(low, high, values)
