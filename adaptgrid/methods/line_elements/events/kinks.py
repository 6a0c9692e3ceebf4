"""Where within its panels the forcing jumps, if u has a kink there that no edge meets yet.

A panel's own interpolant is wrong near such a kink, so u is extrapolated from one side of it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from adaptgrid.grids.trajectory import lagrange_weights
from adaptgrid.methods.line_elements.mesh import PanelMesh
from adaptgrid.numerics import legendre
from adaptgrid.numerics.fitting import Curve, Fitter, surplus
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model

# The nodes from which u is extrapolated, over less than one spacing. More amplify its errors.
_ONE_SIDED_NODES = 5

# A panel grows by at most this share of its first spacing, over which its error about doubles.
_MOST_REACH = 0.25

# A path that is extrapolated to the ends of the step may overshoot an edge by this share of it.
_OVERSHOOT = 0.01


@dataclass(frozen=True)
class Kink:
    """u has a kink at `place` in a `panel`, after the node numbered `gap` within it."""

    place: float
    panel: int
    gap: int


def find_kinks(
    model: Model, mesh: PanelMesh, t: float, arguments: FloatArray, allowed: FloatArray
) -> list[Kink]:
    """Return the kinks that need an edge, for u to be within the errors `allowed` at the nodes.

    `arguments` holds u beside the forcing's inputs.
    """
    size = model.components

    def sources(x: FloatArray, at: FloatArray) -> FloatArray:
        return model.sources(t, x[:, None], at[:, :size], model.t_end, at[:, size:])

    def sources_along(curve: Curve, x: FloatArray) -> FloatArray:
        return sources(x, curve(x))

    shape = (len(mesh.edges) - 1, mesh.grid.terms)
    nodes, by_panel = mesh.points.reshape(shape), arguments.reshape(*shape, -1)
    least = allowed.reshape(shape).min(axis=1)
    g = sources(mesh.points[:, 0], arguments)
    fitter = Fitter(mesh.grid.terms, lambda *_: least, mesh.region.gap(0), 0)
    kinks = []
    for panel in np.flatnonzero(surplus(mesh.interpolant(g).coefficients) > least).tolist():
        x, values = nodes[panel], by_panel[panel]
        changes = np.abs(np.diff(g.reshape(*shape, -1)[panel], axis=0)).max(axis=1)
        gap = int(changes.argmax())
        below, above = np.arange(gap, -1, -1), np.arange(gap + 1, len(x))
        side = max(below, above, key=len)[:_ONE_SIDED_NODES]
        one_sided = _polynomial_through(x[side], values[side])
        (place,) = fitter.locate(
            partial(sources_along, one_sided),
            x[gap : gap + 1],
            x[gap + 1 : gap + 2],
            changes[gap : gap + 1] / 4,
        )
        if np.isnan(place):
            continue
        # The panel's edge will do if the nodes beyond the kink are close to that polynomial.
        other = min(above, below, key=len)
        if np.abs(one_sided(x[other]) - values[other])[:, :size].max() > least[panel]:
            kinks.append(Kink(float(place), panel, gap))
    return kinks


def move_edge(
    mesh: PanelMesh, u: FloatArray, kink: Kink, allowed: FloatArray
) -> tuple[PanelMesh, FloatArray]:
    """Return the mesh and u with an edge moved onto the kink, if one node at most lies between.

    That spares repeating the step. The edge stays if u is not smooth across it.
    """
    terms, count = mesh.grid.terms, len(mesh.edges) - 1
    side = {0: -1, terms - 2: 1}.get(kink.gap, 0)
    edge, neighbour = kink.panel + (side > 0), kink.panel + side
    if not side or not 0 <= neighbour < count or mesh.edges[edge] in mesh.region.box:
        return mesh, u
    x, rows = mesh.points[:, 0], np.arange(len(u)).reshape(count, terms)
    own, passed = rows[kink.panel][::side][:-1], rows[kink.panel][::side][-1:]
    beyond = _polynomial_through(x[rows[neighbour]], u[rows[neighbour]])
    reach = abs(kink.place - mesh.edges[edge]) / np.diff(x[rows[neighbour]]).min()
    if reach > _MOST_REACH or np.abs(beyond(x[passed]) - u[passed]).max() > allowed[passed].min():
        return mesh, u
    edges = mesh.edges.copy()
    edges[edge] = kink.place
    moved, values = mesh.with_edges(edges), u.copy()
    for panel, curve in ((kink.panel, _polynomial_through(x[own], u[own])), (neighbour, beyond)):
        values[rows[panel]] = curve(moved.points[rows[panel], 0])
    return moved, values


def _with_kinks(mesh: PanelMesh, u: FloatArray, places: FloatArray) -> Curve:
    """Return the interpolant that has a polynomial of its own on either side of each kink."""
    smooth, x, pieces = mesh.interpolant(u), mesh.points[:, 0], []
    for at, panel in zip(places.tolist(), mesh.panel_of(places).tolist(), strict=True):
        rows = panel * mesh.terms + np.arange(mesh.terms)
        kink = Kink(at, panel, int(np.searchsorted(x[rows[1:-1]], at)))
        sides, place = (rows[kink.gap :: -1], rows[kink.gap + 1 :]), np.array([kink.place])
        nearest = max(sides, key=len)[:_ONE_SIDED_NODES]
        value = _polynomial_through(x[nearest], u[nearest])(place)
        for side, end in zip(sides, mesh.edges[kink.panel : kink.panel + 2], strict=True):
            # A node next to the kink would amplify the error of that value.
            if len(side) > 1 and abs(x[side[0]] - place) < _MOST_REACH * np.ptp(x[side[:2]]):
                side = side[1:]
            curve = _polynomial_through(np.append(place, x[side]), np.vstack([value, u[side]]))
            pieces.append((min(kink.place, end), max(kink.place, end), curve))

    def function(y: FloatArray) -> FloatArray:
        values = smooth(y)
        for low, high, curve in pieces:
            within = (y >= low) & (y <= high)
            values[within] = curve(y[within])
        return values

    return function


def _polynomial_through(x: FloatArray, values: FloatArray) -> Curve:
    centre, width = x.mean(), np.ptp(x) / 2
    coefficients = np.linalg.solve(np.vander((x - centre) / width), values)
    return lambda y: np.asarray(np.vander((y - centre) / width, len(x)) @ coefficients)


def along_kinks(
    mesh: PanelMesh,
    times: FloatArray,
    path: FloatArray,
    kinks: list[list[Kink]],
    ends: FloatArray,
    allowed: float,
) -> tuple[FloatArray, FloatArray] | None:
    """Return the edges and the nodal values at the `times`, or None if fixed edges are better.

    At a fixed node u has a kink in time. But it is smooth in time on two panels that meet at the
    kink in x, and together cover all that it sweeps over. Their surplus may be up to `allowed`.
    `ends` are those of the step.
    """
    counts = np.array([len(own) for own in kinks])
    # A kink beside an edge goes unseen. The other times then give its place.
    seen = np.flatnonzero(counts == np.bincount(counts).argmax())
    known = np.array([[kink.place for kink in kinks[k]] for k in seen])
    reached = lagrange_weights(times[seen], np.append(times, ends)) @ known
    places = reached[: len(times)]
    slack = _OVERSHOOT * np.ptp(reached, axis=0)
    low, high = reached.min(axis=0) + slack, reached.max(axis=0) - slack
    swept = ((mesh.edges[1:-1, None] > low) & (mesh.edges[1:-1, None] < high)).any(axis=1)
    fixed = mesh.edges[~np.pad(swept, 1)]
    slots = np.searchsorted(fixed, (low + high) / 2).clip(1, len(fixed) - 1)
    edges = np.array([np.insert(fixed, slots, own) for own in places])
    if (np.diff(edges) < -slack.max(initial=0)).any():
        return None
    z, moving = legendre.gauss(mesh.terms)[0], slots + np.arange(len(slots))
    x = edges[:, :-1, None] + np.diff(edges)[:, :, None] * (1 + z) / 2
    values = [
        _with_kinks(mesh, u, own)(y.ravel()) for u, own, y in zip(path, places, x, strict=True)
    ]
    series = legendre.from_gauss(mesh.terms) @ np.reshape(values, (*x.shape, -1))
    if any(surplus(own[np.append(moving - 1, moving)]).max(initial=0) > allowed for own in series):
        return None
    nodal = legendre.vandermonde(legendre.lobatto(mesh.terms), mesh.terms) @ series
    nodal = nodal.reshape(len(times), -1, path.shape[2])
    # Over a short way the errors of locating a kink outweigh the gain.
    highest = legendre.from_gauss(len(times))[-2:]
    moving_tail, fixed_tail = (np.abs(np.tensordot(highest, own, 1)).max() for own in (nodal, path))
    return (edges, nodal) if moving_tail < fixed_tail else None
