"""`adaptgrid solve`."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from adaptgrid.cli import outputs, settings
from adaptgrid.cli.cluster import workers
from adaptgrid.cli.problems import chosen_problem
from adaptgrid.cli.terminal import print_facts
from adaptgrid.numerics import checks
from adaptgrid.numerics.errors import ConvergenceError, InputError
from adaptgrid.numerics.files import atomic
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.bsde import BSDE
from adaptgrid.problem.problem import Problem
from adaptgrid.problem.terms import entries_of
from adaptgrid.solver.bsde_result import BSDEResult
from adaptgrid.solver.solution import Solution
from adaptgrid.solver.solve import solve
from adaptgrid.storage.labelled import axis_names

# The most discontinuities that fit a line of the summary.
_LISTED = 6


def run(options: Namespace) -> None:
    """Solve a problem, write the run, its table and its picture, and print a summary."""
    grid, scheme = settings.chosen_grid(options), settings.chosen_scheme(options)
    norm = settings.chosen_norm(options)
    if options.tol is not None:
        checks.positive(options.tol, "--tol")
    if options.time_limit not in (None, np.inf):
        checks.positive(options.time_limit, "--time-limit")
    problem = chosen_problem(options)
    if isinstance(problem, BSDE) and (options.frames or options.save_at):
        raise InputError("a BSDE takes no --frames or --save-at: its result has all times.")
    save_at = None if isinstance(problem, BSDE) else settings.kept_times(options, problem, scheme)
    archive, table, picture, partial = paths = [
        outputs.in_folder(options.out, options.problem, suffix)
        for suffix in (".npz", ".csv", ".png", "-partial.npz")
    ]
    outputs.prepare(paths, [options.problem, options.kernel, options.checkpoint])

    try:
        with workers(options.scheduler) as executor:
            solution = solve(
                problem,
                tol=options.tol,
                grid=grid,
                scheme=scheme,
                save_at=save_at,
                progress=sys.stderr.isatty(),
                executor=executor,
                checkpoint=options.checkpoint,
                norm=norm,
                method=options.method,
                dense_output=options.dense_output,
                seed=options.seed,
                time_limit=options.time_limit,
            )
    except ConvergenceError as error:
        if error.solution is not None:
            _save_partial(error, partial)
        raise
    except KeyboardInterrupt as interruption:
        if options.checkpoint and os.path.exists(options.checkpoint):
            interruption.add_note(f"The same command resumes from {options.checkpoint}.")
        raise

    if isinstance(solution, BSDEResult):
        assert isinstance(problem, BSDE)
        print_facts(_start_facts(options.problem, problem, solution))
        solution.save(archive)
        _write_start(table, solution)
        outputs.draw_result(picture, solution)
        print_facts({"wrote": ", ".join(map(str, (picture, table, archive)))})
        return
    assert isinstance(problem, Problem)
    # The run comes first: if anything fails later, the rest can be made from it.
    solution.save(archive)
    _write_table(table, solution)
    outputs.draw_solution(picture, solution)
    wrote = ", ".join(map(str, (picture, table, archive)))
    try:
        facts = _summary(options.problem, problem, solution)
    except BaseException as error:  # The solver never calls `exact`, so it is still untried.
        error.add_note(f"The solve itself succeeded, and wrote {wrote}.")
        raise
    print_facts(facts | {"wrote": wrote})


def _save_partial(error: ConvergenceError, path: Path) -> None:
    """Save the solution so far under a name of its own, which spares an earlier, whole run."""
    try:
        error.solution.save(path)
        error.add_note(f"The solution up to t = {error.solution.times[-1]:.6g} is in {path}.")
    except (InputError, OSError) as failure:
        error.add_note(f"The solution so far could not be saved: {failure}")


def _write_table(path: Path, solution: Solution) -> None:
    """Write the nodes at the last time, with every digit."""
    points, values = (a.reshape(len(a), -1) for a in (solution.points, solution.values))
    names = [f"u{k + 1}" for k in range(values.shape[1])] if solution.values.ndim > 1 else ["u"]
    header = ",".join([*axis_names(points.shape[1]), *names, "level"])
    with atomic(path) as file:
        columns = np.column_stack([points, values, solution.levels])
        np.savetxt(file, columns, "%.17g", ",", header=header, comments="")


def _write_start(path: Path, result: BSDEResult) -> None:
    """Write a row for each component of Y₀ and of Z₀."""
    rows = ["name,value,error_estimate"]
    parts = ("y0", result.y0, result.error_estimate), ("z0", result.z0, result.z0_error_estimate)
    for name, values, error in parts:
        for index, value in np.ndenumerate(values):
            label = "_".join([name, *(str(k + 1) for k in index)])
            rows.append(f"{label},{value:.17g},{'' if error is None else f'{error:.3g}'}")
    with atomic(path) as file:
        file.write("\n".join([*rows, ""]).encode())


def _start_facts(name: str, bsde: BSDE, result: BSDEResult) -> dict[str, str]:
    def shown(values: FloatArray | float, error: float | None) -> str:
        text = np.array2string(np.asarray(values), precision=10, threshold=_LISTED)
        return " ".join(text.split()) + ("" if error is None else f" ± {error:.1e}")

    return {
        "problem": f"{name}: BSDE, d = {np.size(bsde.x0)}, T = {bsde.maturity:g}",
        "method": f"{result.settings['method']}, in {result.stats.seconds:.2f} s",
        "Y0": shown(result.y0, result.error_estimate),
        "Z0": shown(result.z0, result.z0_error_estimate),
    }


def _parts(problem: Problem) -> Iterator[str]:
    """Yield the terms of the equation and its end time, in a few words each."""
    if rates := [f"{kernel.rate:.6g}" for _, kernel in entries_of(problem.kernel)]:
        yield f"λ = {' and '.join(rates)}"
    for name in ("jump_size", "drift", "diffusion"):
        if getattr(problem, name) is not None:
            yield name
    yield from (type(entry).__name__ for entry in problem.inputs)
    yield "steady state" if problem.t_end == np.inf else f"T = {problem.t_end:g}"


def _summary(name: str, problem: Problem, solution: Solution) -> dict[str, str]:
    stats, norm, widths = solution.stats, solution.settings["norm"], np.diff(solution.domain)
    facts = {
        "problem": f"{name}: {', '.join([f'd = {len(widths)}', *_parts(problem)])}",
        "method": solution.settings["method"],
        "points": f"{stats.points:,} in the domain; at most {stats.peak_points:,} in all",
        "steps": f"{stats.steps:,} in {stats.seconds:.2f} s",
    }
    if len(jumps := solution.discontinuities) and len(widths) > 1:
        facts["jumps"] = f"along {len(jumps)} curve{'s' * (len(jumps) > 1)}"
    elif len(jumps):
        more = f" and {len(jumps) - _LISTED} more" if len(jumps) > _LISTED else ""
        facts["jumps"] = "x = " + ", ".join(f"{x:.9g}" for x in jumps[:_LISTED]) + more
    if solution.error_estimate is not None:
        facts["estimate"] = f"{solution.error_estimate:.1e} ({norm})"
    if problem.exact is not None and norm == "max":
        facts["error"] = f"{solution.error(norm='max'):.1e} (max), {solution.error():.1e} (L2)"
    elif problem.exact is not None:
        mean = solution.error(norm="l1") / widths.prod()
        facts["error"] = f"{mean:.1e} (mean)"
    return facts
