"""Local, spectral and mixed bases: error against nodes and against the dimension.

A bump whose widths grow from axis to axis is cut off at x₁ = 1/π, and spreads under Gaussian jumps
up to λT = 1. Local axes are cubic, and the mixed grid is local along x₁ alone. With no forcing one
step is exact in time, so the error is the grid's. It is the mean at random points of the unit cube.
Nodes include those around the domain. The solution is shown where x₃ = … = x₈ = ½.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.cases.many_dimensions import cut_bump
from experiments.support import style
from experiments.support.flags import Flags, count, run
from experiments.support.norms import exact
from experiments.support.output import save_csv, save_figure

BASES = ("local", "spectral", "mixed")
DIM = 8
DIMS = (2, 4, 6, 8, 12)
#: The thresholds in `DIM` dimensions. The one in the middle serves in all the others.
TOLS = {"local": (1e-2, 1e-3, 3e-4), "spectral": (1e-2, 1e-3, 1e-4), "mixed": (1e-3, 1e-5, 1e-7)}
SAMPLES = 2000


class BasisRun(NamedTuple):
    dim: int
    basis: str
    tol: float
    nodes: int
    mean_error: float


def solve(dim: int, basis: str, tol: float) -> tuple[ag.Solution, BasisRun]:
    orders: dict[str, Any] = {"local": 3, "spectral": "spectral"}
    order = orders.get(basis, [3] + ["spectral"] * (dim - 1))
    problem, x = cut_bump(dim), np.random.default_rng(0).random((SAMPLES, dim))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AccuracyWarning)  # Polynomials cannot follow the jump.
        grid = ag.Adaptive(tol, order, min_level=2, norm="l1")
        solution = ag.solve(problem, grid=grid, scheme=ag.Theta(1))
    error = float(np.abs(solution(x) - exact(problem, x)).mean())
    return solution, BasisRun(dim, basis, tol, solution.stats.peak_points, error)


def draw(by_nodes: Sequence[BasisRun], by_dim: Sequence[BasisRun], shown: ag.Solution) -> Figure:
    figure, axes = style.panels(2, 2, height=2.5)
    dim = by_nodes[0].dim
    style.letter(axes, [f"$d = {dim}$", "Fixed thresholds", "Their nodes", f"Mixed, $d = {dim}$"])
    for index, basis in enumerate(BASES):
        own, look = [row for row in by_nodes if row.basis == basis], style.series(index)
        axes[0].loglog([r.nodes for r in own], [r.mean_error for r in own], label=basis, **look)
        own = [row for row in by_dim if row.basis == basis]
        axes[1].semilogy([r.dim for r in own], [r.mean_error for r in own], **look)
        axes[2].semilogy([r.dim for r in own], [r.nodes for r in own], **look)
    axes[0].set(xlabel="Nodes", ylabel="Mean error")
    axes[0].legend(loc="lower left")
    dims = sorted({row.dim for row in by_dim})
    axes[1].set(xlabel="Dimension $d$", xticks=dims, ylabel="Mean error")
    axes[2].set(xlabel="Dimension $d$", xticks=dims, ylabel="Nodes")
    side = np.linspace(0, 1, 200)
    x = np.full((len(side) ** 2, dim), 0.5)
    x[:, :2] = np.reshape(np.meshgrid(side, side), (2, -1)).T
    values = shown(x).reshape(len(side), -1)
    image = axes[3].imshow(values, origin="lower", extent=(0, 1, 0, 1), aspect="auto")
    figure.colorbar(image, ax=axes[3], label="$u$")
    axes[3].plot(*np.unique(shown.points[:, :2], axis=0).T, ".", color="tab:red", markersize=2)
    axes[3].set(xlabel="$x_1$", ylabel="$x_2$")
    axes[3].grid(visible=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--dim", type=count, default=DIM, help="of the first and the last panel")
    parser.add_argument("--dims", type=count, nargs="+", default=DIMS, help="those of the others")
    flags = parser.read(argv)
    if min(flags.dim, *flags.dims) < 2:
        parser.error("the dimensions must be at least 2")

    runs = [solve(flags.dim, basis, tol) for basis in BASES for tol in TOLS[basis]]
    by_nodes = [row for _, row in runs]
    by_dim = [solve(dim, basis, TOLS[basis][1])[1] for basis in BASES for dim in sorted(flags.dims)]
    save_figure(flags.out / "mixed_bases", draw(by_nodes, by_dim, runs[-2][0]))
    save_csv(flags.out / "mixed_bases.csv", BasisRun._fields, sorted({*by_nodes, *by_dim}))
    for last in {row.basis: row for row in by_nodes}.values():
        print(f"d = {last.dim}, {last.basis}: {last.mean_error:.1e} with {last.nodes:,} nodes")


if __name__ == "__main__":
    run(main)
