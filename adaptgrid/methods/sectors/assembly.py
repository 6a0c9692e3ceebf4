"""Galerkin's matrices on sectors, with the flux G * ∇u collocated at Gauss points.

The flux of the true solution is smooth within each element, so the outer integral needs no special
rule. Each matrix has a row for each unknown and a column for each node, and is not yet divided by
the masses.
"""

import math

import numpy as np
from scipy import sparse

from adaptgrid.integrals.operator import Operator
from adaptgrid.methods.sectors.data_rule import lagrange
from adaptgrid.methods.sectors.geometry import Sectors, weighted_gradients
from adaptgrid.methods.sectors.layout import Element
from adaptgrid.methods.sectors.mesh import GaussRule, SectorMesh
from adaptgrid.methods.sectors.moments import element_moments
from adaptgrid.methods.sectors.potential import Potential
from adaptgrid.methods.sectors.wall import cross
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.threads import in_blocks
from adaptgrid.numerics.types import FloatArray

# The hole around a target, as a share of its distance from the sides of its element. Within it, ∇u
# counts as linear.
_HOLE_SHARE = 0.02

# The Gauss nodes on a side of the hole, which is enough for a rhombus of 10°.
_SIDE_NODES = 24

# Where the kernel has an edge, a panel spans at most this share of its radius.
_EDGE_SHARE = 0.5

# A curved base adds about this much to the degree of what is integrated along it.
_CURVE_DEGREE = 3

# The artificial viscosity acts in so many layers at the wall, too thin to change u elsewhere.
_VISCOUS_LAYERS = 3

# ν = VISCOSITY * speed * depth of the first layer. Upwinding, which is monotone, has 1/2.
_VISCOSITY = 0.6

# The targets that are worth handing to a thread.
_GRAIN = 512


class LumpedMassOperator(Operator):
    """A matrix over the masses. It has rows only for the unknowns, which are the first nodes."""

    def __init__(self, entries: FloatArray | sparse.csr_array, masses: FloatArray) -> None:
        self._entries = sparse.diags_array(1 / masses) @ entries

    def __call__(self, values: FloatArray) -> FloatArray:
        rates = np.zeros(values.shape)
        rates[: self._entries.shape[0]] = self._entries @ values
        return rates

    @cached_property
    def norm(self) -> float:
        return float(abs(self._entries).sum(axis=1).max())

    @property
    def has_matrix(self) -> bool:
        return True

    @property
    def matrix(self) -> FloatArray:
        """The block of the unknowns."""
        block = self._entries[:, : self._entries.shape[0]]
        return np.asarray(block.toarray() if sparse.issparse(block) else block)


def jump_matrix(mesh: SectorMesh, potential: Potential, error: float) -> FloatArray:
    """Return −∫ ∇v · (G * ∇u), with the relative `error` in the inner integrals."""
    rule, layout = mesh.rule, mesh.layout
    sides = _HOLE_SHARE * rule.clearance[:, None] / np.linalg.norm(rule.tangents, axis=2)
    holes = np.hstack([rule.reference, sides])
    within = _hole_integrals(potential, sides[:, :, None] * rule.tangents)
    transposed = diffusion_matrix(mesh, within[:, None, None] * np.eye(2)).T.toarray(order="C")
    tests = sparse.hstack([_tests(mesh, part) for part in rule.gradient], "csr")
    edges = potential.breaks[potential.breaks < potential.farthest]
    rough = float(edges.max(initial=0.0))
    lengths = potential.reach, rough, _EDGE_SHARE * rough
    for k, element in enumerate(layout.elements):
        own, rows = np.zeros_like(holes), slice(*rule.firsts[k : k + 2])
        own[rows] = holes[rows]
        fluxes = _fluxes(layout.sectors, element, rule, own, potential.table, lengths, error)
        nodes, first = np.unique(element.nodes, return_index=True)
        columns = fluxes[:, first]
        if not element.low:  # The functions of the first column add up to that of the apex.
            columns[:, first == 0] = fluxes[:, :: element.nodes.shape[1]].sum(axis=1, keepdims=True)
        transposed[nodes] -= (tests @ columns).T
    return np.asarray(transposed.T)


def diffusion_matrix(mesh: SectorMesh, coefficients: FloatArray) -> sparse.csr_array:
    """Return −∫ ∇v · D ∇u, for D of shape (n, 2, 2) at the Gauss points."""
    gradient = mesh.rule.gradient
    fluxes = (_along(mesh.rule, coefficients[:, axis]) for axis in range(2))
    first, second = (_tests(mesh, part) @ flux for part, flux in zip(gradient, fluxes, strict=True))
    return -(first + second)


