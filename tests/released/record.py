"""What each release promised: its interface, and the files that it wrote.

A folder beside this file holds each release. 0.1.0 is commit e481f9a, and its checkpoints have
format 1; those of b2262e2 have format 2. `python -m released.record NAME`, with `tests` on
PYTHONPATH, writes a folder with the code that is checked out. Every later version must read these
files, so neither they nor the problems below ever change.
"""

import argparse
import dataclasses
import inspect
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.cli.parser import make_parser

LINE = ag.Problem(
    ag.kernels.uniform(-0.1, 0.2, 3.0),
    lambda x: 1.0 * (x < 0.3),
    (0, 1),
    0.5,
    lambda t, x, u: u * (1 - u) * (1 + t),
)
SYSTEM = replace(
    LINE,
    kernel=ag.kernels.laplace(0.05, 2.0),
    initial=lambda x: np.stack([np.cos(x), 1.0 * (x < 0.3)], axis=1),
    forcing=lambda t, x, u: np.stack([-u[:, 0] * u[:, 1], u[:, 0] - u[:, 1]], axis=1),
)
PLANE = ag.Problem(
    ag.kernels.gaussian(0.1, 2.0, dim=2),
    lambda x: np.exp(-8 * (x**2).sum(axis=1)),
    [(-1, 1)] * 2,
    0.5,
    lambda t, x, u: -(u**2),
)


@dataclasses.dataclass
class Euler:
    count: int

    def times(self, t_end):
        return np.linspace(0, t_end, self.count + 1)

    def step(self, equation, past, t):
        before, u = past[-1]
        return u + (t - before) * equation.rate * (equation.jump(u) - u)


GAUSS = ag.quadrature.GaussLegendre(6)

#: Solves with a given grid and scheme.
GIVEN = {
    "uniform": (
        replace(LINE, exterior=ag.KnownSolution(lambda t, x: (1 + t) * (x < 0.3))),
        {"grid": ag.Uniform(17, 2), "scheme": ag.Theta(8, 1, 2, 1, GAUSS), "save_at": [0, 0.1]},
    ),
    "tensor": (
        replace(LINE, exterior=ag.VolumeConstraint(lambda t, x: t + 0 * x)),
        {"grid": ag.Tensor(np.linspace(0, 1, 12) ** 2), "scheme": Euler(5)},
    ),
    "adaptive": (SYSTEM, {"grid": ag.Adaptive(1e-3), "scheme": ag.Multistep(8, 3)}),
    "plane-uniform": (
        PLANE,
        {"grid": ag.Uniform([7, 9]), "scheme": ag.Theta(np.linspace(0, 1, 8) ** 2 / 2)},
    ),
    "plane-adaptive": (
        PLANE,
        {"grid": ag.Adaptive(3e-2, 2, norm="l1"), "scheme": ag.Theta(5), "save_at": 0.2},
    ),
}

#: Solves in which the solver chooses something.
CHOSEN = {
    "grid-only": (replace(LINE, t_end=4), {"grid": ag.Uniform(17)}),
    "tolerance": (LINE, {"tol": 1e-4}),
    "plane-tolerance": (PLANE, {"tol": 3e-2}),
}

FRACTIONAL = replace(
    LINE, kernel=0.1 * ag.kernels.fractional(0.4), exterior=ag.VolumeConstraint(0.0)
)
EVERY_TERM = replace(
    LINE,
    initial=lambda x: np.cos(2 * np.pi * x),
    exterior=ag.Periodic(),
    drift=lambda t, x: 0.1 * np.sin(2 * np.pi * x),
    diffusion=0.01,
    jump_size=lambda t, x, e: (1 + t) * e,
    inputs=[ag.Gradient(), ag.JumpIntegral(np.cos), ag.Convolution(LINE.kernel), ag.Integral()],
    forcing=lambda t, x, u, slope, gamma, mean, total: 0.1 * (slope + gamma + mean) - u * total,
)
WALLED = replace(PLANE, exterior=ag.NoFlux(), diffusion=0.02)
DISC = replace(PLANE, initial=lambda x: 1.0 * ((x**2).sum(axis=1) < 0.3), forcing=None)
STEADY = replace(
    LINE, t_end=np.inf, forcing=lambda t, x, u: 1 - u, exterior=ag.VolumeConstraint(0.0)
)
FRACTIONAL_PLANE = replace(
    PLANE, kernel=ag.kernels.fractional(0.5, 2), initial=lambda x: 1 / (1 + (x**2).sum(axis=1))
)


