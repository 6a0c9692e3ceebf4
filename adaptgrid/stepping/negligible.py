"""A bound on the mean error of leaving out the drift and the diffusion.

Together they move a path by δ_i = T max|b_i| + 2 √(T max D_ii) along axis i, on average. By
Kuznetsov's estimate that changes u in L¹ by at most exp(rT) Σ δ_i TV_i, where TV_i = ∫ |∂_i u| is
the total variation, and r bounds ∂g/∂u. At a jump the largest error is not small.
"""

import math
from collections.abc import Sequence

import numpy as np

from adaptgrid.grids.mesh import Snapshot
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.sampling import kronecker, scattered
from adaptgrid.numerics.types import FloatArray, Sampler
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift
from adaptgrid.stepping.request import Request
from adaptgrid.survey.amplification import growth_bound
from adaptgrid.survey.probes import LINE_PROBES, probes_of
from adaptgrid.survey.reach import outer_box

#: The terms are negligible if the bound is within this share of the tolerance.
NEGLIGIBLE_SHARE = 1 / 2

# The variation along an axis is the mean over so many lines, which gives it to a few per cent.
_LINES = 32

# Besides the last, about so many of a run's snapshots are looked at. Each costs as much as a step.
_SNAPSHOTS = 3

# The points at which ∂g/∂u is taken for each of them.
_POINTS = 1024

# The times at which it is taken, if it depends on t.
_TIMES = 16

# A larger exponent would overflow.
_MAX_EXPONENT = 500.0


class NegligibleTerms:
    """The drift and the diffusion of a request, and what they can change."""

    def __init__(self, request: Request) -> None:
        self._request, self._model = request, request.model
        self._terms = [term for term in self._model.terms if isinstance(term, Drift | Diffusion)]

    @cached_property
    def negligible(self) -> bool:
        """Whether there are any, and the data suggest that they can be left out."""
        request, model = self._request, self._model
        # The estimate needs a finite time, a forcing of u alone, and a value or no flux at a wall.
        plain = not model.inputs and set(model.extras) <= {"`region`"}
        automatic = request.scheme is None and request.steady_times is None
        if not (self._terms and plain and automatic and request.norm == "mean"):
            return False
        # Most problems end here, before any search: a shift by δ has to be well within `tol`.
        first = self._shifts(self._largest(0.0, scattered(model.box, _POINTS)))
        if (first / np.ptp(model.box, axis=1)).sum() * request.survey.size > request.tol:
            return False
        return self.effect([]) <= NEGLIGIBLE_SHARE * request.tol

    def effect(self, snapshots: Sequence[Snapshot]) -> float:
        """Return the bound, from the data and from the `snapshots` of a run without the terms."""
        model, survey = self._model, self._request.survey
        variation, rate, size = self._variation_of_data, survey.rates.growth, survey.size
        for snapshot in snapshots[:: -1 - len(snapshots) // (_SNAPSHOTS + 1)]:
            variation = np.maximum(variation, _variation(snapshot.function, model.box))
            rate = max(rate, _growth_rate(model, snapshot))
            size = max(size, float(np.abs(snapshot.values).max()))
        widths = np.ptp(model.box, axis=1)
        if model.given:  # u may come to jump by twice its size at both walls.
            variation = variation + 4 * size * widths.prod() / widths
        gain = math.exp(min(rate * model.t_end, _MAX_EXPONENT))
        return float(gain * (self._mean_shifts @ variation) / widths.prod())

    @cached_property
    def _outer(self) -> tuple[FloatArray, FloatArray]:
        """The box from which paths can come, and the probes in it."""
        survey, stops = self._request.survey, self._model.given is not None
        region = survey.reach.region(survey.escape_probability(self._request.tol), stops=stops)
        return outer_box(region), probes_of(region)

    @cached_property
    def _variation_of_data(self) -> FloatArray:
        return _variation(self._request.survey.data, self._outer[0])

    @cached_property
    def _mean_shifts(self) -> FloatArray:
        """δ along each axis."""
        model, x = self._model, self._outer[1]
        x = x[model.contains(x)] if model.given else x
        if all(term.steady for term in self._terms):
            return self._shifts(self._largest(0.0, x))
        times = self._request.survey.reach.times.tolist()
        return self._shifts(np.max([self._largest(t, x) for t in times], axis=0))

    def _largest(self, t: float, x: FloatArray) -> FloatArray:
        """Return max |b_i| and max D_ii over the points, in shape (2, d)."""
        largest = np.zeros((2, self._model.dim))
        for term in self._terms:
            if isinstance(term, Drift):
                largest[0] += np.abs(term(t, x)).max(axis=0)
            else:
                largest[1] += np.abs(term(t, x).diagonal(0, 1, 2)).max(axis=0)
        return largest

    def _shifts(self, largest: FloatArray) -> FloatArray:
        drift, diffusion = self._model.t_end * largest
        return np.asarray(drift + 2 * np.sqrt(diffusion))


def _variation(function: Sampler, box: FloatArray) -> FloatArray:
    """Return ∫ |∂_i f| over a box for each axis i, summed over the columns of f."""
    widths, starts, totals = np.ptp(box, axis=1), scattered(box, _LINES), []
    for axis, (low, high) in enumerate(box):
        x = np.repeat(starts[:, None], LINE_PROBES, axis=1)
        x[:, :, axis] = low + (high - low) * (np.arange(LINE_PROBES) + 1 / np.pi) / LINE_PROBES
        values = function(x.reshape(-1, len(box))).reshape(_LINES, LINE_PROBES, -1)
        totals.append(np.abs(np.diff(values, axis=1)).sum() / _LINES)
    return np.asarray(widths.prod() / widths * totals)


def _growth_rate(model: Model, snapshot: Snapshot) -> float:
    """Return a bound on the rate of growth, at values between the initial ones and a snapshot's."""
    if not model.forcing:
        return 0.0
    x = scattered(model.box, _POINTS)
    first, shares = model.initial(x), kronecker(_POINTS, model.dim + 1)[:, -1:]
    u = first + (2 * shares).clip(None, 1.0) * (snapshot.function(x) - first)
    times = [0.0] if model.autonomous else model.t_end * kronecker(_TIMES, 1)[:, 0]
    jacobian = np.concatenate([model.jacobian(t, x, u, model.sources(t, x, u, 1.0)) for t in times])
    return growth_bound(jacobian.min(axis=0), jacobian.max(axis=0))
