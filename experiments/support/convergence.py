"""The two studies behind the paper's five tables: convergence in time, and in space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import adaptgrid as ag
from experiments.support import comparison
from experiments.support.flags import Flags, count, positive
from experiments.support.norms import interior_error
from experiments.support.tables import Setting, save_space_table, save_time_table

#: The horizon δ of the tables in time.
DELTA = 1.0
#: Their columns: the numbers of steps.
STEPS = [4, 8, 16, 32, 64]
#: Their rows: θ, M_y and M_f.
SETTINGS = [(theta, *jumps) for theta in (0, 1, 0.5) for jumps in ((0, 0), (1, 0), (2, 1))]
SETTINGS += [(0.5, 3, 2)]
#: Their grid.
GRID = ag.Uniform(65, order=3)

#: The rows of the tables in space: 1/Δx.
CELLS = [8, 16, 32, 64, 128]
#: Their θ, whose error in time is of second order.
THETA = 0.5


@dataclass(frozen=True)
class TimeStudy:
    """The max error at the interior nodes against the number of steps, for an `example` of δ."""

    name: str
    description: str
    example: Callable[[float], ag.Problem]
    rule: ag.quadrature.Rule

    def errors(
        self, setting: Setting, steps: Sequence[int] = STEPS, delta: float = DELTA
    ) -> list[float]:
        problem = self.example(delta)
        runs = (
            ag.solve(problem, grid=GRID, scheme=ag.Theta(n, *setting, self.rule)) for n in steps
        )
        return [interior_error(solution, problem) for solution in runs]

    def main(self, argv: Sequence[str] | None = None) -> None:
        parser = Flags(self.description)
        parser.add_argument("--delta", type=positive, default=DELTA, help="the horizon δ")
        parser.add_argument(
            "--steps", type=count, nargs="+", default=STEPS, help="numbers of steps"
        )
        flags = parser.read(argv)

        table = {setting: self.errors(setting, flags.steps, flags.delta) for setting in SETTINGS}
        path = save_time_table(flags.out / self.name, flags.steps, table)
        _show(path, as_in_paper=parser.at_defaults(flags))


@dataclass(frozen=True)
class SpaceStudy:
    """The L² and max errors against Δx, for each of several `orders` or else of the `deltas`.

    Attributes:
        jumps: M_y. M_f is one less.
    """

    name: str
    description: str
    example: Callable[[float], ag.Problem]
    rule: ag.quadrature.Rule | None
    deltas: list[float]
    orders: list[int]
    steps: int
    jumps: int

    def main(self, argv: Sequence[str] | None = None) -> None:
        parser, by_order = Flags(self.description), len(self.orders) > 1
        add = parser.add_argument
        add("--delta", type=positive, nargs=1 if by_order else "+", default=self.deltas, help="δ")
        add("--cells", type=count, nargs="+", default=CELLS, help="values of 1/Δx")
        add("--steps", type=count, default=self.steps, help="the number of steps")
        add("--jumps", type=count, default=self.jumps, help="M_y; M_f is one less")
        flags = parser.read(argv)

        scheme = ag.Theta(flags.steps, THETA, flags.jumps, flags.jumps - 1, self.rule)
        grids = {p: [ag.Uniform(cells + 1, p) for cells in flags.cells] for p in self.orders}
        table = {}
        for delta in flags.delta:
            problem = self.example(delta)
            for order in self.orders:
                runs = [ag.solve(problem, grid=grid, scheme=scheme) for grid in grids[order]]
                column = f"order{order}" if by_order else f"delta{delta:g}"
                for norm in ("l2", "max"):
                    table[f"{column}_{norm}"] = [solution.error(norm=norm) for solution in runs]
        path = save_space_table(flags.out / self.name, flags.cells, table)
        _show(path, as_in_paper=parser.at_defaults(flags))


def _show(path: Path, *, as_in_paper: bool) -> None:
    print(comparison.side_by_side(path) if as_in_paper else comparison.alone(path))
