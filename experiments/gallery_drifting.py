"""An option with its delta, and a plume with two phases, beside theory.

The built-in examples `option` and `sorption`. Lines are computed. Dots are theory: Merton's series
of Black–Scholes prices, and an integral over the time that a particle has spent in motion.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import special, stats

import adaptgrid as ag
from adaptgrid.examples.drifting import option, sorption
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import Array
from experiments.support.output import save_csv, save_figure

TOL = 1e-6


def put_and_delta(
    t: float, price: Array, volatility: float = 0.15, interest: float = 0.05, rate: float = 0.1
) -> tuple[Array, Array]:
    """Return the value of the put of strike 100, and its derivative by the price."""
    mean, sigma, jumps = -0.9, 0.45, np.arange(40)
    drift = interest - volatility**2 / 2 - rate * np.expm1(mean + sigma**2 / 2)
    centre = np.log(price / 100)[:, None] + drift * t + jumps * mean
    deviation = np.sqrt(volatility**2 * t + jumps * sigma**2)
    weights = 100 * np.exp(-interest * t) * stats.poisson.pmf(jumps, rate * t)
    share = np.exp(centre + deviation**2 / 2) * special.ndtr(-centre / deviation - deviation)
    return (special.ndtr(-centre / deviation) - share) @ weights, -(share @ weights) / price


def phases(
    t: float, x: Array, dispersion: float = 0.02, capture: float = 1.0, release: float = 0.5
) -> Array:
    """Return the mobile and the immobile phase at a velocity of 1, in shape (n, 2)."""

    def carried(times: Array) -> Array:
        offsets, widths = x[:, None] - times, np.sqrt(2 * dispersion * times)
        return np.asarray(special.ndtr(offsets / widths) - special.ndtr((offsets - 1) / widths))

    z, w = np.polynomial.legendre.leggauss(400)
    moving, weights = t * ((1 + z) / 2) ** 2, t * (1 + z) / 2 * w
    weights *= capture * np.exp(-capture * moving - release * (t - moving))
    s = 2 * np.sqrt(capture * release * moving * (t - moving))
    laws = np.column_stack([2 * release * moving * special.i1(s) / s, special.i0(s)])
    never_stuck = np.exp(-capture * t) * carried(np.array([t])) * [1, 0]
    return np.asarray(carried(moving) @ (weights[:, None] * laws) + never_stuck)


def draw_option(out: Path, tol: float) -> list[tuple[str, float]]:
    solution = ag.solve(option(), tol=tol, save_at=[0.01, 0.08])
    figure, axes = style.panels(1, 2, 2.7)
    style.letter(axes, ["The value of the put", "Its delta"])
    price, errors = np.linspace(70, 130, 301), np.zeros(2)
    for index, t in enumerate(solution.times):
        ours, truths = (solution(price, t), solution.gradient(price, t)), put_and_delta(t, price)
        errors = np.maximum(errors, np.abs(np.subtract(ours, truths)).max(axis=1))
        for ax, u, truth in zip(axes, ours, truths, strict=True):
            ax.plot(price, u, ls=style.DASHES[index], label=f"{t:g} years to expiry")
            ax.plot(price[::10], truth[::10], "k.", ms=2.5, label="theory" if index == 2 else None)
    axes[0].set(xlabel="Price of the share $S$", ylabel="$u$")
    axes[1].set(xlabel="Price of the share $S$", ylabel=r"$\partial u / \partial S$")
    axes[0].legend()
    save_figure(out / "gallery_option", figure)
    return [("option", errors[0]), ("delta", errors[1])]


def draw_sorption(out: Path, tol: float) -> list[tuple[str, float]]:
    solution = ag.solve(sorption(), tol=tol, save_at=[1.0, 2.0])
    figure, axes = style.panels(1, 2, 2.7)
    style.letter(axes, ["The mobile phase", "The immobile phase"])
    low, high = solution.domain
    x, error = np.linspace(low, high, 601), 0.0
    for index, t in enumerate(solution.times):
        ours, truths = solution(x, t), phases(t, x)
        error = max(error, np.abs(ours - truths).max())
        for ax, u, truth in zip(axes, ours.T, truths.T, strict=True):
            ax.plot(x, u, ls=style.DASHES[index], label=f"$t = {t:g}$")
            ax.plot(x[::15], truth[::15], "k.", ms=2.5, label="theory" if index == 2 else None)
            ax.set(xlabel="Distance downstream $x$", ylabel="Concentration", ylim=(-0.01, 0.52))
    axes[0].legend()
    save_figure(out / "gallery_sorption", figure)
    return [("sorption", error)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the error")
    flags = parser.read(argv)
    errors = draw_option(flags.out, flags.tol) + draw_sorption(flags.out, flags.tol)
    rows = [[name, f"{error:.1e}"] for name, error in errors]
    save_csv(flags.out / "gallery_drifting.csv", ["quantity", "difference_from_theory"], rows)


if __name__ == "__main__":
    run(main)
