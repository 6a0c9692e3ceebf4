"""The problem and the kernel that the arguments name."""

import difflib
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from adaptgrid import examples
from adaptgrid.cli.failures import is_users_file
from adaptgrid.cli.terminal import tell
from adaptgrid.kernels.kernel import Kernel
from adaptgrid.numerics.errors import InputError
from adaptgrid.numerics.files import as_path, open_to_read
from adaptgrid.problem.bsde import BSDE
from adaptgrid.problem.exteriors import KnownSolution, WholeSpace
from adaptgrid.problem.problem import Problem
from adaptgrid.problem.terms import PerComponent

#: A problem file runs under this name, and so skips its `if __name__ == "__main__"` block.
_MODULE = "__problem__"

#: The options that describe a table, under the names that `Kernel.from_csv` has for them.
_TABLE = ("columns", "decimal", "kind", "rate", "dim")


def chosen_problem(options: Namespace) -> Problem | BSDE:
    """Return the problem of `solve` or `tune`, with the kernel of --kernel if there is one."""
    if options.kernel is None and any(getattr(options, name) is not None for name in _TABLE):
        raise InputError(
            "--kind, --rate, --dim, --columns and --decimal describe a table. Name it with "
            "--kernel FILE."
        )
    problem = find_problem(options.problem)
    if options.kernel is None:
        return problem
    return _with_kernel(problem, read_kernel(options.kernel, options))


def find_problem(name: str) -> Problem | BSDE:
    """Return the built-in problem of that name, or else the one that a file defines."""
    if name in examples.NAMES:
        return examples.NAMES[name]()
    if name.lower().endswith(".py") or (name and as_path(name).is_file()):
        return _run_file(name)
    close = difflib.get_close_matches(name.lower(), examples.NAMES, n=1)
    close = [f"{name}.py"] if Path(f"{name}.py").is_file() else close
    hint = f"Did you mean {close[0]}?" if close else f"Examples: {', '.join(examples.NAMES)}."
    raise InputError(f"{name!r} is neither a built-in example nor a file. {hint}")


def read_kernel(path: str, options: Namespace) -> Kernel:
    """Return the kernel in a table, as the options describe it."""
    columns = options.columns and [int(c) if c.isdecimal() else c for c in options.columns]
    dim = 1 if options.dim is None else options.dim
    return Kernel.from_csv(
        path,
        columns=columns,
        decimal=options.decimal,
        kind=options.kind,
        rate=options.rate,
        dim=dim,
    )


def users_modules() -> list[ModuleType]:
    """Return the module of the problem file, and those of its siblings that it has imported."""
    if _MODULE not in sys.modules:
        return []
    folder = Path(str(sys.modules[_MODULE].__file__)).parent
    sources = {name: getattr(m, "__dict__", {}).get("__file__") for name, m in sys.modules.items()}
    return [
        sys.modules[name]
        for name, source in sources.items()
        if str(source).endswith(".py")
        and Path(str(source)).is_relative_to(folder)
        and is_users_file(str(source))
    ]


def _run_file(name: str) -> Problem | BSDE:
    with open_to_read(name) as file:
        path = as_path(name).resolve()
        if path.suffix.lower() not in (".py", ""):
            raise InputError(
                f"{name} is not a Python file. A problem file ends in .py; a kernel's table goes "
                "after --kernel, and `adaptgrid plot` draws a saved run."
            )
        source = file.read()
    if b"\0" in source:
        raise InputError(f"{name} is not text that Python reads. Save it as UTF-8.")
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    # As under `python problem.py`, the file can import its siblings and sees no arguments.
    sys.path.insert(0, str(path.parent))
    arguments, sys.argv = sys.argv, [name]
    try:
        exec(compile(source, path, "exec"), vars(module))
    finally:
        sys.argv = arguments

    problem = getattr(module, "problem", getattr(module, "bsde", None))
    if isinstance(problem, Problem | BSDE):
        return problem
    others = [key for key, value in vars(module).items() if isinstance(value, Problem | BSDE)]
    found = "does not define `problem`"
    if problem is not None:
        found = f"defines `problem` with the type {type(problem).__name__}"
    remedy = others[0] if others else "adaptgrid.Problem(...)"
    raise InputError(f"{name} {found}. Add `problem = {remedy}` at its top level.")


def _with_kernel(problem: Problem | BSDE, kernel: Kernel) -> Problem | BSDE:
    """Return the problem with another kernel, and without what held only for the old one."""
    dim = np.size(problem.x0) if isinstance(problem, BSDE) else np.size(problem.domain) // 2
    if dim != kernel.dim:
        raise InputError(
            f"--kernel gives a kernel in {kernel.dim} dimension(s), and the problem has {dim}. "
            f"For distances, bins or samples, add --kind and --dim {dim}. Otherwise build the "
            "kernel in a problem file, with Kernel.product or Kernel.radial."
        )
    changes = []
    if isinstance(problem.kernel, PerComponent):
        changes.append("all components jump alike")
    if problem.exact is not None:
        changes.append("`exact` no longer holds and is not used")
    if isinstance(problem, Problem) and isinstance(problem.exterior, KnownSolution):
        problem = replace(problem, exterior=WholeSpace())
        changes.append("the KnownSolution exterior no longer holds, so WholeSpace() replaces it")
    if changes:
        tell("note", f"with another kernel, {'; '.join(changes)}.")
    return replace(problem, kernel=kernel, exact=None)
