"""From a rule along a line to a rule for a kernel in any dimension."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import CubatureRule
from adaptgrid.kernels.general import General
from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.kernels.laws import Law, Product
from adaptgrid.kernels.moments import quantiles
from adaptgrid.kernels.piecewise_density import PiecewiseDensity
from adaptgrid.kernels.radial import Radial
from adaptgrid.kernels.standard import gaussian
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.rule import check_count, check_kernel

# In more than three dimensions the rule on the sphere is Smolyak's, whose size limits its level.
_MAX_SPHERE_COUNT = 6

# A marginal has no tails if its range is below this many times that of its middle 60 %.
# The ratio is 1.7 for a uniform law and 5.1 for a Gaussian.
_FLAT_RATIO = 3.5

# A true end of the support is kept if it lies within this share of the span beyond the cut.
_END_SLACK = 0.25


def over_parts(kernel: Kernel, rule: Callable[[Law], CubatureRule]) -> CubatureRule:
    """Return what `Rule.nodes` does, from a rule for each of the laws that add up to the kernel."""
    check_kernel(kernel)
    parts = [(rate, *rule(law)) for rate, law in measure_of(kernel).parts]
    offsets, weights = cubature.joined(
        [(e, rate * probabilities) for rate, e, probabilities in parts]
    )
    return offsets[:, 0] if kernel.dim == 1 else offsets, weights


def by_axis(
    law: Law, along: Callable[[PiecewiseDensity], CubatureRule], count: int
) -> CubatureRule:
    """Return the product of the rule `along` each axis, or along the radius of a radial law."""
    if isinstance(law, Radial):
        lengths = along(law.length)
        if law.dim <= 3:
            check_count(2 * len(lengths[0]) * count ** (law.dim - 1))
        else:
            count = min(count, _MAX_SPHERE_COUNT)
            check_count(len(lengths[0]) * cubature.smolyak_size(law.dim, count - 1))
        return law.around(lengths, count)

    def product(lines: Sequence[PiecewiseDensity]) -> CubatureRule:
        rules = [along(line) for line in lines]
        check_count(math.prod(len(nodes) for nodes, _ in rules))
        return cubature.tensor(rules)

    return by_factors(law, product)


def by_factors(
    law: Law, rule: Callable[[Sequence[PiecewiseDensity]], CubatureRule]
) -> CubatureRule:
    """Return a `rule` for product laws. Any other law becomes a factor of the integrand."""
    if isinstance(law, Product):
        return rule(law.factors)
    assert isinstance(law, General)
    ends = [quantiles(*law.marginal(k), [1e-5, 0.2, 0.8, 1 - 1e-5]) for k in range(law.dim)]
    if all(high - low < _FLAT_RATIO * (upper - lower) for low, lower, upper, high in ends):
        box = law.extent()
        offsets, probabilities = rule([PiecewiseDensity.uniform(low, high) for low, high in box])
        return offsets, probabilities * np.diff(box).prod() * _bounded(law.density(offsets))
    # A law with tails is closer to a Gaussian of its own mean and shape than to a constant.
    normal = gaussian(1.0, 1.0, dim=law.dim)
    z, probabilities = rule([measure_of(gaussian(1.0, 1.0)).line] * law.dim)
    mean = law.probabilities @ law.offsets
    frame = np.linalg.cholesky(np.cov(law.offsets.T, aweights=law.probabilities, bias=True))
    offsets = mean + z @ frame.T
    ratios = np.linalg.det(frame) * _bounded(law.density(offsets)) / normal(z)
    return offsets, probabilities * ratios


def _bounded(values: FloatArray) -> FloatArray:
    """Leave out a node that falls on a singularity; the check of the weights' sum reports it."""
    return np.where(np.isfinite(values), values, 0.0)


def span(line: PiecewiseDensity, count: int) -> tuple[float, float]:
    """Return the support, less the part of a tail that `count` nodes could not resolve."""
    tail = max(10 ** (-2.5 - count / 6), 1e-14)
    low = line.quantile(np.array([tail]))[0]
    high = -line.reflected.quantile(np.array([tail]))[0]
    slack = _END_SLACK * (high - low)
    first, last = line.edges[[0, -1]]
    return (
        float(first if line.rough[0] and low - first < slack else low),
        float(last if line.rough[-1] and last - high < slack else high),
    )
