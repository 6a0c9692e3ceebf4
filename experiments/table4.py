"""Table 4: convergence in space under the singular kernel.

The error of the linear interpolant over all of [0, 1] at T = 0.25, for θ = ½, 1,024 steps, M_y = 3,
M_f = 2 and a 16-point Gauss–Jacobi rule.
"""

import adaptgrid as ag
from experiments.support.convergence import SpaceStudy
from experiments.support.flags import run

STUDY = SpaceStudy(
    "table4",
    __doc__,
    ag.examples.singular,
    ag.quadrature.GaussJacobi(16),
    deltas=[1.0, 0.1],
    orders=[1],
    steps=1024,
    jumps=3,
)
main = STUDY.main

if __name__ == "__main__":
    run(main)
