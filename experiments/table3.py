"""Table 3: convergence in time under the singular kernel.

The max error at the interior nodes at T = 0.25, for δ = 1, 65 nodes, cubic interpolation and a
16-point Gauss–Jacobi rule. Order k needs M_y ≥ k and M_f ≥ k − 1.
"""

import adaptgrid as ag
from experiments.support.convergence import TimeStudy
from experiments.support.flags import run

STUDY = TimeStudy("table3", __doc__, ag.examples.singular, ag.quadrature.GaussJacobi(16))
main = STUDY.main

if __name__ == "__main__":
    run(main)
