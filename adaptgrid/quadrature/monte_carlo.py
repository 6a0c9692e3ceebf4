"""Random jumps as a quadrature rule."""

from dataclasses import dataclass

import numpy as np

from adaptgrid.kernels.kernel import Kernel, measure_of
from adaptgrid.numerics import checks
from adaptgrid.numerics.types import FloatArray
from adaptgrid.quadrature.rule import MAX_NODES, check_kernel


@dataclass(frozen=True)
class MonteCarlo:
    """`n` jumps drawn from the kernel, the same at every node and step.

    The error falls like 1/√n in any dimension. One `seed` always gives the same jumps.
    """

    n: int
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "n", 1, MAX_NODES))
        checks.integer(self.seed, "seed", 0)
        object.__setattr__(self, "seed", int(self.seed))

    def nodes(self, kernel: Kernel) -> tuple[FloatArray, FloatArray]:
        """Return the offsets, and equal weights that add up to λ."""
        check_kernel(kernel)
        random = np.random.default_rng(self.seed)
        rates, laws = zip(*measure_of(kernel).parts, strict=True)
        counts = random.multinomial(self.n, np.array(rates) / kernel.rate)
        draws = [law.sample(count, random) for law, count in zip(laws, counts, strict=True)]
        offsets = np.concatenate(draws)
        return offsets[:, 0] if kernel.dim == 1 else offsets, np.full(self.n, kernel.rate / self.n)