def drift_matrix(mesh: SectorMesh, velocities: FloatArray) -> sparse.csr_array:
    """Return ∫ v b · ∇u, for b of shape (n, 2) at the Gauss points."""
    return _tests(mesh, mesh.rule.values) @ _along(mesh.rule, velocities)


def wall_viscosity(mesh: SectorMesh, speeds: FloatArray) -> sparse.csr_array:
    """Return an artificial diffusion in the thinnest layers, for `speeds` at the Gauss points.

    Where a drift carries paths away from the wall, u jumps there. Without it, Galerkin's solution
    would oscillate all along the flow.
    """
    rule, ends = mesh.rule, mesh.layout.layers.depths
    depths = np.repeat([element.depth for element in mesh.layout.elements], np.diff(rule.firsts))
    last = min(_VISCOUS_LAYERS, len(ends) - 2)
    thin = depths < (ends[last] + ends[last + 1]) / 2
    sizes = _VISCOSITY * ends[1] * thin * speeds * np.linalg.norm(rule.tangents[:, 1], axis=1)
    return diffusion_matrix(mesh, sizes[:, None, None] * np.eye(2))


def _along(rule: GaussRule, vectors: FloatArray) -> sparse.csr_array:
    """Return the derivative along `vectors`, from the nodes to the Gauss points."""
    first, second = (
        sparse.diags_array(v) @ part for v, part in zip(vectors.T, rule.gradient, strict=True)
    )
    return sparse.csr_array(first + second)


def _tests(mesh: SectorMesh, functions: sparse.csr_array) -> sparse.csr_array:
    """Return the map from values at the Gauss points to their integrals against `functions`."""
    weighted = sparse.diags_array(mesh.rule.weights) @ functions[:, : mesh.layout.unknowns]
    return sparse.csr_array(weighted.T)


def _hole_integrals(potential: Potential, half_sides: FloatArray) -> FloatArray:
    """Return ∫ G over parallelograms about 0, in polar coordinates."""
    z, weights = legendre.gauss(_SIDE_NODES)
    edge = half_sides[:, :, None] + z[:, None] * half_sides[:, ::-1, None]
    means = potential.mean_within(np.linalg.norm(edge, axis=3))
    return np.asarray(np.abs(cross(*half_sides.swapaxes(0, 1))) * (means @ weights).sum(axis=1))


def _fluxes(
    sectors: Sectors,
    element: Element,
    rule: GaussRule,
    holes: FloatArray,
    table: FloatArray,
    lengths: tuple[float, float, float],
    error: float,
) -> FloatArray:
    """Return G * ∇φ at the Gauss points, axis after axis, with a column for each function φ."""
    ray, (m, n) = sectors.rays[element.sector], element.nodes.shape
    curved = bool(ray[2:].any())
    ray = np.ascontiguousarray(ray if curved else ray[:2])
    terms, span = m + len(ray) - 2, (float(element.low), float(element.high))
    targets, digits = (
        rule.points - sectors.apexes[element.sector],
        (-math.log(error), m + curved * _CURVE_DEGREE),
    )
    moments = np.zeros((len(targets), terms, n))
    in_blocks(
        lambda a, b: element_moments(
            targets[a:b], holes[a:b], ray, span, table, lengths, digits, moments[a:b]
        ),
        len(targets),
        _GRAIN,
    )
    # J ∇φ is a polynomial, whose Legendre coefficients multiply the moments.
    half = (element.high - element.low) / 2
    (rays,), (slopes,) = sectors.ray(np.array([element.sector]), legendre.gauss(terms)[0])
    _, of_along, of_share = weighted_gradients(rays, slopes, np.ones(1))
    (a, da), (b, db) = lagrange(m, terms), lagrange(n, n)
    db = db * (element.low / half + 1 + legendre.gauss(n)[0][:, None])
    first, second = legendre.from_gauss(terms), legendre.from_gauss(n)
    series = [
        np.kron(first @ (of_along[:, [axis]] * da), second @ b)
        + np.kron(first @ (of_share[:, [axis]] * a), second @ db)
        for axis in range(2)
    ]
    return np.vstack([moments.reshape(len(targets), -1) @ part for part in series])