@dataclasses.dataclass
class Release:
    """The solves of a release, each a problem and its settings, by the name of its files.

    Attributes:
        given: Solves with a given grid and scheme. Each has a saved run and a checkpoint.
        chosen: Solves in which the solver chooses something. They have both too.
        saved: Solves with a saved run alone.
    """

    name: str
    given: dict
    chosen: dict
    saved: dict

    @property
    def folder(self):
        return Path(__file__).parent / self.name

    @property
    def solves(self):
        return self.given | self.chosen | self.saved

    def read(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def write(self, name, entries):
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        (self.folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


FIRST = Release("0.1.0", GIVEN, CHOSEN, {})
SECOND = Release(
    "b2262e2",
    given=GIVEN
    | {
        "fractional": (FRACTIONAL, {"grid": ag.Uniform(17), "scheme": ag.Theta(8)}),
        "every-term": (EVERY_TERM, {"grid": ag.Adaptive(1e-3, 3), "scheme": ag.Theta(6)}),
        "plane-tensor": (
            WALLED,
            {"grid": ag.Tensor([np.linspace(-1, 1, 7)] * 2), "scheme": ag.Multistep(6, 2)},
        ),
    },
    chosen=CHOSEN
    | {
        "elements": (EVERY_TERM, {"tol": 1e-3, "save_at": 0.2}),
        "steady": (STEADY, {"tol": 1e-3}),
    },
    saved={
        "system": (SYSTEM, {"tol": 1e-3, "save_at": [0, 0.2]}),
        "fractional-line": (FRACTIONAL, {"tol": 1e-2}),
        "cut-cells": (DISC, {"tol": 1e-2}),
        "box": (WALLED, {"tol": 1e-2}),
        "stretched": (FRACTIONAL_PLANE, {"tol": 3e-2}),
        "sectors": (replace(FRACTIONAL_PLANE, exterior=ag.VolumeConstraint(0.0)), {"tol": 3e-2}),
    },
)
RELEASES = (FIRST, SECOND)


def readings(solution):
    """Return what a user can read from a solution, as numbers."""
    low, high = np.reshape(solution.domain, (-1, 2)).T
    fractions = np.arange(1, 9)[:, None] * np.sqrt([2, 3][: len(low)]) % 1
    x = (low + (high - low) * fractions).squeeze()
    return {
        "times": solution.times.tolist(),
        "values": [solution(x, t).tolist() for t in solution.times],
        "gradients": [solution.gradient(x, t).tolist() for t in solution.times],
        "nodes": [len(solution.at(t).points) for t in solution.times],
        "sums at the nodes": [solution.points.sum(), solution.values.sum()],
        "discontinuities": len(solution.discontinuities),
        "error_estimate": solution.error_estimate or 0,
        "steps": [solution.stats.steps, solution.stats.rejected],
    }


def arguments(function):
    """Return the name, the kind and the default of each argument."""
    return [
        [name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for name, p in inspect.signature(function).parameters.items()
    ]


def _default(value):
    return value.__name__ if isinstance(value, type) else repr(value)


def members(kind):
    """Return the public members of a class, with the arguments of those that are methods."""
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    operators = {"__call__", "__add__", "__radd__", "__mul__", "__rmul__", "__truediv__"}
    found = {}
    for name in sorted(names - set(dir(ValueError))):
        if not name.startswith("_") or name in operators:
            member = getattr(kind, name, None)
            found[name] = arguments(member) if inspect.isroutine(member) else None
    return found


def interface():
    """Return each public name with its arguments, or with None if it cannot be called."""
    things = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (ag, ag.kernels, ag.quadrature, ag.examples)
        for name in module.__all__
    }
    study = ag.tune(replace(LINE, forcing=None, exact=lambda t, x: x), 0.1, steps=1)
    stats = ag.solve(LINE, grid=ag.Uniform(5), scheme=ag.Theta(1)).stats
    # Users are handed these, and do not make them.
    results = {"study": type(study), "run": type(study.runs[0]), "stats": type(stats)}
    handed = {ag.Solution, ag.Equation, ag.SparseGrid, *results.values()}
    found = {}
    for name, thing in (things | results).items():
        plain = isinstance(thing, type) and (thing in handed or issubclass(thing, Exception))
        protocol = getattr(thing, "_is_protocol", False)
        found[name] = arguments(thing) if callable(thing) and not (plain or protocol) else None
        if isinstance(thing, type):
            found |= {f"{name}.{member}": entry for member, entry in members(thing).items()}
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        found |= {f"{command} {flag}": None for a in parser._actions for flag in a.option_strings}
    return found


def record(release):
    """Write the folder of a release. Each checkpoint is interrupted half way."""
    release.folder.mkdir()
    release.write("interface", interface())
    steps, stored, read = Steps(setattr), {}, {}
    for name, (problem, settings) in release.solves.items():
        solution = steps.solve(problem, None, **settings)
        solution.save(release.folder / f"{name}.npz")
        read[name] = readings(solution)
        if name not in release.saved:
            stored[name] = steps.count // 2
            path = release.folder / f"{name}.checkpoint.npz"
            steps.solve(problem, path, stored[name], **settings)
    release.write("readings", read)
    release.write("stored_steps", stored)


if __name__ == "__main__":
    record({release.name: release for release in RELEASES}[sys.argv[1]])
