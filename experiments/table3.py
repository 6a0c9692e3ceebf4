"""Table 3: convergence in time under the singular kernel.

The max error at the interior nodes at T = 0.25, for δ = 1, 65 nodes, cubic interpolation and a
16-point Gauss–Jacobi rule. Order k needs M_y ≥ k and M_f ≥ k − 1.
"""

from collections.abc import Sequence

import adaptgrid as ag
from experiments.support import comparison
from experiments.support.flags import Flags, count, positive, run
from experiments.support.norms import interior_error
from experiments.support.tables import Setting, save_time_table

DELTA = 1.0
STEPS = [4, 8, 16, 32, 64]
GRID = ag.Uniform(65, order=3)
RULE = ag.quadrature.GaussJacobi(16)
#: θ, M_y and M_f of each row.
SETTINGS = [(theta, *jumps) for theta in (0, 1, 0.5) for jumps in ((0, 0), (1, 0), (2, 1))]
SETTINGS += [(0.5, 3, 2)]


def errors(setting: Setting, steps: Sequence[int] = STEPS, delta: float = DELTA) -> list[float]:
    problem = ag.examples.singular(delta)
    runs = (ag.solve(problem, grid=GRID, scheme=ag.Theta(n, *setting, RULE)) for n in steps)
    return [interior_error(solution, problem) for solution in runs]


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
    parser.add_argument("--steps", type=count, nargs="+", default=STEPS, help="numbers of steps")
    flags = parser.read(argv)

    table = {setting: errors(setting, flags.steps, flags.delta) for setting in SETTINGS}
    path = save_time_table(flags.out / "table3", flags.steps, table)
    print(comparison.side_by_side(path) if parser.at_defaults(flags) else comparison.alone(path))


if __name__ == "__main__":
    run(main)
