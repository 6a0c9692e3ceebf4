"""Where the data call for an edge: at jumps and kinks along the axes, and at narrow features."""

from functools import partial

import numpy as np

from adaptgrid.elements.smoothness import Discontinuities
from adaptgrid.methods.box_elements.mesh import ProductElementMesh
from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import EPS, FloatArray, Sampler
from adaptgrid.survey.kinks import KinkFitter
from adaptgrid.survey.probes import drift_probes

# The lines along each axis that are searched, within the mesh and beside each wall.
_LINES, _WALL_LINES = 24, 4

# The fit along them: its terms, its most panels, its probes, and the sections of each zoom.
_TERMS, _MOST_PANELS, _LINE_PROBES, _SECTIONS = 10, 200, 256, 32

# Round-off in the data, in units of that of their largest value.
_NOISE_UNITS = 1000

# The probes between the nodes, which find a feature of 1/100 of a square or 1/25 of a cube.
_PROBES = 2**14

# An element hides a feature if a probe misses by this many times its surplus.
_HIDDEN_RATIO = 30


def aligned_breaks(mesh: ProductElementMesh, function: Sampler, tol: float) -> list[FloatArray]:
    """Return for each axis the places at which several lines along it meet a jump or a kink."""
    region, breaks = mesh.region, []
    outer = np.array([edges[[0, -1]] for edges in mesh.edges])
    for axis, edges in enumerate(mesh.edges):
        lines = [scattered(region.box, _LINES)]
        for other in (k for k in range(region.dim) if k != axis and region.broken):
            for face in region.box[other] + region.gap(other) * np.array([-1.0, 1.0]):
                lines.append(scattered(region.box, _WALL_LINES))
                lines[-1][:, other] = face
        starts = np.vstack(lines)
        curve = partial(_on_lines, function, starts, axis)

        def allowed(low: FloatArray, high: FloatArray, values: FloatArray) -> FloatArray:
            return np.asarray(tol + _NOISE_UNITS * EPS * np.abs(values).max(axis=(1, 2)))

        fitter = KinkFitter(_TERMS, allowed, region.gap(axis), _MOST_PANELS, _SECTIONS)
        fit, _ = fitter.fit(curve, edges, scattered(outer[[axis]], _LINE_PROBES)[:, 0])
        found = Discontinuities.of(fit, np.full(len(fit.edges) - 1, tol), periodic=False)
        rough = (found.orders.reshape(len(fit.edges), len(starts), -1) < 2).any(axis=2)
        # A jump that is curved or oblique meets each line at another place.
        breaks.append(fit.edges[rough.sum(axis=1) > 1])
    return breaks


def hidden_features(
    mesh: ProductElementMesh, function: Sampler, values: FloatArray, tol: float
) -> list[FloatArray]:
    """Return for each axis the place of the largest feature that the nodal `values` do not show."""
    region = mesh.region
    outer = np.array([edges[[0, -1]] for edges in mesh.edges])
    probes = [scattered(region.box, _PROBES), scattered(outer, _PROBES // 4), drift_probes(region)]
    if region.features is not None:
        probes.append(region.features.clip(*outer.T))
    x = np.vstack(probes)
    elements = mesh.elements_of(x)
    weights = np.min([own[k] for own, k in zip(mesh.panel_weights, elements, strict=True)], axis=0)
    misses = np.abs(function(x) - mesh.interpolant(values)(x)).max(axis=1)
    excess = weights * (misses - _HIDDEN_RATIO * mesh.element_surpluses(values)[elements])
    return list(x[[excess.argmax()] if excess.max() > tol else []].T)


def _on_lines(function: Sampler, starts: FloatArray, axis: int, places: FloatArray) -> FloatArray:
    x = np.repeat(starts[None], len(places), axis=0)
    x[:, :, axis] = places[:, None]
    return function(x.reshape(-1, x.shape[2])).reshape(len(places), -1)
