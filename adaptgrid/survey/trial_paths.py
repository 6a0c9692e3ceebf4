"""A check of the margins that shares none of their bounds: paths of the process, by Heun's method.

The bounds freeze coefficients, and let the drift act before or after the other terms. These paths
do neither. They are few, so they only show a margin that is far too thin.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray, IntArray
from adaptgrid.problem.model import Model
from adaptgrid.problem.terms import Diffusion, Drift, Jumps
from adaptgrid.survey.flow import surface_points

# So many paths set out from the surface of the domain.
_PATHS = 128

# The distance that counts is passed by this share of them: four times what a margin allows there.
_PASSING_SHARE = 0.2

# The fewest steps.
_LEAST_STEPS = 16

# After so many attempts at a step, the paths count as far as they have come.
_MOST_ATTEMPTS = 256

# Heun's step may differ from Euler's by this share of the extent of the paths.
_STEP_SHARE = 0.01

# The expected number of jumps in a step. At most one is taken.
_JUMPS_PER_STEP = 0.3


def sampled_distances(model: Model, times: FloatArray) -> FloatArray:
    """Return how far from the domain a good share of the paths get, by axis and side.

    They run from the end time back to 0. Between the `times` the terms are about linear in t.
    """
    random, box = np.random.default_rng(0), model.box
    surface = surface_points(box)
    x = surface[np.arange(_PATHS) * len(surface) // _PATHS]
    components = random.integers(model.components, size=_PATHS)
    low, high, attempts = x.copy(), x.copy(), 0
    longest = min(model.t_end / _LEAST_STEPS, _JUMPS_PER_STEP / (model.jump_rate or 1e-300))
    # A step may overshoot the place at which a diffusion such as x / 2 ends the space.
    with suppress(InputError):
        for t, stop in pairwise(times[::-1].tolist()):
            h = longest
            while t > stop and attempts < _MOST_ATTEMPTS and longest:
                attempts, end = attempts + 1, max(t - h, stop)
                first = (t - end) * _drift(model, components, t, x)
                second = (t - end) * _drift(model, components, end, x + first)
                if (np.abs(second - first) / 2 > _STEP_SHARE * (high.max(0) - low.min(0))).any():
                    h = (t - end) / 2
                    continue
                x = x + (first + second) / 2
                x = x + _noise(model, components, (t + end) / 2, t - end, x, random)
                low, high, t, h = np.minimum(low, x), np.maximum(high, x), end, min(2 * h, longest)
    beyond = np.stack([box[:, 0] - low, high - box[:, 1]], axis=2)
    return np.asarray(np.quantile(beyond, 1 - _PASSING_SHARE, axis=0))


def _drift(model: Model, components: IntArray, t: float, x: FloatArray) -> FloatArray:
    total = np.zeros(x.shape)
    for term in model.terms:
        if isinstance(term, Drift):
            total += _acts(term.component, components) * term(t, x)
    return total


def _noise(
    model: Model,
    components: IntArray,
    t: float,
    h: float,
    x: FloatArray,
    random: np.random.Generator,
) -> FloatArray:
    """Return what the diffusion and the jumps add in the time h."""
    total = np.zeros(x.shape)
    for term in model.terms:
        if isinstance(term, Diffusion):
            values, vectors = np.linalg.eigh(term(t, x))
            normal = np.sqrt(2 * h * values.clip(0.0)) * random.normal(size=x.shape)
            total += _acts(term.component, components) * np.einsum("nij,nj->ni", vectors, normal)
        elif isinstance(term, Jumps):
            marks, rates = term.marks[0], np.abs(term.marks[1])
            e = random.choice(marks, len(x), p=rates / rates.sum())
            jumps = random.random((len(x), 1)) < h * rates.sum()
            sizes = term.size(x, t, e) if term.size else e
            total += _acts(term.component, components) * jumps * sizes
    return total


def _acts(component: int | None, components: IntArray) -> FloatArray:
    return np.ones(1) if component is None else (components == component)[:, None].astype(float)
