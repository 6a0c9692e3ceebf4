"""What one call of `solve` asks for."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from adaptgrid.grids.mesh import GivenGrid
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.stepping.scheme import Scheme
from adaptgrid.survey.survey import Survey

#: What a tolerance bounds: the largest or the mean absolute error over the domain.
ErrorNorm: TypeAlias = Literal["max", "mean"]

#: Dense output meets the tolerance from this share of the run on.
DENSE_FROM = 0.01

# By dimension, the default tolerance as a share of |u|: what takes seconds at a discontinuity.
_DEFAULT_SHARES = {1: 1e-6, 2: 1e-3}

# The same from three dimensions on.
_DEFAULT_SHARE_BEYOND = 1e-2

# The default tolerance follows a solution that decays, down to this share of the data.
_LEAST_SIZE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `solve`.

    Attributes:
        save_times: The times to keep, in order. The last is the end time.
        wanted: The user's `tol`, or None for the default.
        method: The name of the only method to try, if any.
        dense: Whether to keep every step's polynomial. `save_times` then holds each multiple of
            `DENSE_FROM` of the run too, where meshes are sized and runs are compared.
        steady_times: If the run is to go on to a steady state, the user's own times to keep.
        seed: Of whatever is sampled.
        fallback: Whether the caller can sample instead. A method that does not converge, or only
            at great cost, then raises `Unresolved`.
    """

    model: Model
    save_times: FloatArray
    wanted: float | None
    norm: ErrorNorm
    grid: GivenGrid | None = None
    scheme: Scheme | None = None
    executor: Executor | None = None
    method: str | None = None
    dense: bool = False
    steady_times: FloatArray | None = None
    seed: int = 0
    fallback: bool = False

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.model, self.save_times)

    def like(self, model: Model, executor: Executor | None = None) -> "Request":
        """Return the request for another problem, which takes this one's survey for its own."""
        request = replace(self, model=model, executor=executor)
        vars(request)["survey"] = self.survey
        return request

    @property
    def tol(self) -> float:
        """The tolerance, as far as it is known before any run."""
        return self.tolerance_for(self.survey.size)

    def tolerance_for(self, size: float) -> float:
        """Return the tolerance for a solution whose largest |u| is `size`."""
        if self.wanted:
            return self.wanted
        size = max(size, _LEAST_SIZE_SHARE * self.survey.size)
        share = _DEFAULT_SHARES.get(self.model.dim, _DEFAULT_SHARE_BEYOND)
        return share * 10.0 ** round(math.log10(size))
