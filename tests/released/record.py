"""What version 0.1.0 promised: its interface, and the files that it wrote.

This script wrote the folder 0.1.0 beside it, with a checkout of commit e481f9a and the folder
tests on PYTHONPATH. Every later version must read those files, so they are never rewritten.
"""

import argparse
import dataclasses
import inspect
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from step_counter import Steps

import adaptgrid as ag
from adaptgrid.cli.parser import make_parser

FOLDER = Path(__file__).parent / "0.1.0"

#: The steps that each checkpoint holds, unless its solve ends sooner.
STORED = 3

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


def record():
    from adaptgrid.driver.march import March

    FOLDER.mkdir()
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    (FOLDER / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    steps = Steps(setattr, March, "onward")
    for name, (problem, settings) in (GIVEN | CHOSEN).items():
        steps.solve(problem, FOLDER / f"{name}.checkpoint.npz", STORED, **settings)
        steps.solve(problem, None, **settings).save(FOLDER / f"{name}.npz")


if __name__ == "__main__":
    record()
