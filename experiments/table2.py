"""Table 2: convergence in space under the symmetric kernel.

The error of the linear (p = 1) and the quadratic (p = 2) interpolant over all of [0, 1] at T = 1,
for δ = 1, θ = ½, 1,024 steps, M_y = 3, M_f = 2 and a 16-point Gauss–Legendre rule.
"""

from collections.abc import Sequence

import adaptgrid as ag
from experiments.support import comparison
from experiments.support.flags import Flags, count, positive, run
from experiments.support.tables import save_space_table

DELTA = 1.0
ORDERS = [1, 2]
CELLS = [8, 16, 32, 64, 128]
STEPS, THETA, JUMPS = 1024, 0.5, 3
RULE = ag.quadrature.GaussLegendre(16)


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
    parser.add_argument("--cells", type=count, nargs="+", default=CELLS, help="values of 1/Δx")
    parser.add_argument("--steps", type=count, default=STEPS, help="the number of steps")
    parser.add_argument("--jumps", type=count, default=JUMPS, help="M_y; M_f is one less")
    flags = parser.read(argv)

    problem = ag.examples.symmetric(flags.delta)
    scheme = ag.Theta(flags.steps, THETA, flags.jumps, flags.jumps - 1, RULE)
    grids = {order: [ag.Uniform(cells + 1, order) for cells in flags.cells] for order in ORDERS}
    table = {}
    for order in ORDERS:
        runs = [ag.solve(problem, grid=grid, scheme=scheme) for grid in grids[order]]
        for norm in ("l2", "max"):
            table[f"order{order}_{norm}"] = [solution.error(norm=norm) for solution in runs]
    path = save_space_table(flags.out / "table2", flags.cells, table)
    print(comparison.side_by_side(path) if parser.at_defaults(flags) else comparison.alone(path))


if __name__ == "__main__":
    run(main)
