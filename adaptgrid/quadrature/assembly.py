"""From a rule along a line to a rule for a kernel in any dimension."""

import math
from collections.abc import Callable

import numpy as np

from adaptgrid.kernels import cubature
from adaptgrid.kernels.cubature import Cloud
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.kernels.line import Line
from adaptgrid.kernels.parts import Law, Product
from adaptgrid.quadrature.rule import check_count


def over_parts(kernel: Kernel, rule: Callable[[Law], Cloud]) -> Cloud:
    """Return what `Rule.nodes` does, from a rule for each of the laws that add up to the kernel."""
    parts = [(rate, *rule(law)) for rate, law in kernel._parts]
    offsets, weights = cubature.joined([(e, rate * chances) for rate, e, chances in parts])
    return offsets[:, 0] if kernel.dim == 1 else offsets, weights


def by_axis(law: Law, along: Callable[[Line], Cloud], count: int) -> Cloud:
    """Return the product of the rule `along` each coordinate of the law."""
    assert isinstance(law, Product)
    rules = [along(line) for line in law.factors]
    check_count(math.prod(len(nodes) for nodes, _ in rules))
    return cubature.tensor(rules)


def span(line: Line, count: int) -> tuple[float, float]:
    """Return the support, less the part of a tail that `count` nodes could not resolve."""
    tail = max(10 ** (-2.5 - count / 6), 1e-14)
    low = line.quantile(np.array([tail]))[0]
    high = -line.reflected.quantile(np.array([tail]))[0]
    # An end that is not much farther out is a true end, or as good as one.
    slack = 0.25 * (high - low)
    first, last = line.edges[[0, -1]]
    return (
        float(first if line.rough[0] and low - first < slack else low),
        float(last if line.rough[-1] and last - high < slack else high),
    )
