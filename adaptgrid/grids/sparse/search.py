"""Refining a mesh round after round until it resolves a function."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray, Sampler
from adaptgrid.grids.sparse import growth, selection
from adaptgrid.grids.sparse.probes import Probes
from adaptgrid.grids.sparse.ranking import largest_first
from adaptgrid.grids.sparse.tree import MISSING, TOO_FINE

if TYPE_CHECKING:
    from adaptgrid.grids.sparse.mesh import SparseMesh

#: One round spends at most this share of the budget that is left. The rest waits for the surpluses
#: of the new nodes, which may be larger than those now in the queue.
INSTALMENT = 1 / 8
#: The least instalment as a share of the whole budget, which bounds the number of rounds.
LEAST_INSTALMENT = 1 / 64
#: The most sets of probes among the nodes. A set is drawn only if the one before found something.
GENERATIONS = 3


def search(
    start: "SparseMesh", function: Sampler, probes: Probes
) -> tuple["SparseMesh", FloatArray]:
    """Return the mesh that resolves `function`, and the function's values at its nodes."""
    count = len(start.tree)
    sampled = function(np.concatenate([start.points, probes.points]))
    mesh, values, probed = _settle(start, function, sampled[:count], probes, sampled[count:])
    # A surplus that vanishes by accident inside a small feature escapes probes that are spread
    # evenly through several dimensions. So look again where the nodes have gathered.
    for _ in range(GENERATIONS if start.tree.dim > 1 and len(values) > count else 0):
        nodes = np.flatnonzero(mesh.inside & (mesh.merits(values) > 1))
        if not len(nodes) or mesh.exhausted:
            break
        probes = Probes.around(mesh.tree, nodes, mesh.rules)
        mesh, values, found = _settle(mesh, function, values, probes, function(probes.points))
        if not found:
            break
        probed = True
    if probed:
        # Nodes that were added for a probe and found nothing would only be coarsened away again.
        kept = mesh.needed(mesh.merits(values), 1.0)
        kept[:count] = True
        mesh, values = mesh.subset(kept), values[kept]
        if len(values) == count:
            mesh = start if mesh.exhausted == start.exhausted else replace(start, exhausted=True)
    return mesh, values


def _settle(
    mesh: "SparseMesh", function: Sampler, values: FloatArray, probes: Probes, truth: FloatArray
) -> tuple["SparseMesh", FloatArray, bool]:
    """Refine until neither surpluses nor `probes` ask for more. Also say if a probe ever did."""
    probed = False
    while True:
        surpluses = mesh.coefficients(values)
        merits = selection.magnitudes(surpluses, values) * mesh.scales
        slots = selection.wanted_slots(mesh.tree, merits, mesh.rules)
        finer = _serve(mesh, slots, merits[slots // (2 * mesh.tree.dim)])
        if finer.tree is mesh.tree:
            finer = _serve(finer, *_follow(mesh, values, surpluses, probes, truth))
            if finer.tree is mesh.tree:
                return finer, values, probed
            probed = True
        values = np.concatenate([values, function(finer.points[len(values) :])])
        mesh = finer


def _serve(mesh: "SparseMesh", slots: IntArray, merits: FloatArray) -> "SparseMesh":
    """Return the mesh with the slots filled, or an instalment of them if the budget is scarce."""
    if not len(slots):
        return mesh
    left = growth.room(mesh.tree, mesh.rules)[0]
    allowance = int(max(INSTALMENT * left, LEAST_INSTALMENT * mesh.rules.max_points, 2))
    inner = mesh.inside[slots // (2 * mesh.tree.dim)]
    if np.count_nonzero(inner) > allowance:
        chosen = ~inner
        chosen[np.flatnonzero(inner)[largest_first(merits[inner], allowance)]] = True
        finer = mesh.grown(slots[chosen], merits[chosen])
        if finer.tree is not mesh.tree:
            return finer
    return mesh.grown(slots, merits)


def _follow(
    mesh: "SparseMesh", values: FloatArray, surpluses: FloatArray, probes: Probes, truth: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the slots that the probes ask for, and their merits."""
    tree, rules = mesh.tree, mesh.rules
    fitted = mesh.interpolant(values) if tree.dim == 1 else mesh.expansion(surpluses)
    errors = selection.magnitudes(truth - fitted(probes.points), truth)
    suspects = probes.surprising(errors)
    if not len(suspects):
        return suspects, errors[:0]
    sizes = selection.magnitudes(surpluses, values)
    stopped = sizes * mesh.scales <= 1
    rest = np.flatnonzero(~stopped)
    children, rough = tree.children[rest], tree.levels[rest, :, None] >= rules.rough_level
    stopped[rest] = ((children == TOO_FINE) | (rough & (children == MISSING))).any(axis=(1, 2))
    expected = np.where(stopped, sizes, 0.0)
    return probes.follow(suspects, errors, tree, expected, selection.volumes(tree, rules))
