"""The coefficients that vary, on the scale of u, for the searches for their jumps in t and x."""

from typing import TypeAlias

import numpy as np

from adaptgrid.numerics.callbacks import Callback, is_unread
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.survey.time_scan import TimeScan, upper_sum

VaryingTerm: TypeAlias = Drift | Diffusion | Jumps

# The size of a coefficient is taken at so many points.
_SAMPLES = 32

# β is sampled at these quantiles of the marks along each axis.
_QUANTILES = (0.1, 0.9)


class TermVariation:
    """Samples of each term that is not constant, scaled so that its mean over time is `size`.

    Between the `times` the terms must be about linear in t.

    Attributes:
        sides: The Robin sides whose data may vary along them. Those are taken at the nearest point.
    """

    def __init__(self, model: Model, size: float, times: FloatArray) -> None:
        self._model, self.terms, self._scales = model, varying_terms(model), []
        self._marks = {term: _marks(term) for term in self.terms if isinstance(term, Jumps)}
        self._size, robins = size, model.boundary.robins
        self._switching = [side for side in robins if not (side.steady and side.g.steady)]
        self.sides = [
            side
            for side in robins
            if model.dim > 1 and not (side.a.uniform and side.b.uniform and side.g.uniform)
        ]
        x = scattered(model.box, _SAMPLES)
        for term in self.terms:
            own = times[: 1 if term.steady else None].tolist()
            peaks = np.array([np.abs(self._sample(term, t, x)).max() for t in own])
            mean = peaks[0] if term.steady else upper_sum(times, peaks) / model.t_end
            self._scales.append(size / (float(mean) or 1.0))

    def columns(self, times: list[float], x: FloatArray) -> list[FloatArray]:
        """Return the terms at the points x, at each of the `times` if they depend on it."""
        return [
            scale * self._sample(term, t, x)
            for term, scale in zip(self.terms, self._scales, strict=True)
            for t in times[: 1 if term.steady else None]
        ] + [side.scaled(t, x, self._size) for side in self.sides for t in times]

    def __call__(self, t: float, x: FloatArray) -> FloatArray | float:
        """Return one column that changes whenever a term or a Robin side does."""
        inside = self._model.boundary.clipped(x)
        columns = [
            scale * self._sample(term, t, inside)
            for term, scale in zip(self.terms, self._scales, strict=True)
            if not term.steady
        ] + [side.scaled(t, inside, self._size) for side in self._switching]
        if not columns:
            return 0.0
        # Irrational weights, so that two changes do not cancel.
        values = np.hstack(columns)
        return np.asarray(values @ np.sqrt(np.pi + np.arange(values.shape[1]))[:, None])

    def _sample(self, term: VaryingTerm, t: float, x: FloatArray) -> FloatArray:
        if isinstance(term, Jumps):
            values = term.sizes(t, x, self._marks[term])
        else:
            values = term.coefficient(t, x)
        return values.reshape(len(x), int(np.prod(values.shape[1:])))


def varying_terms(model: Model) -> list[VaryingTerm]:
    """Return the terms that a function of the user's gives."""
    return [
        term
        for term in model.terms
        if isinstance(term, VaryingTerm)
        and not (term.constant or (isinstance(term, Drift) and term.coefficient.derived))
    ]


def scan_term(term: VaryingTerm, x: FloatArray, t_end: float) -> TimeScan:
    """Return the course of a term at the points x, or at one if it does not read them."""
    function = term.size if isinstance(term, Jumps) else term.coefficient.source
    assert isinstance(function, Callback)
    x = x[:1] if is_unread(function.function, 1) else x
    if not isinstance(term, Jumps):
        return TimeScan.of(function, x, t_end)
    marks = _marks(term)
    return TimeScan.of(function, x.repeat(len(marks), axis=0), t_end, np.tile(marks, (len(x), 1)))


def _marks(term: Jumps) -> FloatArray:
    marks, rates = term.marks
    return np.quantile(marks, _QUANTILES, axis=0, weights=np.abs(rates), method="inverted_cdf")
