"""Greedy refinement by surplus, round after round, until a mesh resolves a function."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from adaptgrid.numerics.types import FloatArray, IntArray, Sampler
from adaptgrid.sparse_grid.grid import growth, selection
from adaptgrid.sparse_grid.grid.nodes import SparseNodes
from adaptgrid.sparse_grid.grid.probes import NEARBY, Probes
from adaptgrid.sparse_grid.grid.ranking import largest_first
from adaptgrid.sparse_grid.grid.tree import MISSING, TOO_FINE

Nodes = TypeVar("Nodes", bound=SparseNodes)

#: One round spends at most this share of the budget that is left. The rest waits for the surpluses
#: of the new nodes, which may be larger than those now in the queue.
BATCH_SHARE = 1 / 8
#: The least batch as a share of the whole budget, which bounds the number of rounds.
LEAST_BATCH_SHARE = 1 / 64
#: The most sets of probes among the nodes. A set is drawn only if the one before found something.
LOCAL_PROBE_SETS = 3


def search(
    start: Nodes, function: Sampler, probes: Probes, nearby: int = NEARBY
) -> tuple[Nodes, FloatArray]:
    """Return the mesh that resolves `function`, and the function's values at its nodes.

    The function is called at the `probes`, at up to `LOCAL_PROBE_SETS` sets of so many `nearby`
    ones, and at no more nodes than the budget of points.
    """
    count = len(start.tree)
    sampled = function(np.concatenate([start.points, probes.points]))
    mesh, values, probed = _refine_until_resolved(
        start, function, sampled[:count], probes, sampled[count:]
    )
    # A surplus that vanishes by accident inside a small feature escapes probes that are spread
    # evenly through several dimensions. So look again where the nodes have gathered.
    for _ in range(LOCAL_PROBE_SETS if start.tree.dim > 1 and len(values) > count else 0):
        nodes = np.flatnonzero(mesh.inside & (mesh.indicators(values) > 1))
        if not (len(nodes) and nearby) or mesh.exhausted:
            break
        probes = Probes.around(mesh.tree, nodes, mesh.rules, nearby)
        mesh, values, found = _refine_until_resolved(
            mesh, function, values, probes, function(probes.points)
        )
        if not found:
            break
        probed = True
    if probed:
        # Nodes that were added for a probe and found nothing would only be coarsened away again.
        kept = mesh.needed(mesh.indicators(values), 1.0)
        kept[:count] = True
        mesh, values = mesh.subset(kept), values[kept]
        if len(values) == count:
            mesh = start if mesh.exhausted == start.exhausted else replace(start, exhausted=True)
    return mesh, values


def _refine_until_resolved(
    mesh: Nodes, function: Sampler, values: FloatArray, probes: Probes, truth: FloatArray
) -> tuple[Nodes, FloatArray, bool]:
    """Refine until neither surpluses nor `probes` ask for more. Also say if a probe ever did."""
    probed = False
    while True:
        surpluses = mesh.coefficients(values)
        indicators = selection.magnitudes(surpluses, values) * mesh.scales
        slots = selection.wanted_slots(mesh.tree, indicators, mesh.rules)
        finer = _add_batch(mesh, slots, indicators[slots // (2 * mesh.tree.dim)])
        if finer.tree is mesh.tree:
            finer = _add_batch(finer, *_slots_for_probes(mesh, values, surpluses, probes, truth))
            if finer.tree is mesh.tree:
                return finer, values, probed
            probed = True
        values = np.concatenate([values, function(finer.points[len(values) :])])
        mesh = finer


def _add_batch(mesh: Nodes, slots: IntArray, indicators: FloatArray) -> Nodes:
    """Return the mesh with the slots filled, or a batch of them if the budget is scarce."""
    if not len(slots):
        return mesh
    left = growth.remaining_budget(mesh.tree, mesh.rules)[0]
    allowance = int(max(BATCH_SHARE * left, LEAST_BATCH_SHARE * mesh.rules.max_points, 2))
    inner = mesh.inside[slots // (2 * mesh.tree.dim)]
    if np.count_nonzero(inner) > allowance:
        chosen = ~inner
        chosen[np.flatnonzero(inner)[largest_first(indicators[inner], allowance)]] = True
        finer = mesh.grown(slots[chosen], indicators[chosen])
        if finer.tree is not mesh.tree:
            return finer
    return mesh.grown(slots, indicators)


def _slots_for_probes(
    mesh: SparseNodes, values: FloatArray, surpluses: FloatArray, probes: Probes, truth: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the slots that the probes ask for, and their indicators."""
    tree, rules = mesh.tree, mesh.rules
    fitted = mesh.interpolant(values) if tree.dim == 1 else mesh.expansion(surpluses)
    errors = selection.magnitudes(truth - fitted(probes.points), truth)
    flagged = probes.above_tolerance(errors)
    if not len(flagged):
        return flagged, errors[:0]
    sizes = selection.magnitudes(surpluses, values)
    stopped = sizes * mesh.scales <= 1
    rest = np.flatnonzero(~stopped)
    children, rough = tree.children[rest], tree.levels[rest, :, None] >= rules.rough_level
    stopped[rest] = ((children == TOO_FINE) | (rough & (children == MISSING))).any(axis=(1, 2))
    expected = np.where(stopped, sizes, 0.0)
    return probes.slots_over(flagged, errors, tree, expected, selection.volumes(tree, rules))
