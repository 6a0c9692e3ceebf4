"""Where within its panels the forcing jumps, if u has a kink there that no edge meets yet.

A panel's own interpolant is wrong near such a kink, so u is extrapolated from one side of it.
"""

from functools import partial
from typing import cast

import numpy as np

from adaptgrid.core.types import FloatArray
from adaptgrid.grids.fitting import Curve, Fitter, surplus
from adaptgrid.grids.panels.mesh import PanelMesh
from adaptgrid.operators.system import System

# The nodes from which u is extrapolated, over less than one spacing. More amplify its errors.
_ONE_SIDED_NODES = 5


def switch_places(system: System, t: float, u: FloatArray, allowed: FloatArray) -> FloatArray:
    """Return the places that need an edge, for u to be within the errors `allowed` at the nodes."""
    mesh, model = cast(PanelMesh, system.mesh), system.model
    inputs, size = system.inputs(t, u), model.components
    arguments = u if inputs is None else np.hstack([u, inputs])

    def sources(x: FloatArray, at: FloatArray) -> FloatArray:
        return model.sources(t, x[:, None], at[:, :size], model.t_end, at[:, size:])

    def sources_along(curve: Curve, x: FloatArray) -> FloatArray:
        return sources(x, curve(x))

    shape = (len(mesh.edges) - 1, mesh.grid.terms)
    nodes, by_panel = mesh.points.reshape(shape), arguments.reshape(*shape, -1)
    least = allowed.reshape(shape).min(axis=1)
    g = sources(mesh.points[:, 0], arguments)
    fitter = Fitter(mesh.grid.terms, lambda *_: least, mesh.region.gap(0), 0)
    places = []
    for panel in np.flatnonzero(surplus(mesh.interpolant(g).coefficients) > least):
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
            places.append(place)
    return np.array(places)


def _polynomial_through(x: FloatArray, values: FloatArray) -> Curve:
    centre, width = x.mean(), np.ptp(x)
    coefficients = np.linalg.solve(np.vander((x - centre) / width), values)
    return lambda y: np.asarray(np.vander((y - centre) / width, len(x)) @ coefficients)
