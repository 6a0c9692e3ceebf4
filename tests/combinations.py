"""A small problem for each term, exterior and dimension of the manual's table."""

import numpy as np

import adaptgrid as ag

T_END, WIDTH = 0.2, 0.25


def first(x):
    return x if x.ndim == 1 else x[:, 0]


def squared(x):
    return x**2 if x.ndim == 1 else (x**2).sum(axis=1)


def wave(x):
    """Periodic on the unit box, and flat at its walls."""
    return (1 - np.cos(2 * np.pi * first(x))) / 2


def jumps(dim, rate=2.0):
    return ag.kernels.gaussian(0.1, rate, dim=dim)


TERMS = {
    "Jumps of finite rate": lambda dim: {"kernel": jumps(dim)},
    "Jumps of infinite rate": lambda dim: {"kernel": 0.1 * ag.kernels.fractional(0.5, dim)},
    "`drift`": lambda dim: {"kernel": jumps(dim), "drift": 0.2 if dim == 1 else [0.2] * dim},
    "`diffusion`": lambda dim: {"kernel": jumps(dim), "diffusion": 0.01},
    "`jump_size`": lambda dim: {"kernel": jumps(dim), "jump_size": lambda t, x, e: 1.5 * e},
    "`Gradient`": lambda dim: {
        "diffusion": 0.01,
        "inputs": [ag.Gradient()],
        "forcing": lambda t, x, u, slope: 0.2 * first(slope),
    },
    "`JumpIntegral`": lambda dim: {
        "kernel": jumps(dim),
        "inputs": [ag.JumpIntegral(lambda e: np.exp(-squared(e)))],
        "forcing": lambda t, x, u, gamma: gamma,
    },
    "`Convolution`": lambda dim: {
        "inputs": [ag.Convolution(jumps(dim, 1.0))],
        "forcing": lambda t, x, u, mean: 2 * (mean - u),
    },
    "`Integral`": lambda dim: {
        "inputs": [ag.Integral()],
        "forcing": lambda t, x, u, total: total - u,
    },
}


def disc(x):
    return squared(x - 0.5) < 0.45**2


#: Each exterior, and its column of the table.
EXTERIORS = {
    "whole": (ag.WholeSpace(), "Whole space, periodic"),
    "periodic": (ag.Periodic(), "Whole space, periodic"),
    "no flux": (ag.NoFlux(), "No flux"),
    "constraint": (ag.VolumeConstraint(lambda t, x: wave(x)), "Given values"),
    "known": (ag.KnownSolution(lambda t, x: wave(x)), "Given values"),
    "no flux, region": (ag.NoFlux(region=disc), "No flux, region"),
    "constraint, region": (
        ag.VolumeConstraint(lambda t, x: wave(x), region=disc),
        "Given values, region",
    ),
}


def problem(term, exterior, dim):
    arguments = {"kernel": None} | TERMS[term](dim)
    domain = (0, 1) if dim == 1 else [(0, 1)] * dim
    return ag.Problem(
        initial=wave, domain=domain, t_end=T_END, exterior=EXTERIORS[exterior][0], **arguments
    )
