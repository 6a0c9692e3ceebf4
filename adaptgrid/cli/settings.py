"""The grid, the scheme and the kept times that the flags of `solve` ask for."""

from argparse import Namespace
from typing import Any

import numpy as np

from adaptgrid import quadrature
from adaptgrid.cli.parser import RULES
from adaptgrid.grids.tensor import Uniform
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.problem import Problem
from adaptgrid.sparse_grid.adaptive import Adaptive
from adaptgrid.sparse_grid.schemes import Multistep, Theta
from adaptgrid.stepping.request import ErrorNorm

_ADAPTIVE = ("min_level", "max_level", "max_points")
_THETA = ("theta", "jumps", "forcing_jumps", "quadrature")

# The default number of kept times, which are then a tenth of the span apart.
_FRAMES = 11

# The most that fit a GIF.
_MAX_FRAMES = 10_000

# In more dimensions than this, so many grids would make a large file.
_ANIMATED_DIMS = 2


def chosen_grid(options: Namespace) -> Adaptive | Uniform | None:
    """Return the grid, or None to leave it to the solver."""
    if options.grid_tol is not None:
        _refuse(options, ("points",), "asks for a uniform grid and --grid-tol for an adaptive one")
        checks.positive(options.grid_tol, "--grid-tol")
        given = _given(options, ("order", *_ADAPTIVE))
        if options.norm in ("mean", "l1"):
            given["norm"] = "l1"
        return Adaptive(options.grid_tol, **given)
    _refuse(options, _ADAPTIVE, "belongs to an adaptive grid, which --grid-tol TOL asks for")
    if options.points is not None:
        return Uniform(options.points, **_given(options, ("order",)))
    _refuse(options, ("order",), "needs a grid: --grid-tol TOL or --points N")
    return None


def chosen_norm(options: Namespace) -> ErrorNorm | None:
    """Return the `norm` of `solve`, or None for its default."""
    if options.norm == "l1" and options.grid_tol is None:
        raise InputError("--norm l1 belongs to an adaptive grid. For --tol, give --norm mean.")
    if options.norm in (None, "l1"):
        return None
    return "max" if options.norm == "max" else "mean"


def chosen_scheme(options: Namespace) -> Theta | Multistep | None:
    """Return the scheme, or None to leave it to the solver."""
    if options.steps is None:
        _refuse(options, (*_THETA, "multistep"), "needs --steps N")
        return None
    if options.multistep is not None:
        _refuse(options, _THETA, "belongs to the theta-scheme, which --multistep replaces")
        return Multistep(options.steps, checks.integer(options.multistep, "--multistep", 1))
    given = _given(options, _THETA)
    if "quadrature" in given:
        given["quadrature"] = _rule(options.quadrature)
    return Theta(options.steps, **given)


def kept_times(
    options: Namespace, problem: Problem, scheme: Theta | Multistep | None
) -> FloatArray:
    """Return the times to keep: by default enough to animate, unless the grids are large."""
    if options.save_at is not None:
        return np.array(options.save_at)
    if problem.t_end == np.inf:
        _refuse(options, ("frames",), "needs a finite `t_end`; a steady state has only one")
        return np.empty(0)
    frames = options.frames
    if frames is None:
        frames = _FRAMES if np.size(problem.domain) // 2 <= _ANIMATED_DIMS else 1
    shares = np.linspace(1.0, 0.0, checks.integer(frames, "--frames", 1, _MAX_FRAMES))[::-1]
    if scheme is None:
        return problem.t_end * shares
    # Only the scheme's own times, so that keeping them leaves its steps as they are.
    times = scheme.times(problem.t_end)
    return np.unique(times[np.round(shares * (len(times) - 1)).astype(int)])


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in _given(options, names):
        raise InputError(f"--{name.replace('_', '-')} {reason}.")


def _rule(text: str) -> quadrature.Rule:
    """Return the rule for NAME:N, or NAME:N:M with a degree or a seed."""
    name, *numbers = text.split(":")
    most = 2 if name in ("newton-cotes", "monte-carlo") else 1
    if name not in RULES or not 1 <= len(numbers) <= most or not all(map(str.isdecimal, numbers)):
        raise InputError(
            f"--quadrature must be RULE:N, as in gauss-legendre:16, not {text!r}. The rules are "
            f"{', '.join(RULES)}."
        )
    if name == "monte-carlo" and len(numbers) == 1:
        numbers.append("0")
    rule: quadrature.Rule = getattr(quadrature, RULES[name])(*map(int, numbers))
    return rule
