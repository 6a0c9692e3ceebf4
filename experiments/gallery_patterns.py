"""Patterns from a convolution in the forcing, beside linear theory.

The built-in examples `neural_field` and `crowding`. Colours and solid lines are computed. Theory is
dashed or shaded: the wavenumbers that grow on the even state, and where a pulled front should be.
"""

from collections.abc import Sequence

import numpy as np

import adaptgrid as ag
from adaptgrid.examples.patterns import crowding, neural_field
from experiments.support import style
from experiments.support.flags import Flags, positive, run
from experiments.support.norms import Array
from experiments.support.output import save_csv, save_figure

TOL = 1e-4

GAIN = 3.5
SIDE = 30.0

DIFFUSION = 0.004
T_END = 60.0


def field_growth(k: Array, gain: float = GAIN) -> Array:
    """Return the rate at which a wave grows on the neural field at rest: f'(0) ŵ(k) − 1."""
    return np.asarray(gain * (np.exp(-k * k / 2) - np.exp(-2 * k * k)) / np.cosh(0.5) ** 2 - 1)


def crowding_growth(k: Array, diffusion: float = DIFFUSION) -> Array:
    """Return the same on the even population u = 1."""
    return np.asarray(-diffusion * k * k - np.sinc(k / np.pi))


def front_position(t: Array, diffusion: float = DIFFUSION) -> Array:
    """Return Bramson's law for a pulled front, up to a constant."""
    return np.asarray(np.sqrt(diffusion) * (2 * t - 1.5 * np.log(t)))


def amplitudes(solution: ag.Solution, cells: int = 128) -> tuple[Array, Array]:
    """Return the wavenumbers |k| of a pattern on a square, and the amplitude of each wave."""
    low, high = np.reshape(solution.domain, (-1, 2))[0]
    x = np.linspace(low, high, cells, endpoint=False)
    u = solution(np.stack(np.meshgrid(x, x), axis=-1))
    k = 2 * np.pi * np.fft.fftfreq(cells, x[1] - x[0])
    sizes = 2 * np.abs(np.fft.fft2(u - u.mean(), norm="forward"))
    return np.hypot(k, k[:, None]).ravel(), sizes.ravel()


def main(argv: Sequence[str] | None = None) -> None:
    parser = Flags(__doc__)
    parser.add_argument("--tol", type=positive, default=TOL, help="the bound on the error")
    flags = parser.read(argv)

    field = ag.solve(neural_field(GAIN, SIDE), tol=flags.tol)
    figure, (pattern, spectrum) = style.panels(1, 2, 2.9)
    style.letter([pattern, spectrum], ["The activity at $t = 40$", "Its waves"])
    x = np.linspace(-SIDE / 2, SIDE / 2, 241)
    image = pattern.pcolormesh(x, x, field(np.stack(np.meshgrid(x, x), axis=-1)), rasterized=True)
    figure.colorbar(image, label="$u$")
    pattern.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    (k, sizes), fine = amplitudes(field), np.linspace(0, 3, 3001)
    band = fine[field_growth(fine) > 0][[0, -1]]
    spectrum.axvspan(*band, color="#e8e8e8", label="grow at rest")
    spectrum.plot(k[k < 3], sizes[k < 3], ".", ms=3)
    spectrum.set(xlabel="Wavenumber $|k|$", ylabel="Amplitude")
    spectrum.legend()
    save_figure(flags.out / "gallery_neural_field", figure)
    rows = [["neural field", "wavenumber", k[sizes.argmax()], fine[field_growth(fine).argmax()]]]

    times = np.linspace(0, T_END, 121)
    colony = ag.solve(crowding(DIFFUSION, T_END), tol=flags.tol, save_at=times)
    figure, (history, last) = style.panels(1, 2, 2.7)
    style.letter([history, last], ["The population in time", f"At $t = {T_END:g}$"])
    x = np.linspace(np.min(colony.domain), np.max(colony.domain), 901)
    u = np.array([colony(x, t) for t in times])
    figure.colorbar(history.pcolormesh(x, times, u, rasterized=True), label="$u$")
    fronts = np.array([x[row > 0.05].max() for row in u])[20:]
    law = front_position(times[20:])
    for side in (-1, 1):
        history.plot(side * (law + fronts[-1] - law[-1]), times[20:], "w--", lw=0.9)
    history.set(xlabel="$x$", ylabel="$t$")
    last.plot(x, u[-1])
    last.set(xlabel="$x$", ylabel="$u$")
    save_figure(flags.out / "gallery_crowding", figure)
    rows.append(["crowding", "advance from t = 30", fronts[-1] - fronts[40], law[-1] - law[40]])
    save_csv(flags.out / "gallery_patterns.csv", ["model", "quantity", "computed", "theory"], rows)


if __name__ == "__main__":
    run(main)
