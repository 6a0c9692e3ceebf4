"""The time scales of a problem: those of its terms, and those of its forcing."""

import numpy as np

from adaptgrid.numerics.sampling import scattered
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps

# The points at which rates are sampled.
_POINTS = 64

# The least step of a difference quotient of g, as a share of |u|.
_STEP_SHARE = 1e-6

# With that step, an eigenvalue below this share of the largest is round-off.
_NOISE_SHARE = 1e-9

# An eigenvalue is 0 unless the forward and the backward differences agree within this factor.
_AGREEMENT = 2.0


def transport_rate(model: Model) -> float:
    """Return the largest rate at which a term changes a wave across the domain."""
    x, rates = sample_points(model), [0.0]
    for term in model.terms:
        if isinstance(term, Drift | Diffusion):
            rates.append(float(np.abs(term(0.0, x)).max(initial=0.0)) * unit_rate(model, term))
        elif isinstance(term, Jumps):
            wave = np.full(model.dim, _wavenumber(model))
            rates.append(float(np.abs(term.kernel.symbol(wave)).max()))
    return max(rates)


def unit_rate(model: Model, term: Drift | Diffusion) -> float:
    """Return that rate for a coefficient of 1."""
    return _wavenumber(model) ** (1 if isinstance(term, Drift) else 2)


def reaction_rates(model: Model) -> FloatArray:
    """Return |∂g/∂u| at the start, at each sample point and for each component, unless it is 0."""
    if not model.forcing or not len(x := sample_points(model)):
        return np.zeros(0)
    u = model.initial(x)
    rates = np.abs(model.jacobian(0.0, x, u, model.unchecked_forcing(0.0, x, u))).max(axis=2)
    return np.asarray(rates[rates > _NOISE_SHARE * rates.max(axis=0)])


def uniform_rates(
    model: Model,
    t: float,
    x: FloatArray,
    u: FloatArray,
    error: float,
    inputs: FloatArray | None = None,
) -> FloatArray:
    """Return the real parts of the eigenvalues of the mean of ∂g/∂u over the points x.

    No term damps a uniform disturbance, so these are the rates at which one grows. Those that an
    `error` in u could account for are 0, as for g = −u² near u = 0.
    """
    if not model.forcing or not len(x):
        return np.zeros(model.components)
    step = max(error, _STEP_SHARE * float(np.abs(u).max()))
    g, spectra = model.sources(t, x, u, 1.0, inputs), []
    for signed in (step, -step):
        moved = [model.sources(t, x, u + h, 1.0, inputs) for h in signed * np.eye(u.shape[1])]
        spectra.append(np.linalg.eigvals((np.array(moved) - g).mean(axis=1) / signed))
    forward, backward = np.sort(np.real(spectra))
    rates = (forward + backward) / 2
    agree = np.abs(forward - backward) * _AGREEMENT < np.abs(rates)
    return np.where(agree & (np.abs(rates) > _NOISE_SHARE * np.abs(spectra).max()), rates, 0.0)


def logarithmic_norm(jacobian: FloatArray) -> float:
    """Return the largest rate at which matrices of shape (n, q, q) raise the maximum norm."""
    diagonal = np.einsum("nii->ni", jacobian)
    return float((np.abs(jacobian).sum(axis=2) - np.abs(diagonal) + diagonal).max())


def sample_points(model: Model, count: int = _POINTS) -> FloatArray:
    """Return points at which the equation holds, with the `features`."""
    x = np.concatenate([scattered(model.box, count), model.features])
    return x[model.contains(x)]


def _wavenumber(model: Model) -> float:
    return np.pi / float(np.ptp(model.box, axis=1).max())
