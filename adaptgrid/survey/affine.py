"""Whether the forcing is affine: g = c(t, x) + J(t, x) w, where w is u beside the inputs.

`ForcingForm` is the answer from samples before a run. Whoever relies on it for exact steps also
checks `AffineMap.holds_at` on the values that the run meets.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.numerics.sampling import kronecker
from adaptgrid.numerics.types import FORMULA_NOISE, FloatArray, Sampler
from adaptgrid.problem.model import Model

# w is tried up to these multiples of |u|. A seed may saturate only at 1e12 times its size.
_MULTIPLES = (1.0, 1e-2, 1e2, 1e6, 1e12)


@dataclass(frozen=True, eq=False)
class AffineMap:
    """The map c + J w that agrees with a pointwise `function` at w = 0 and at `scales` · e_k.

    Such long differences lose no digits, as those of a Jacobian would.

    Attributes:
        constant: c, of shape (n, q).
        slopes: J, of shape (n, q, m).
        scales: A typical |w| at each point, of shape (n, 1).
    """

    function: Sampler
    constant: FloatArray
    slopes: FloatArray
    scales: FloatArray

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, function: Sampler, scales: FloatArray, columns: int) -> "AffineMap":
        constant = function(np.zeros((len(scales), columns)))
        secants = [(function(scales * unit) - constant) / scales for unit in np.eye(columns)]
        return cls(function, constant, np.stack(secants, axis=2), scales)

    @classmethod
    def of_forcing(
        cls, model: Model, t: float, x: FloatArray, size: FloatArray | float
    ) -> "AffineMap":
        """Return the map for g at the points x. `size` is a typical |u|, or one for each point."""

        def forcing(w: FloatArray) -> FloatArray:
            u, inputs = w[:, : model.components], w[:, model.components :]
            return model.unchecked_forcing(t, x, u, inputs) if model.forcing else np.zeros(u.shape)

        scales = np.broadcast_to(size, (len(x),))[:, None]
        return cls.fit(forcing, scales, model.components + model.input_columns)

    @property
    def noise(self) -> FloatArray:
        """The round-off of the function for |w| up to `scales`, of shape (n, q)."""
        sizes = np.abs(self.constant) + self.scales * np.abs(self.slopes).sum(axis=2)
        return np.asarray(FORMULA_NOISE * sizes)

    @np.errstate(all="ignore")
    def misfit(self, w: FloatArray) -> FloatArray:
        """Return |function(w) − c − J w| / (1 + |w| / scales), which compares with `noise`."""
        miss = self.function(w) - self.constant - np.einsum("nij,nj->ni", self.slopes, w)
        return np.asarray(np.abs(miss) / (1 + np.abs(w).max(axis=1, keepdims=True) / self.scales))

    def holds_at(self, *values: FloatArray) -> bool:
        """Return whether the function is this map at each of these w, up to round-off."""
        noise = self.noise
        return all((self.misfit(w) <= noise).all() for w in values)

    def holds_everywhere(self) -> bool:
        """Return whether it is so at scattered w of either sign and of every size."""
        count, _, columns = self.slopes.shape
        # Where c and J pass through 0 their round-off does not, so the largest noise is allowed.
        noise, w = self.noise.max(axis=0), self.scales * (2 * kronecker(count, columns) - 1)
        return bool(np.isfinite(noise).all()) and all(
            (self.misfit(multiple * w) <= noise).all() for multiple in _MULTIPLES
        )


@dataclass(frozen=True, eq=False)
class ForcingForm:
    """What samples show of g = c + J w. Without a forcing, c = J = 0.

    Attributes:
        affine: Whether g and the integrands of its inputs are affine. If not, the rest is False.
        source_only: Whether J = 0, so that g does not depend on u.
        uniform_slopes: Whether J does not depend on x, nor do the slopes of the integrands.
        steady_slopes: Whether they do not depend on t.
        uniform_constant: Whether c does not depend on x, nor do the constants of the integrands.
        steady_constant: Whether they do not depend on t.
    """

    affine: bool = False
    source_only: bool = False
    uniform_slopes: bool = False
    steady_slopes: bool = False
    uniform_constant: bool = False
    steady_constant: bool = False

    @classmethod
    def of(cls, model: Model, times: Iterable[float], x: FloatArray, size: float) -> "ForcingForm":
        """Return the form at these `times` and points, for a typical |u| of that `size`."""
        if model.jump_integrands:
            return cls()
        by_time = []
        for t in times:
            maps = [AffineMap.of_forcing(model, t, x, size)]
            for integrand in filter(None, model.integrands):
                function = partial(integrand.unchecked, x, t)
                maps.append(AffineMap.fit(function, maps[0].scales, model.components))
            if not all(own.holds_everywhere() for own in maps):
                return cls()
            by_time.append(maps)

        def is_same(part: Callable[[AffineMap], FloatArray], axis: int) -> bool:
            """Return whether a part of each map is the same along time (0) or space (1)."""
            return all(
                np.ptp([part(own) for own in maps], axis=axis).max()
                <= max(own.noise.max() for own in maps)
                for maps in zip(*by_time, strict=True)
            )

        return cls(
            affine=True,
            source_only=not any(maps[0].slopes.any() for maps in by_time),
            uniform_slopes=is_same(lambda own: size * own.slopes, 1),
            steady_slopes=is_same(lambda own: size * own.slopes, 0),
            uniform_constant=is_same(lambda own: own.constant, 1),
            steady_constant=is_same(lambda own: own.constant, 0),
        )
