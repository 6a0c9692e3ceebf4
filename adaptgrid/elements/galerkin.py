"""Derivatives on panels: the nodal discontinuous Galerkin method with Lobatto quadrature.

Drift is upwinded, and diffusion is the symmetric interior penalty form with weighted averages.
The mass matrix is diagonal, so coefficients multiply node by node, and may vanish or jump.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from adaptgrid.integrals.operator import MAX_DENSE, Operator
from adaptgrid.numerics import legendre
from adaptgrid.numerics.caching import cached_property
from adaptgrid.numerics.types import FloatArray, IntArray

#: The penalty on a jump, as a multiple of the least one for which diffusion damps every mode.
PENALTY = 2.0

# The outward normal of the panel below a joint, and of the one above it.
_SIDES = np.array([[1.0], [-1.0]])


@cache
def reference_panel(terms: int) -> tuple[FloatArray, FloatArray]:
    """Return the Lobatto weights on [−1, 1], and the matrix that differentiates at the nodes."""
    z = legendre.lobatto(terms)
    top = legendre.vandermonde(z, terms)[:, -1]
    slopes = top[:, None] / top / (z[:, None] - z + np.eye(terms))
    slopes -= np.diag(slopes.sum(axis=1))
    return 2 / (terms * (terms - 1) * top**2), slopes


@dataclass(frozen=True, eq=False)
class Line:
    """Panels of `terms` Lobatto nodes, and the joints between them.

    Attributes:
        periodic: Whether the last panel joins the first.
    """

    edges: FloatArray
    terms: int
    periodic: bool = False

    @cached_property
    def scales(self) -> FloatArray:
        """Shape (panels,): the derivative of the reference coordinate."""
        return 2 / np.diff(self.edges)

    @cached_property
    def weights(self) -> FloatArray:
        """Shape (n,): the quadrature weights, which are the mass matrix."""
        return (reference_panel(self.terms)[0] / self.scales[:, None]).ravel()

    @cached_property
    def joints(self) -> IntArray:
        """Shape (2, joints): the node below each joint, and the node above it."""
        above = self.terms * np.arange(1, len(self.scales) + self.periodic)
        return np.array([above - 1, above % (self.terms * len(self.scales))])

    def slopes(self, values: FloatArray) -> FloatArray:
        """Return the derivative within each panel, for values of shape (n, m)."""
        by_panel = values.reshape(len(self.scales), self.terms, -1)
        # Taking out a constant keeps the digits of the slope on a narrow panel.
        slopes = reference_panel(self.terms)[1] @ (by_panel - by_panel[:, :1])
        return np.reshape(slopes * self.scales[:, None, None], values.shape)

    def panel_means(self, values: FloatArray) -> FloatArray:
        """Return at each node the mean of `values` (n,) over its panel."""
        means = values.reshape(-1, self.terms) @ reference_panel(self.terms)[0] / 2
        return np.repeat(means, self.terms)

    @cached_property
    def panel_nodes(self) -> IntArray:
        """Shape (n, terms): the nodes of each node's panel."""
        count = len(self.weights)
        return np.repeat(np.arange(count).reshape(-1, self.terms), self.terms, axis=0)

    @cached_property
    def slope_rows(self) -> FloatArray:
        """Shape (n, terms): the entries of `slopes`, in the columns `panel_nodes`."""
        blocks = self.scales[:, None, None] * reference_panel(self.terms)[1]
        return blocks.reshape(-1, self.terms)


