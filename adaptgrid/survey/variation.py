"""The coefficients that vary, on the scale of u, for the searches for their jumps in t and x."""

import numpy as np

from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps

# The size of a coefficient is taken at so many points.
_SAMPLES = 32

# And at these shares of the run: no round ones but 0, since a coefficient may vanish at those.
_TIME_SHARES = (0.0, 1 / np.pi, 0.9)

# β is sampled at these quantiles of the marks along each axis.
_QUANTILES = (0.1, 0.9)


class TermVariation:
    """Samples of each term that is not constant, scaled so that its largest is `size`.

    Attributes:
        sides: The Robin sides whose data may vary along them. Those are taken at the nearest point.
    """

    def __init__(self, model: Model, size: float) -> None:
        self._model, self._scales, self._marks = model, [], {}
        self._size, robins = size, model.boundary.robins
        self._switching = [side for side in robins if not (side.steady and side.g.steady)]
        self.sides = [
            side
            for side in robins
            if model.dim > 1 and not (side.a.uniform and side.b.uniform and side.g.uniform)
        ]
        self.terms = [
            term
            for term in model.terms
            if isinstance(term, Drift | Diffusion | Jumps)
            and not (term.constant or (isinstance(term, Drift) and term.coefficient.derived))
        ]
        for term in self.terms:
            if isinstance(term, Jumps):
                marks, rates = term.marks
                self._marks[term] = np.quantile(
                    marks, _QUANTILES, axis=0, weights=np.abs(rates), method="inverted_cdf"
                )
            x = scattered(model.box, _SAMPLES)
            last = model.t_end if np.isfinite(model.t_end) else 1.0
            samples = [self._sample(term, share * last, x) for share in _TIME_SHARES]
            self._scales.append(size / (float(np.abs(samples).max()) or 1.0))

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

    def unsteady(self, t: float, x: FloatArray) -> FloatArray:
        """Return the terms that depend on t at the points x, side by side and not scaled."""
        return np.hstack(
            [
                self._sample(term, t, x).ravel()
                if isinstance(term, Jumps)
                else term.coefficient(t, x).ravel()
                for term in self.terms
                if not term.steady
            ]
        )

    def _sample(self, term: Drift | Diffusion | Jumps, t: float, x: FloatArray) -> FloatArray:
        values = term.sizes(t, x, self._marks[term]) if isinstance(term, Jumps) else term(t, x)
        return values.reshape(len(x), int(np.prod(values.shape[1:])))
