"""Filon–Legendre quadrature: exact Fourier integrals of piecewise polynomials.

On [−1, 1], ∫ P_n(x) exp(izx) dx = 2 iⁿ j_n(z), where j_n is the spherical Bessel function
(Bakhvalov and Vasil'eva's method). The cost does not depend on the wave number.
"""

import math

import numpy as np

from adaptgrid.numerics import legendre
from adaptgrid.numerics.compiled import compiled
from adaptgrid.numerics.types import ComplexArray, FloatArray

#: Terms of the Taylor series of exp(ike), which then reaches round-off for |ke| ≤ 1.
TAYLOR_TERMS = 20

# The continued fraction for j_n / j_(n−1) starts this many orders, plus z, above the last one.
_EXTRA_ORDERS = 10


class PanelSymbol:
    """The symbol of a piecewise polynomial f, given by Legendre coefficients (panels, terms).

    A panel is "near" for a wave number k if |ke| ≤ 1 all over it. There the Taylor series of
    exp(ike) − 1 is integrated, so that nothing cancels.
    """

    def __init__(self, edges: FloatArray, coefficients: FloatArray) -> None:
        self._edges, self._coefficients = edges, np.ascontiguousarray(coefficients)
        radii = np.maximum(-edges[:-1], edges[1:])
        offsets, masses = gauss_rule(edges, coefficients, TAYLOR_TERMS)
        self._moments = np.empty((len(radii), TAYLOR_TERMS))
        for n in range(TAYLOR_TERMS):
            self._moments[:, n] = masses.sum(axis=1)
            masses = masses * offsets / ((n + 1) * radii[:, None])
        order = np.argsort(radii)
        self._radii = radii[order]
        self._means = np.append(0.0, np.cumsum((self._moments[:, 1] * radii)[order]))

    def __call__(self, k: FloatArray) -> ComplexArray:
        """Return ∫ (exp(ike) − 1) f(e) de at wave numbers (n,)."""
        return np.asarray(self.compensated(k) + 1j * k * self._means[self.count_near(k)])

    def compensated(self, k: FloatArray) -> ComplexArray:
        """Return the same, less ik ∫ e f(e) de over the near panels."""
        k = np.ascontiguousarray(k)
        return _symbol(self._edges, self._coefficients, self._moments, k, cutoff(k))

    def count_near(self, k: FloatArray) -> np.typing.NDArray[np.intp]:
        """Return how many panels are near for each wave number."""
        return np.searchsorted(self._radii, cutoff(k), side="right")


def cutoff(k: FloatArray) -> FloatArray:
    """Return 1 / |k|, kept finite at k = 0."""
    return np.asarray(1 / np.maximum(np.abs(k), 1e-100))


def gauss_rule(
    edges: FloatArray, coefficients: FloatArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """Return the Gauss nodes of each panel, and their weights times the piecewise polynomial."""
    nodes, weights = legendre.gauss_nodes(edges, count)
    basis = legendre.vandermonde(legendre.gauss(count)[0], coefficients.shape[1])
    return nodes, weights * (coefficients @ basis.T)


@compiled
def fourier_integrals(edges: FloatArray, coefficients: FloatArray, k: FloatArray) -> ComplexArray:
    """Return ∫ exp(ike) f(e) de, of shape (n, m), for coefficients (panels, m, terms)."""
    out = np.zeros((len(k), coefficients.shape[1]), np.complex128)
    bessel = np.empty(coefficients.shape[2])
    for i in range(len(k)):
        for panel in range(len(coefficients)):
            factor = _prepare_panel(edges[panel], edges[panel + 1], k[i], bessel)
            for column in range(out.shape[1]):
                out[i, column] += factor * _bessel_sum(coefficients[panel, column], bessel)
    return out


@compiled
def _symbol(
    edges: FloatArray,
    coefficients: FloatArray,
    moments: FloatArray,
    k: FloatArray,
    cutoffs: FloatArray,
) -> ComplexArray:
    out = np.zeros(len(k), np.complex128)
    bessel = np.empty(coefficients.shape[1])
    for i in range(len(k)):
        for panel in range(len(coefficients)):
            low, high = edges[panel], edges[panel + 1]
            radius = max(-low, high)
            if radius <= cutoffs[i]:
                z, even, odd = k[i] * radius, 0.0, 0.0
                for n in range(TAYLOR_TERMS - 2, 0, -2):
                    even = -z * z * (even + moments[panel, n])
                    odd = -z * z * (odd + moments[panel, n + 1])
                out[i] += complex(even, z * odd)
            else:
                factor = _prepare_panel(low, high, k[i], bessel)
                out[i] += factor * _bessel_sum(coefficients[panel], bessel) - moments[panel, 0]
    return out


@compiled
def _prepare_panel(low: float, high: float, k: float, bessel: FloatArray) -> complex:
    """Fill `bessel` with j_n(kh) for the half width h, and return 2h exp(ik · centre)."""
    z, phase = k * (high - low) / 2, k * (low + high) / 2
    # The upward recurrence is stable up to order |z|, and the continued fraction above it.
    last = int(min(abs(z), len(bessel) - 1))
    bessel[0] = math.sin(z) / z if z else 1.0
    if last:
        inverse = 1 / z
        bessel[1] = (bessel[0] - math.cos(z)) * inverse
        for n in range(1, last):
            bessel[n + 1] = (2 * n + 1) * inverse * bessel[n] - bessel[n - 1]
    if last < len(bessel) - 1:
        ratio = 0.0
        for n in range(len(bessel) + last + _EXTRA_ORDERS, last, -1):
            ratio = z / (2 * n + 1 - z * ratio)
            if n < len(bessel):
                bessel[n] = ratio
        for n in range(last + 1, len(bessel)):
            bessel[n] *= bessel[n - 1]
    return (high - low) * complex(math.cos(phase), math.sin(phase))


@compiled
def _bessel_sum(coefficients: FloatArray, bessel: FloatArray) -> complex:
    """Return Σ iⁿ c_n j_n."""
    real, imaginary = 0.0, 0.0
    for n in range(0, len(bessel), 2):
        real += (1 - (n & 2)) * coefficients[n] * bessel[n]
    for n in range(1, len(bessel), 2):
        imaginary += (1 - (n & 2)) * coefficients[n] * bessel[n]
    return complex(real, imaginary)
