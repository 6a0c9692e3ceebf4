"""The algorithm of Zhang, Zhao, Webster and Gunzburger: a BSDE scheme on an adaptive sparse grid.

The equation is  u_t = ∫ (u(x + e) − u(x)) γ(e) de + g(t, x, u),  with γ = λρ for a density ρ.
Let X be the compound Poisson process with jumps of law ρ at the rate λ. Then Y_s = u(T − s, X_s)
solves a backward SDE with driver g, whose martingale part drops out of a conditional expectation.
With E_h v(x) = E[v(X_h) | X_0 = x], and in the equation's own time t = T − s,

    u(t + h) = E_h u(t) + ∫_0^h E_(h−r) g(t + r, ·, u(t + r)) dr.

This file discretises that identity in three parts:

    1. E_h, by a Poisson mixture of quadratures of the interpolant;
    2. the integral over r, by the θ-rule;
    3. x, by a hierarchical basis that is refined and coarsened by surplus.

From each time to the next, `stepping.time_loop` and its `SurplusAdaptation` call them so:

    u⁺ = theta_step(u)
    while refine(nodes, u⁺) adds a node:
        interpolate u at the new nodes, and take the step again
    nodes = coarsen(nodes, u⁺)

Values are arrays of shape (n, q): a row for each node x_i, and a column for each component. With
drift or diffusion only E_h changes; see `expectation`.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from adaptgrid.integrals.jumps.generator import JumpOperator, poisson_weights
from adaptgrid.numerics.types import BoolArray, FloatArray, IntArray, Sampler
from adaptgrid.sparse_grid.grid.nodes import SparseNodes, magnitudes
from adaptgrid.stepping.scheme import Equation

Nodes = TypeVar("Nodes", bound=SparseNodes)

#: A node gets children at η > 1 and keeps them down to this η, so that they do not come and go.
HYSTERESIS = 0.25


# 1. The conditional expectation


@dataclass(frozen=True, eq=False)
class Quadrature:
    """E[v(X) | x_i] ≈ Σ_q w_iq v(y_iq), where y_iq are places that X reaches from the node x_i.

    For one jump y_iq = x_i + β(x_i, a_q), with a rule (a_q, w_q) for ρ. For a diffusion they are
    the ends of a weak step. They are not nodes, so v is the interpolant of the nodal values.

    Attributes:
        points: Shape (k, d): all the y_iq.
        weights: Shape (nodes, k): the w_iq.
    """

    points: FloatArray
    weights: sparse.csc_array

    @classmethod
    def of(cls, nodes: int, i: IntArray, y: FloatArray, w: FloatArray) -> "Quadrature":
        """Return the rule in which the point y[k] has the weight w[k] for the node i[k]."""
        return cls(y, sparse.csc_array((w, i, np.arange(len(y) + 1)), shape=(nodes, len(y))))

    def __call__(self, v: Sampler) -> FloatArray:
        return np.asarray(self.weights @ v(self.points))


def poisson_mixture(
    one_jump: Sampler, mean: float, v: FloatArray, tail: float, jumps: int | None = None
) -> FloatArray:
    """Return E_h v = Σ_m exp(−λh) (λh)^m / m! · P^m v, the mixture over the number m of jumps.

    The paper integrates over m jumps at once, in m·d dimensions. Here P^m v = P (P^(m−1) v) is
    interpolated between the jumps, so each further term costs one quadrature in d dimensions.

    Args:
        one_jump: P, with P v(x_i) = ∫ v(x_i + e) ρ(e) de.
        mean: λh.
        tail: The probability of the terms that are left out as negligible.
        jumps: M, to end the sum at m = M. As in the paper, the lost mass is not put back.
    """
    probabilities = poisson_weights(mean, jumps, tail)
    total: FloatArray = probabilities[0] * v
    for probability in probabilities[1:]:
        v = one_jump(v)
        total += probability * v
    return total


class CompoundPoisson(JumpOperator):
    """The jumps of the paper's process, whose law is the same at every x and t.

    The interpolant is v = Σ_j c_j φ_j, so the quadrature is

        P v(x_i) = Σ_j c_j Σ_q w_q φ_j(x_i + a_q).

    The inner sums do not depend on v, and `transition` forms them once for each set of nodes:
    as a matrix, or axis by axis, or by a fast summation. Unless the user gives a rule, they are
    the exact integrals ∫ φ_j(x_i + e) ρ(e) de.
    """

    def poisson_series(
        self, duration: float, values: FloatArray, jumps: int | None = None
    ) -> FloatArray:
        return poisson_mixture(self.transition, self.rate * duration, values, self.tail, jumps)


# 2. The θ-step


def theta_step(
    equation: Equation,
    t: float,
    u: FloatArray,
    end: float,
    theta: float,
    jumps: int | None = None,
    forcing_jumps: int | None = None,
    guess: FloatArray | None = None,
) -> FloatArray:
    """Return u⁺ at the time `end` = t + h, which solves the paper's fully discrete scheme

        u⁺ = E_(h, M_y) u + (1 − θ) h E_(h, M_f) g(t, ·, u) + θ h g(t + h, ·, u⁺).

    E_h is an average, so no λh makes the step unstable. Unless g has inputs such as ∇u, the
    implicit term is one equation of size q at each node, and no system couples the nodes.

    Args:
        jumps: M_y, or None for the whole sum.
        forcing_jumps: M_f, likewise.
        guess: Where Newton's method starts, if not at u.
    """
    h = end - t
    explicit = np.zeros(u.shape)
    if theta < 1:
        explicit = (1 - theta) * h * equation.forcing(t, u, end)
    if jumps == forcing_jumps or not explicit.any():
        known = equation.expect(u + explicit, h, jumps)
    else:
        known = equation.expect(u, h, jumps) + equation.expect(explicit, h, forcing_jumps)
    return equation.implicit(end, theta * h, known, u if guess is None else guess)


# 3. Refinement and coarsening


def indicators(nodes: SparseNodes, v: FloatArray, gain: FloatArray | None = None) -> FloatArray:
    """Return η_i = gain_i · ω_i |c_i| / ε at each node, for the grid's threshold ε.

    The hierarchical surplus c_i is v(x_i) less the interpolant of the ancestors of x_i there. It
    falls like Δx^(p + 1) where v is smooth, for a basis of degree p, and not at all at a jump.
    The weight ω_i is 1 in the domain and falls outside it with the probability that a path gets
    there. For the L¹ norm it is also multiplied by the volume of the support of φ_i.
    """
    surpluses = nodes.coefficients(v)
    eta = magnitudes(surpluses, v) * nodes.scales
    return eta if gain is None else eta * gain


def refine(nodes: Nodes, v: FloatArray, gain: FloatArray | None = None) -> Nodes:
    """Return the grid with the 2d children of every node with η > 1, and their ancestors.

    If the budget of points does not cover them all, it goes to the largest η first.
    """
    eta = indicators(nodes, v, gain)
    return nodes.grown(*missing_children(nodes, eta))


def missing_children(nodes: SparseNodes, eta: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the empty slots of the nodes with η > 1, and the η of the parent of each."""
    slots = nodes.open_slots(np.flatnonzero(eta > 1), eta)
    return slots, eta[nodes.tree.owners(slots)]


def coarsen(nodes: Nodes, v: FloatArray, gain: FloatArray | None = None) -> Nodes:
    """Return the grid less the nodes where η, and that of each parent, is at most `HYSTERESIS`.

    No other surplus changes. A grid that has used up its budget also trades leaves of small η for
    children of nodes whose η is far larger.
    """
    eta = indicators(nodes, v, gain)
    kept = needed(nodes, eta, HYSTERESIS)
    coarser, eta = nodes.subset(kept), eta[kept]
    if not nodes.exhausted:
        return coarser
    wanted = missing_children(coarser, eta)
    return coarser.subset(~coarser.displaced_leaves(eta, *wanted, HYSTERESIS))


def needed(
    nodes: SparseNodes, eta: FloatArray, threshold: float, among: BoolArray | bool = True
) -> BoolArray:
    """Return which nodes are permanent, have η > `threshold` or a parent that has.

    Of those, the ones `among` a set count. Their ancestors are added, as the surpluses need them.
    """
    significant = nodes.tree.max_with_parents(eta) > threshold
    return nodes.tree.with_ancestors((nodes.permanent | significant) & among)