@dataclass(frozen=True, eq=False)
class LocalOperator(Operator):
    """b u′ + D u″.

    Attributes:
        drift: b at the nodes.
        lifts: Shape (2, joints): the multiple of each joint's jump that is added at its two nodes.
        diffusion: D at the nodes, or None.
    """

    line: Line
    drift: FloatArray
    lifts: FloatArray
    diffusion: FloatArray | None = None

    @classmethod
    def of(cls, line: Line, drift: FloatArray, diffusion: FloatArray | None) -> "LocalOperator":
        """Return the upwind operator. A path that meets an end of the line is reflected."""
        below, above = drift[line.joints]
        lifts = np.array([np.maximum(below, 0.0), np.minimum(above, 0.0)])
        if diffusion is not None and not diffusion.any():
            diffusion = None
        if diffusion is not None:
            # A wall's value holds even if the diffusion vanishes at the wall itself.
            means = line.panel_means(diffusion)[line.joints]
            lacking = np.maximum(means - diffusion[line.joints], 0.0) * (means[::-1] == 0)
            lifts += _SIDES * lacking / line.weights[line.joints]
        return cls(line, _stopped(line, drift, drift), lifts / line.weights[line.joints], diffusion)

    @classmethod
    def gradient(cls, line: Line, wind: FloatArray) -> "LocalOperator":
        """Return u′, taken from above at joints where `wind` is 1, and from below where −1."""
        shares = (1 + _SIDES * wind[line.joints]) / 2
        return cls(
            line, _stopped(line, np.ones(len(wind)), wind), shares / line.weights[line.joints]
        )

    def __call__(self, values: FloatArray) -> FloatArray:
        # By fluxes and not by the matrix, whose round-off would act as a source in narrow panels.
        line, (below, above) = self.line, self.line.joints
        slopes, jumps = line.slopes(values), values[above] - values[below]
        total = self.drift[:, None] * slopes
        total[below] += self.lifts[0, :, None] * jumps
        total[above] += self.lifts[1, :, None] * jumps
        if self.diffusion is None:
            return total
        shares, penalty = (part[..., None] for part in self._averaging)
        flux = shares[0] * slopes[below] + shares[1] * slopes[above] + penalty * jumps
        weighted = line.weights[:, None] * slopes
        weighted[below] += shares[0] * jumps
        weighted[above] += shares[1] * jumps
        by_panel = weighted.reshape(len(line.scales), line.terms, -1) * line.scales[:, None, None]
        net = np.reshape(reference_panel(line.terms)[1].T @ by_panel, values.shape)
        net[below] -= flux
        net[above] += flux
        return total - (self.diffusion / line.weights)[:, None] * net

    @cached_property
    def _averaging(self) -> tuple[FloatArray, FloatArray]:
        """The share of either side in the flux at each joint, and the penalty on the jump.

        The side that responds faster gives way. So a panel without diffusion, such as one with
        given values, is a Dirichlet condition for its neighbour.
        """
        assert self.diffusion is not None
        weights = self.line.weights[self.line.joints]
        conductances = self.line.panel_means(self.diffusion)[self.line.joints] / weights
        shares = conductances / np.maximum(conductances.sum(axis=0), 1e-300)
        return shares, PENALTY * (shares**2 / weights).sum(axis=0)

    @cached_property
    def _entries(self) -> tuple[FloatArray, IntArray, IntArray]:
        """Values, rows and columns. Those of the same place add up."""
        line, joints = self.line, self.line.joints
        signs, within = -_SIDES, self.drift[:, None] * line.slope_rows
        across, parts = self.lifts, []
        if self.diffusion is not None:
            (shares, penalty), rates = self._averaging, self.diffusion / line.weights
            weights, slopes = reference_panel(line.terms)
            stiffness = line.scales[:, None, None] * (slopes.T * weights @ slopes)
            within = within - rates[:, None] * stiffness.reshape(within.shape)
            across = across - rates[joints] * signs * penalty
            # The jump times the mean slope, and its transpose: (jump's side, slope's side, ...).
            products = signs[:, None, None] * shares[:, :, None] * line.slope_rows[joints]
            ends, nodes = joints[:, None, :, None], line.panel_nodes[joints][None]
            parts += [
                (-rates[ends] * products, ends, nodes),
                (-rates[nodes] * products, nodes, ends),
            ]
        parts.append((within, np.arange(len(within))[:, None], line.panel_nodes))
        parts.append((across[:, None] * signs, joints[:, None], joints[None]))
        values, rows, columns = (
            np.concatenate([np.broadcast_to(part[k], part[0].shape).ravel() for part in parts])
            for k in range(3)
        )
        return values, rows, columns

    @cached_property
    def norm(self) -> float:
        values, rows, _ = self._entries
        return float(np.bincount(rows, np.abs(values)).max())

    @cached_property
    def local_part(self) -> sparse.csr_array:
        values, rows, columns = self._entries
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.drift),) * 2)

    @property
    def remainder_norm(self) -> float:
        return 0.0

    @property
    def has_matrix(self) -> bool:
        return len(self.drift) <= MAX_DENSE

    @property
    def matrix(self) -> FloatArray:
        (values, rows, columns), count = self._entries, len(self.drift)
        entries = np.bincount(rows * count + columns, values, count**2)
        return np.asarray(entries, dtype=float).reshape(count, count)


def _stopped(line: Line, factors: FloatArray, wind: FloatArray) -> FloatArray:
    """Return `factors`, but 0 at an end of the line through which `wind` looks outwards."""
    if line.periodic:
        return factors
    stopped = factors.copy()
    stopped[0] *= wind[0] >= 0
    stopped[-1] *= wind[-1] <= 0
    return stopped
