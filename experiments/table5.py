"""Table 5: uniform grids on the discontinuous solution.

The error of the linear interpolant over all of [0, 1] at T = 0.5, for θ = ½ and 512 steps, with the
interpolant integrated exactly. The paper leaves M_y and M_f open. We take 2 and 1, the fewest that
keep order 2 in time.
"""

import adaptgrid as ag
from experiments.support.convergence import SpaceStudy
from experiments.support.flags import run

STUDY = SpaceStudy(
    "table5",
    __doc__,
    ag.examples.discontinuous,
    rule=None,
    deltas=[1.0, 0.1],
    orders=[1],
    steps=512,
    jumps=2,
)
main = STUDY.main

if __name__ == "__main__":
    run(main)
