"""Table 2: convergence in space under the symmetric kernel.

The error of the linear (p = 1) and the quadratic (p = 2) interpolant over all of [0, 1] at T = 1,
for δ = 1, θ = ½, 1,024 steps, M_y = 3, M_f = 2 and a 16-point Gauss–Legendre rule.
"""

import adaptgrid as ag
from experiments.support.convergence import SpaceStudy
from experiments.support.flags import run

STUDY = SpaceStudy(
    "table2",
    __doc__,
    ag.examples.symmetric,
    ag.quadrature.GaussLegendre(16),
    deltas=[1.0],
    orders=[1, 2],
    steps=1024,
    jumps=3,
)
main = STUDY.main

if __name__ == "__main__":
    run(main)
