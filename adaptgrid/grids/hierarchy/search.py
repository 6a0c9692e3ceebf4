"""Refining a mesh round after round until it resolves a function."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from adaptgrid.core.types import FloatArray, IntArray, Sampler
from adaptgrid.grids.hierarchy import growth, selection
from adaptgrid.grids.hierarchy.ranking import largest_first
from adaptgrid.grids.hierarchy.tree import TOO_FINE

if TYPE_CHECKING:
    from adaptgrid.grids.hierarchy.mesh import Hierarchy

#: One round spends at most this share of the budget that is left. The rest waits for the surpluses
#: of the new nodes, which may be larger than those now in the queue.
INSTALMENT = 1 / 8
#: The least instalment as a share of the whole budget, which bounds the number of rounds.
LEAST_INSTALMENT = 1 / 64


def search(start: "Hierarchy", function: Sampler) -> tuple["Hierarchy", FloatArray]:
    """Return the mesh that resolves `function`, and the function's values at its nodes."""
    mesh, count = start, len(start.tree)
    sampled = function(np.concatenate([mesh.points, mesh.probes.points]))
    values, truth = sampled[:count], sampled[count:]
    probed = False
    while True:
        sizes = selection.magnitudes(mesh.coefficients(values), values)
        merits = sizes * mesh.scales
        slots = selection.wanted_slots(mesh.tree, merits, mesh.rules)
        finer = _serve(mesh, slots, merits[slots // (2 * mesh.tree.dim)])
        if finer.tree is mesh.tree:
            mesh = finer
            finer = _serve(mesh, *_follow_probes(mesh, values, truth, sizes, merits))
            if finer.tree is mesh.tree:
                mesh = finer
                break
            probed = True
        values = np.concatenate([values, function(finer.points[len(values) :])])
        mesh = finer
    if probed:
        # Nodes that were added for a probe and found nothing would only be coarsened away again.
        kept = mesh.needed(merits, 1.0)
        kept[:count] = True
        mesh, values = mesh.subset(kept), values[kept]
        if len(values) == count:
            mesh = start if mesh.exhausted == start.exhausted else replace(start, exhausted=True)
    return mesh, values


def _serve(mesh: "Hierarchy", slots: IntArray, merits: FloatArray) -> "Hierarchy":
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


def _follow_probes(
    mesh: "Hierarchy", values: FloatArray, truth: FloatArray, sizes: FloatArray, merits: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the slots that the probes ask for, and their merits."""
    errors = selection.magnitudes(truth - mesh.interpolant(values)(mesh.probes.points), truth)
    suspects = mesh.probes.surprising(errors)
    if not len(suspects):
        return suspects, errors[:0]
    tree = mesh.tree
    limited = (tree.children == TOO_FINE).any(axis=2) | (tree.levels >= mesh.rules.rough_level)
    expected = np.where((merits <= 1) | limited.any(axis=1), sizes, 0.0)
    return mesh.probes.follow(suspects, errors, tree, expected, selection.volumes(tree, mesh.rules))
