"""The law of an isotropic jump. In many dimensions it is fitted by a sum of Gaussians."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptgrid.kernels import cubature, hankel
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.densities import Density
from adaptgrid.kernels.density_fit import fit_density
from adaptgrid.kernels.laws import LATTICE_DIM
from adaptgrid.kernels.piecewise_density import NEGLIGIBLE_TAIL, PiecewiseDensity
from adaptgrid.kernels.sampling import check_values
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import ComplexArray, FloatArray

# The Gauss nodes per panel of lengths in a marginal: exact for its variance.
_MARGINAL_NODES = 10

# bin = _MARGINAL_BINS · asinh(_MARGINAL_RANGE · offset / spread), so bins are 3 % wide.
_MARGINAL_BINS = 32

# They are geometric down to spread / _MARGINAL_RANGE, for a pole at 0.
_MARGINAL_RANGE = 1e6

# The Gauss radii on each panel of a rule.
_RULE_NODES = 8

# The width of such a panel in grid spacings, so that there is over one radius per spacing.
_RULE_CELL = 6

# The wave numbers at which the sum of Gaussians is fitted: several for each Gaussian.
_FIT_WAVES = 400

# The cells of lengths from which the symbol at those wave numbers is integrated.
_FIT_CELLS = 200

# The ratio of successive deviations. Closer Gaussians are numerically dependent.
_SIGMA_RATIO = 1.25

# Tikhonov's parameter, which keeps the shares small.
_REGULARISATION = 1e-4

# The misfit allowed for long waves, relative to short ones. Smooth solutions see only those.
_LONG_WAVE_SLACK = 1e-5

# Within this share of the first panel, dividing by r^(d − 1) would amplify the error of the fit.
_CENTRE = 1e-4


@dataclass(frozen=True, eq=False)
class Shell:
    """The density of the length |e| under profile(|e|), for lengths of shape (n,)."""

    profile: Density
    dim: int

    def __call__(self, r: FloatArray) -> FloatArray:
        return self.of_values(r, self.profile(r))

    def of_values(self, r: FloatArray, values: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(values == 0, 0.0, values * sphere_area(self.dim) * r ** (self.dim - 1))


@dataclass(frozen=True, eq=False)
class Radial:
    """A uniformly random direction, times a length with the given law."""

    length: PiecewiseDensity
    dim: int

    @classmethod
    def of(
        cls, profile: Density, radius: float, dim: int, hints: FloatArray, *, signed: bool = False
    ) -> tuple["Radial", float]:
        """Return the law and the mass of profile(|e|) on a ball. The profile takes shape (n,)."""

        def shell(r: FloatArray) -> FloatArray:
            values = profile(r)
            finite = np.isfinite(values)
            check_values(r[finite], values[finite], "|e|", signed=signed)
            return Shell(profile, dim).of_values(r, values)

        try:
            length, mass = fit_density(shell, 0.0, radius, hints, signed=signed)
        except InputError as error:
            if "not integrable" not in str(error):
                raise
            raise InputError(
                f"the kernel is not integrable. In {dim} dimensions its `profile` must be close to "
                "a power of r at 0, grow more slowly than 1/|r − a| at any other a, and fall "
                f"faster than r^−{dim} at infinity; or give a finite `radius`."
            ) from error
        # A singular profile may give a bounded law of the length, but not a smooth one.
        near, far = shell(length.edges[1] * np.array([1e-9, 2e-9]))
        power = math.log2(far / near) if near > 0 and far > 0 else 0.0
        if length.edges[0] == 0 and power > 0 and abs(power - round(power)) > 1e-6:
            length = replace(length, singularities=length.singularities | {0.0: power})
        return cls(length, dim), mass

    @property
    def error(self) -> float:
        return self.length.error + (self.gaussians[2] if self.dim > LATTICE_DIM else 0.0)

    @property
    def total(self) -> float:
        return self.length.total

    def density(self, e: FloatArray, /) -> FloatArray:
        r = np.maximum(np.linalg.norm(e, axis=1), _CENTRE * self.length.edges[1])
        return np.asarray(self.length(r) / (sphere_area(self.dim) * r ** (self.dim - 1)))

    def symbol(self, k: FloatArray) -> ComplexArray:
        return self._symbol(np.linalg.norm(k, axis=1)).astype(complex)

    def symbol_on_grid(self, axes: Sequence[FloatArray]) -> FloatArray:
        # Only an edge or a kink makes the symbol oscillate at large k.
        radius = self.length.edges[self.length.rough].max(initial=0)
        return hankel.on_grid(self._symbol, axes, radius, self._tabulated)

    @cached_property
    def _tabulated(self) -> hankel.PanelValues:
        return {}

    def _symbol(self, k: FloatArray) -> FloatArray:
        panels = Piecewise(self.length.edges, self.length.trimmed[:, :, None])
        return hankel.radial_symbol(panels, self.dim, k)

    def marginal(self, axis: int) -> CubatureRule:
        return self._marginal

    @cached_property
    def _marginal(self) -> CubatureRule:
        z, weights = legendre.gauss(16 + 2 * self.dim)
        weights = weights * np.cos(z * np.pi / 2) ** (self.dim - 2)
        lengths, probabilities = self.length.magnitude.rule(_MARGINAL_NODES)
        offsets = np.outer(lengths, np.sin(z * np.pi / 2)).ravel()
        probabilities = np.outer(probabilities, weights / weights.sum()).ravel()
        kept = (offsets > 0) & (probabilities > 0)
        bins = (
            _MARGINAL_BINS * np.arcsinh(_MARGINAL_RANGE * offsets[kept] / self.length.spread)
        ).astype(np.int64)
        offsets, probabilities = cubature.binned(offsets[kept], probabilities[kept], bins)
        return np.append(-offsets, offsets), np.append(probabilities, probabilities)

    def extent(self) -> FloatArray:
        return np.tile([-self.length.edges[-1], self.length.edges[-1]], (self.dim, 1))

    def reflected(self) -> "Radial":
        return self

    def sample(self, count: int, random: np.random.Generator) -> FloatArray:
        normal = random.normal(size=(count, self.dim))
        scale = self.length.quantile(random.random(count)) / np.linalg.norm(normal, axis=1)
        return np.asarray(normal * scale[:, None])

    def rule(self, spacing: FloatArray, reach: float) -> CubatureRule:
        step = spacing.prod() ** (1 / self.dim)
        reach = min(reach, self.length.extent(NEGLIGIBLE_TAIL)[1])
        lengths, probabilities = self.length.split(np.arange(0, reach, _RULE_CELL * step)).rule(
            _RULE_NODES
        )
        counts = 4 * np.ceil(1 + np.pi / 4 * np.minimum(lengths, reach) / step).astype(np.int64)
        counts[lengths > reach] = 0
        return cubature.joined(
            [
                self.around((lengths[counts == count], probabilities[counts == count]), count)
                for count in np.unique(counts[counts > 0]).tolist()
            ]
            or [(np.zeros((1, self.dim)), np.zeros(1))]
        )

    def around(self, lengths: CubatureRule, count: int) -> CubatureRule:
        """Return the product of a rule for the length and `cubature.sphere`."""
        directions, probabilities = cubature.sphere(self.dim, count)
        offsets = np.multiply.outer(lengths[0], directions).reshape(-1, self.dim)
        return offsets, np.outer(lengths[1], probabilities).ravel()

    @cached_property
    def gaussians(self) -> tuple[FloatArray, FloatArray, float]:
        """The deviations and the signed shares of a sum of Gaussians that stands for the law.

        The third item is the largest difference of the two characteristic functions. It bounds
        the error of the expectation in the L² norm, relative to the function's.
        """
        from scipy.special import hyp0f1

        low, middle, high = self.length.quantile(np.array([1e-4, 0.5, 1 - 1e-6]))
        low, high = max(low, 1e-6 * middle), min(high, 1e6 * middle)
        lengths, probabilities = self.length.split(np.geomspace(low, high, _FIT_CELLS)).rule(8)
        waves = np.append(0.0, np.geomspace(0.01 / high, 30 / low, _FIT_WAVES))
        with np.errstate(all="ignore"):
            phases = np.minimum(np.outer(waves, lengths), 1e4)
            wanted = hyp0f1(self.dim / 2, -(phases**2) / 4) @ probabilities
        top = high / math.sqrt(self.dim)
        sigmas = top / _SIGMA_RATIO ** np.arange(
            -2, 2 + math.log(high / low) / math.log(_SIGMA_RATIO)
        )
        table = np.exp(-(np.outer(waves, sigmas) ** 2) / 2)
        # Smooth solutions see only the long waves, so those are fitted far better.
        emphasis = 1 + 1 / (_LONG_WAVE_SLACK + np.minimum(waves * middle / 2, 10) ** 4)
        system = np.vstack([table * emphasis[:, None], _REGULARISATION * np.eye(len(sigmas))])
        shares = np.linalg.lstsq(system, np.append(wanted * emphasis, 0 * sigmas))[0].astype(float)
        return sigmas, shares, float(np.abs(table @ shares - wanted).max())


def sphere_area(dim: int) -> float:
    """Return the area of the unit sphere in `dim` dimensions."""
    return 2 * math.exp(dim / 2 * math.log(math.pi) - math.lgamma(dim / 2))
