"""What is found out about a problem once, for all methods, from samples of its data."""

import numpy as np

from adaptgrid.grids.region import Region
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, FORMULA_NOISE, FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Drift
from adaptgrid.survey.affine import ForcingForm
from adaptgrid.survey.amplification import ErrorAmplification, InitialRates
from adaptgrid.survey.events import Events, find_events
from adaptgrid.survey.paths import LIKELY
from adaptgrid.survey.probes import probes_of
from adaptgrid.survey.reach import Reach, box_at
from adaptgrid.survey.variation import TermVariation

# As many points as find a feature of 1/1000 of a line.
_SAMPLES = 1024

# The times at which the forcing is sampled, as shares of the end time: no round ones but 0.
_TIME_SHARES = np.array([0.0, 1 / np.pi, 0.9])

# The size of what enters through a Robin side is taken at so many more times, and as many points.
_INLET_TIMES = 32

# The forcing's form is tested at so many times, if it depends on t. Each costs about eight calls.
_FORM_TIMES = 8

# The largest |u| at the start: products of such values must not overflow.
_LARGEST = 1e100

# The size of u is that in the domain, unless data arrive that are this many times larger.
_ARRIVAL_RATIO = 100

# A component keeps its shape under an error of this share of its range.
_SHAPE_SHARE = 0.01

# A range below this share of |u| is round-off, and no shape.
_FLAT_SHARE = 1e4 * EPS

# The share of a tolerance that is spent on cutting off the whole space.
_TRUNCATION_SHARE = 0.1

# A forcing that depends on u may run away on values that are wrong by more than this share.
_RUNAWAY_SHARE = 1e-4


class Survey:
    """What every method needs in order to turn a tolerance into settings.

    Attributes:
        reach: How far paths get from the domain: the one way to size a margin.
        size: A typical |u|.
        growth: The most by which the forcing can amplify an error in the initial values.
        forcing_time: The time over which the forcing accumulates in u.
        detail: An error at which the faintest component of the initial values keeps its shape.
    """

    def __init__(self, model: Model, save_times: FloatArray) -> None:
        self._model, self._save_times = model, save_times
        self._events: Events | None = None
        self.reach = Reach(model)
        x = np.concatenate([scattered(model.box, _SAMPLES), model.features])
        self._x, u = x, model.initial(x)
        self.forcing_time, self.growth = model.t_end, 1.0
        self.size, self.detail = float(np.abs(u).max()), np.inf
        for h in self._obstacles(x):
            self.size = max(self.size, float(h.max()))
        if (arriving := self._arriving_size()) > _ARRIVAL_RATIO * self.size:
            self.size = arriving
        for side in model.boundary.robins:
            times = model.t_end * np.append(_TIME_SHARES, np.linspace(0.0, 1.0, _INLET_TIMES))
            for t in times[: side.g.steady or None]:
                entering = float(np.abs(side.scaled(t, x[:_INLET_TIMES], 0.0)).max())
                self.size = entering if entering > _ARRIVAL_RATIO * self.size else self.size
        if model.forcing:
            self._sample_forcing(x, u)
        self.size = self.size or 1.0
        if self.size > _LARGEST:
            raise InputError(
                f"the values reach {self.size:.3g}, and the limit is {_LARGEST:.0e}. Rescale u."
            )

    @cached_property
    def forcing(self) -> ForcingForm:
        """Whether g is affine in the domain, and on what its coefficients depend."""
        model = self._model
        later = scattered(np.array([[0.0, model.t_end]]), _FORM_TIMES)[:, 0]
        times = [0.0] if model.autonomous else [0.0, *later]
        inside = self._x[model.contains(self._x)]
        return ForcingForm.of(model, times, inside, self.size) if len(inside) else ForcingForm()

    @cached_property
    def rates(self) -> InitialRates:
        """Bounds from ∂g/∂u on how fast a disturbance grows."""
        return InitialRates.of(self._model)

    @cached_property
    def variation(self) -> TermVariation:
        """The terms that are not constant, on the scale of u."""
        return TermVariation(self._model, self.size, self.reach.times)

    def data(self, x: FloatArray) -> FloatArray:
        """Return the initial values at x, beside what the forcing adds to them at a few times."""
        u = self._model.initial(x)
        sources = self._sources(x, u) if self._model.forcing else ()
        return np.hstack([u, *sources, *self._obstacles(x)])

    def events(self, region: Region, tol: float) -> Events:
        """Return when the data change abruptly. The first run's search serves the later ones."""
        if self._events is None:
            least = tol / self.initial_gain(tol)
            marks = np.append(self._save_times[:-1], self.reach.marks(least / self.size))
            self._events = find_events(
                self._model, region, marks, self.variation, self.size, self.forcing_time, least
            )
        return self._events

    def initial_gain(self, tol: float) -> float:
        """Return by how much a small feature of the data can grow, short of their round-off."""
        return max(min(self.growth, tol / (FORMULA_NOISE * self.size)), 1.0)

    def escape_probability(self, tol: float) -> float:
        """Return how likely a path may be to get past the margins, for an error of `tol`."""
        return _TRUNCATION_SHARE * tol / (self.size * self.growth)

    def largest_error(self, tol: float) -> float:
        """Return the error that is allowed at most, however far outside the domain."""
        return np.inf if self.forcing.source_only else max(_RUNAWAY_SHARE * self.size, tol)

    def _arriving_size(self) -> float:
        """Return the largest |u0| that a drift or a term that varies is likely to bring in."""
        model = self._model
        spreading = all(term.constant and not isinstance(term, Drift) for term in model.terms)
        if spreading or not model.boundary.open.any():
            return 0.0
        region = self.reach.visited
        return float(np.abs(model.initial(probes_of(region, box_at(region, LIKELY)))).max())

    def _sample_forcing(self, x: FloatArray, u: FloatArray) -> None:
        t_end = self._model.t_end
        amplification = ErrorAmplification.bound(self._model, x, t_end / np.pi, u, t_end)
        self.forcing_time = amplification.forcing_time
        self.growth = max(float(amplification.factors.max()), 1.0)
        self.size = self.size or float(np.abs(self._sources(x, u)).max())
        # A forcing may come to amplify a faint component in ways that nothing shows at the start.
        ranges = np.ptp(u, axis=0)
        faintest = ranges[ranges > _FLAT_SHARE * (self.size or 1.0)].min(initial=np.inf)
        self.detail = _SHAPE_SHARE * float(faintest)

    def _obstacles(self, x: FloatArray) -> list[FloatArray]:
        times = self._model.t_end * _TIME_SHARES if self._model.obstacle else ()
        return [self._model.obstacle_data(t, x) for t in times]

    def _sources(self, x: FloatArray, u: FloatArray) -> list[FloatArray]:
        times = self._model.t_end * _TIME_SHARES
        return [self._model.sources(t, x, u, self.forcing_time) for t in times]
