"""The times and places at which a moving edge of the forcing reverses, on a line.

The time that a point spends behind such an edge grows like the root of its distance from the
turning place, and so does u.
"""

from dataclasses import dataclass

import numpy as np

from adaptgrid.numerics.fitting import Fitter
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model

# The edges are located at so many times, with which a dozen reversals can be followed.
_TIMES = 65

# They are sought among so many points, which tell apart two that are 1/300 of the domain apart.
_POINTS = 1024

# A change between two points is a jump if it is this many times those on both sides together.
_JUMP_RATIO = 4

# Edges are located to this share of the domain. A turning time then has the root of that error.
_PLACE_SHARE = 1e-13

# An edge that moves by less than this share of the domain from time to time stands still.
_STILL_SHARE = 1e-10

# u is held at this share of its size: no round number, at which g may vanish.
_OFFSET_SHARE = 1 / np.pi


@dataclass(frozen=True)
class TurningPoint:
    """An edge reverses at `time` and `place`. It has come from `origin` shortly before."""

    time: float
    place: float
    origin: float


def turning_points(model: Model, size: float, tol: float) -> list[TurningPoint]:
    """Return the reversals of the jumps of the sources that add more than `tol` to u."""
    from scipy.optimize import minimize_scalar

    width = float(np.ptp(model.box))
    fitter = Fitter(2, lambda low, *_: low, _PLACE_SHARE * width * 64, 0)
    x = scattered(model.box, _POINTS)[:, 0]

    def sources(t: float, y: FloatArray) -> FloatArray:
        u = np.full((len(y), model.components), _OFFSET_SHARE * size)
        return model.sources(t, y[:, None], u, model.t_end)

    def edges(t: float, among: FloatArray) -> FloatArray:
        changes = np.pad(np.abs(np.diff(sources(t, among), axis=0)).max(axis=1), 1)
        gaps = np.flatnonzero(changes[1:-1] > _JUMP_RATIO * (changes[:-2] + changes[2:]) + tol)
        low, high, least = among[gaps], among[gaps + 1], changes[gaps + 1] / 2
        places = fitter.locate(lambda y: sources(t, y), low, high, least)
        return places[~np.isnan(places)]

    def nearest(places: FloatArray, place: float) -> float:
        return float(places[np.abs(places - place).argmin()]) if len(places) else place

    times = np.linspace(0.0, model.t_end, _TIMES)
    tracks, found = [edges(t, x) for t in times.tolist()], []
    for k in range(1, _TIMES - 1):
        for place in tracks[k].tolist():
            before, after = (nearest(tracks[j], place) - place for j in (k - 1, k + 1))
            if abs(before) < _STILL_SHARE * width or before * after < 0:
                continue
            sign, reach = np.sign(before), max(abs(before), abs(after)) + 2 * width / _POINTS
            nearby = np.linspace(place - reach, place + reach, _TIMES)
            result = minimize_scalar(
                lambda t, sign=sign, nearby=nearby, place=place: (
                    sign * nearest(edges(t, nearby), place)
                ),
                bounds=(times[k - 1], times[k + 1]),
                options={"xatol": _STILL_SHARE * model.t_end},
            )
            found.append(
                TurningPoint(float(result.x), float(sign * result.fun), place + sign * reach)
            )
    return found
