"""Lévy measures from the distributions of scipy.stats, old and new, of one variable or several."""

from typing import Any

import numpy as np

from adaptgrid.kernels.construction import from_density
from adaptgrid.kernels.measure import LevyMeasure
from adaptgrid.numerics.errors import InputError, warn_inaccurate
from adaptgrid.numerics.types import FloatArray

# A fitted density whose mass is farther than this from 1 has lost a peak.
_MASS_TOLERANCE = 1e-6

# So many points of a kernel density estimate are named as places where it has mass.
_MAX_HINTS = 64

# Beyond this many standard deviations a Gaussian has less than 1e-24 of its mass.
_STANDARD_DEVIATIONS = 10.5


def from_distribution(frozen: Any, rate: float) -> LevyMeasure:
    """Return `rate` times the density of a continuous distribution."""
    if hasattr(frozen, "dataset") and hasattr(frozen, "d"):  # scipy.stats.gaussian_kde
        measure = _from_estimate(frozen)
    elif hasattr(frozen, "pdf") and hasattr(frozen, "dim") and not hasattr(frozen, "support"):
        measure = _from_multivariate(frozen)
    else:
        measure = _from_univariate(frozen)
    if abs(measure.rate - 1) > max(_MASS_TOLERANCE, 10 * measure.error):
        warn_inaccurate(
            f"the density of `frozen` was found to have mass {measure.rate:.7g}, not 1. If it "
            "has narrow peaks, name them: Kernel(frozen.pdf, support, breaks=...)."
        )
    return measure.scaled(rate / measure.rate)


def _from_univariate(frozen: Any) -> LevyMeasure:
    try:
        support, median = frozen.support(), float(frozen.median())
        # SciPy's newer laws all have a pdf, which is infinite at an atom. Their pmf is asked only
        # then, since that of a transformed law recurses without end.
        bounded = hasattr(frozen, "pdf") and np.isfinite(frozen.pdf(median)).all()
        discrete = not bounded and _has_atom(frozen, median)
        density = None if discrete else frozen.pdf
    except (AttributeError, TypeError):
        median, discrete = np.nan, False
    if discrete:
        raise InputError(
            f"`frozen` must be a continuous distribution, and {frozen!r:.60} is discrete. Spread "
            "its probabilities over bins, with Kernel.from_histogram(edges, weights, rate)."
        )
    if np.isnan(median) or density is None:
        raise InputError(
            "`frozen` must be a continuous scipy.stats distribution with valid parameters: one of "
            "one variable, such as scipy.stats.t(3, scale=0.1), a multivariate_normal, a "
            f"multivariate_t or a gaussian_kde, not {frozen!r:.60}."
        )
    return from_density(density, support, median, None)


def _has_atom(frozen: Any, place: float) -> bool:
    try:
        return hasattr(frozen, "pmf") and bool(frozen.pmf(place) > 0)
    except RecursionError:
        return False


def _from_multivariate(frozen: Any) -> LevyMeasure:
    centre = getattr(frozen, "loc", getattr(frozen, "mean", None))
    if not isinstance(centre, np.ndarray) or centre.shape != (frozen.dim,):
        return _from_univariate(frozen)
    support = np.tile([-np.inf, np.inf], (frozen.dim, 1))
    # Naming the centre as a singularity of exponent 0 starts the search for the mass there.
    return from_density(frozen.pdf, support, (), {tuple(centre.tolist()): 0.0})


def _from_estimate(estimate: Any) -> LevyMeasure:
    points = estimate.dataset.T[np.argsort(estimate.dataset[0])]
    chosen = np.unique(np.linspace(0, len(points) - 1, _MAX_HINTS).astype(int))
    if estimate.d == 1:
        # Each value costs a pass over the data, so the search is kept to where there is mass.
        margin = _STANDARD_DEVIATIONS * np.sqrt(estimate.covariance[0, 0])
        support = (points[0, 0] - margin, points[-1, 0] + margin)
        return from_density(estimate.pdf, support, points[chosen, 0], None)
    margins = _STANDARD_DEVIATIONS * np.sqrt(np.diag(estimate.covariance))
    box = np.column_stack([points.min(axis=0) - margins, points.max(axis=0) + margins])
    return from_density(_Transposed(estimate), box, (), None)


class _Transposed:
    """The density of a gaussian_kde, which takes its points as columns."""

    def __init__(self, estimate: Any) -> None:
        self._estimate = estimate

    def __call__(self, e: FloatArray) -> Any:
        return self._estimate.pdf(e.T)
