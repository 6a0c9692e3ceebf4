"""Four applications, each beside independent theory.

The built-in examples `invasion`, `plume`, `claims` and `competition`, which
[docs/gallery.md](../docs/gallery.md) describes. Lines and colours are computed. Dots and dashes are
theory: the method of lines and the speed of a pulled front, a Fourier integral, a Poisson mixture
of gamma distributions, and a Fourier method on a periodic box.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import adaptgrid as ag
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.output import save_csv, save_figure
from experiments.truths import theory
from experiments.truths.theory import Array

TOL = 1e-3
HEIGHT = 2.7

#: A figure, and for each quantity that it compares, the largest difference from theory.
Exhibit = tuple[Figure, dict[str, float]]


def invasion(tol: float) -> Exhibit:
    times = np.arange(16.0)
    solution = ag.solve(ag.examples.invasion(), tol=tol, save_at=times)
    figure, (profiles, speeds) = style.panels(1, 2, HEIGHT)
    style.letter([profiles, speeds], ["The front at $t = 0, 3, \\dots, 15$", "Its speed"])
    low, high = solution.domain
    x = np.linspace(low, high, 4001)
    for t in times[::3]:
        profiles.plot(x, solution(x, t), color=style.BLUE, alpha=0.35 + 0.65 * t / times[-1])
    cells, truth = theory.invasion(times[-1])
    shown = (low < cells) & (cells < high)
    cells, truth = cells[shown], truth[shown]
    profiles.plot(cells[::8], truth[::8], "k.", ms=2.5)
    profiles.set(xlabel="$x$", ylabel="Population $u$")

    fronts = [np.interp(-0.5, -solution(x, t), x) for t in times[2:]]
    middles, measured = times[2:-1] + 0.5, np.diff(fronts)
    speeds.plot(middles, measured, label="computed, at $u = 1/2$")
    late = middles[middles > 5]
    speeds.plot(late, theory.front_speed(late), "k.", label="theory, with its delay")
    speeds.axhline(theory.front_speed(np.inf), color=style.GREY, ls="--", label="theory, limit")
    speeds.set(xlabel="$t$", ylabel="Speed", xlim=(0, times[-1]))
    speeds.legend(loc="lower right")
    return figure, {
        "population": np.abs(solution(cells) - truth).max(),
        f"speed at t = {middles[-1]:g}": abs(measured[-1] - theory.front_speed(middles[-1])),
    }


def plume(tol: float) -> Exhibit:
    problem, times = ag.examples.plume(), [1.0, 2.5, 5.0]
    solution = ag.solve(problem, tol=tol / 10, save_at=times)
    figure, (jumps, profiles) = style.panels(1, 2, HEIGHT)
    style.letter([jumps, profiles], ["The jumps of a particle", "The plume"])
    e = np.linspace(-2, 8, 1001)
    jumps.fill_between(e, problem.kernel(-e), facecolor=style.SKY, edgecolor=style.BLUE)
    jumps.set(xlabel="Displacement", ylabel="Rate density", ylim=(0, None))

    x, gaps = np.linspace(-3, 25, 1121), []
    for index, t in enumerate(times):
        u, truth = solution(x, t), theory.plume(t, x[::20])
        profiles.plot(x, u, ls=style.DASHES[index], label=f"$t = {t:g}$")
        profiles.plot(x[::20], truth, "k.", ms=2.5, label="theory" if t == times[-1] else None)
        gaps.append(np.abs(u[::20] - truth).max())
    profiles.set(xlabel="$x$", ylabel="Concentration $u$")
    profiles.legend()
    return figure, {"concentration": max(gaps)}


def claims(tol: float) -> Exhibit:
    times = [0.25, 0.5, 1.0]
    solution = ag.solve(ag.examples.claims(), tol=tol / 1e5, save_at=times)
    figure, (below, above) = style.panels(1, 2, HEIGHT)
    style.letter([below, above], ["The distribution of the total", "Its tail"])
    x, gaps = np.linspace(-0.5, 12, 1251) + 1e-6, []
    for index, t in enumerate(times):
        u, truth = solution(x, t), theory.claims(t, x[::50])
        label = "theory" if t == times[-1] else None
        for ax, line, dots in ((below, u, truth), (above, 1 - u, 1 - truth)):
            ax.plot(x, line, ls=style.DASHES[index], label=f"$t = {t:g}$")
            ax.plot(x[::50], dots, "k.", ms=2.5, label=label)
        gaps.append(np.abs(u[::50] - truth).max())
    below.set(xlabel="$x$", ylabel="Chance of at most $x$")
    above.set(xlabel="$x$", ylabel="Chance of more than $x$", yscale="log")
    below.legend()
    return figure, {"probability": max(gaps)}


def competition(tol: float) -> Exhibit:
    problem = ag.examples.competition()
    solution = ag.solve(problem, grid=ag.Adaptive(tol), scheme=ag.Theta(24))
    figure, axes = style.panels(1, 2, 3.3)
    style.letter(axes, [f"The {who} at $t = {problem.t_end:g}$" for who in ("native", "invader")])

    def plane(axis: Array) -> Array:
        return np.stack(np.meshgrid(axis, axis), axis=-1)

    axis, truth = theory.competition(problem)
    pixels = solution(plane(np.linspace(-8, 8, 200)))
    for species, ax in enumerate(axes):
        image = ax.imshow(pixels[..., species], origin="lower", extent=(-8, 8, -8, 8), clim=(0, 1))
        ax.contour(axis, axis, truth[..., species], [0.5], colors="white", linestyles="--")
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
    figure.colorbar(image, ax=axes, label="Population", shrink=0.9)
    return figure, {"populations": np.abs(solution(plane(axis)) - truth).max()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the loosest tolerance in use")
    flags = parser.read(argv)
    rows = []
    for exhibit in (invasion, plume, claims, competition):
        figure, differences = exhibit(flags.tol)
        save_figure(flags.out / f"gallery_{exhibit.__name__}", figure)
        rows += [[exhibit.__name__, what, f"{gap:.1e}"] for what, gap in differences.items()]
    save_csv(flags.out / "gallery.csv", ["example", "quantity", "difference_from_theory"], rows)


if __name__ == "__main__":
    run(main)
