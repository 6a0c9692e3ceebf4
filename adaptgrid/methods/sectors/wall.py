"""The boundary of a plane region, parametrised by arc length, with its corners."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legder, legint

from adaptgrid.numerics import legendre
from adaptgrid.numerics.piecewise import Piecewise
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.survey.curves.graphs import evaluate

# A shorter arc lies at a corner, and its direction is mostly round-off.
_SHORTEST_ARC = 2e-6

# A turn of less than this many radians between two arcs is no corner.
_LEAST_TURN = 0.02

# Newton's method inverts the arc length to round-off in so many steps.
_NEWTON_STEPS = 6

# The tangent is sampled at these shares of each arc, to measure how far the wall turns.
_SHARES = np.linspace(0.05, 0.95, 7)


@dataclass(frozen=True, eq=False)
class Wall:
    """Closed loops, one after another along one parameter. The region lies to their left.

    Attributes:
        curve: From the parameter to the point.
        loops: Where each loop starts, and where the last one ends.
        corners: Their parameters, in order. A loop that has any starts at one.
        angles: The region's angle at each corner.
    """

    curve: Piecewise
    loops: FloatArray
    corners: FloatArray
    angles: FloatArray

    @classmethod
    def of(cls, chains: list[FloatArray]) -> "Wall":
        """Join closed chains of arcs, each of which is given by its points at Lobatto nodes."""
        series, edges, loops, corners, angles = [], [np.zeros(1)], [0.0], [], []
        for chain in chains:
            arcs = chain[np.linalg.norm(chain[:, -1] - chain[:, 0], axis=1) > _SHORTEST_ARC]
            if len(arcs) < 2:
                continue
            own, lengths = _by_arc_length(arcs)
            slopes = legder(own, axis=1)
            first, last = np.einsum("ej,kjc->ekc", legendre.at_ends(slopes.shape[1]), slopes)
            turns = turn(np.roll(last, 1, axis=0), first)
            start = -int(np.abs(turns).argmax())
            own, lengths, turns = (np.roll(a, start, axis=0) for a in (own, lengths, turns))
            ends = loops[-1] + np.append(0.0, np.cumsum(lengths))
            sharp = np.abs(turns) > _LEAST_TURN
            series.append(own)
            edges.append(ends[1:])
            loops.append(ends[-1])
            corners.append(ends[:-1][sharp])
            angles.append(np.pi - turns[sharp])
        curve = Piecewise(np.concatenate(edges), np.concatenate(series))
        return cls(curve, np.array(loops), np.concatenate(corners), np.concatenate(angles))

    @classmethod
    def around(cls, box: FloatArray) -> "Wall":
        """Return the boundary of a rectangle."""
        corners = np.column_stack([box[0, [0, 1, 1, 0]], box[1, [0, 0, 1, 1]]])
        return cls.of([np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)])

    def divided(self, most_turn: float) -> FloatArray:
        """Return the starts of pieces that have no corner, and turn by `most_turn` at most."""
        edges, cuts = self.curve.edges, []
        samples = (edges[:-1, None] + np.outer(np.diff(edges), _SHARES)).ravel()
        stops = np.union1d(self.loops, self.corners)
        for low, high in pairwise(stops):
            places = samples[(samples > low) & (samples < high)]
            tangents = self.curve.derivative(places)
            turned = np.append(0.0, np.cumsum(np.abs(turn(tangents[:-1], tangents[1:]))))
            count = max(int(np.ceil(turned[-1] / most_turn)), 1)
            cuts += [low, *np.interp(turned[-1] * np.arange(1, count) / count, turned, places)]
        return np.array(cuts)

    def pieces(self, cuts: FloatArray) -> tuple[FloatArray, IntArray]:
        """Return where the pieces that start at `cuts` end, and the piece that follows each."""
        stops, following = np.append(cuts[1:], self.loops[-1]), np.arange(1, len(cuts) + 1)
        following[np.isin(stops, self.loops)] = np.searchsorted(cuts, self.loops[:-1])
        return stops, following

    def fit(self, cuts: FloatArray, terms: int) -> tuple[FloatArray, FloatArray]:
        """Return Legendre series (k, terms, 2) of pieces that meet exactly, and their errors."""
        stops, following = self.pieces(cuts)

        def points(z: FloatArray) -> FloatArray:
            places = cuts[:, None] + np.outer(stops - cuts, (1 + z) / 2)
            return self.curve(places).reshape(*places.shape, 2)

        nodes, between = legendre.lobatto(terms), legendre.gauss(terms - 1)[0]
        values = points(nodes)
        values[:, -1] = values[following, 0]
        series = legendre.from_values(nodes) @ values
        misfit = legendre.vandermonde(between, terms) @ series - points(between)
        return series, np.abs(misfit).max(axis=(1, 2))


def cross(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the cross product of plane vectors, which lie along the last axis."""
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def turn(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the angle from a to b, in (−π, π]."""
    return np.asarray(np.arctan2(cross(a, b), (a * b).sum(axis=-1)))


def _by_arc_length(arcs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the arcs' Legendre series, (k, terms, 2), at a constant speed, and their lengths."""
    terms = arcs.shape[1]
    series = legendre.from_values(legendre.lobatto(terms)) @ arcs
    nodes, to_series = legendre.gauss(terms)[0], legendre.from_gauss(terms)
    slopes = legendre.vandermonde(nodes, terms - 1) @ legder(series, axis=1)
    speed = np.linalg.norm(slopes, axis=2) @ to_series.T
    distance, lengths = legint(speed, lbnd=-1, axis=1), 2 * speed[:, 0]
    z, wanted = np.tile(nodes, (len(arcs), 1)), np.outer(lengths, (1 + nodes) / 2)
    for _ in range(_NEWTON_STEPS):
        z = (z - (evaluate(distance, z) - wanted) / evaluate(speed, z)).clip(-1, 1)
    return to_series @ legendre.vandermonde(z, terms) @ series, lengths
