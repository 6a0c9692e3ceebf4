"""`adaptgrid plot`."""

from argparse import Namespace

from adaptgrid.cli import outputs
from adaptgrid.cli.terminal import print_facts
from adaptgrid.numerics.errors import InputError
from adaptgrid.solver.bsde_result import BSDEResult, load


def run(options: Namespace) -> None:
    """Draw a saved run at one time, or animate all its times."""
    solution = load(options.run)
    suffixes = (".gif",) if options.gif else (*outputs.PICTURES, ".gif")
    path = outputs.picture_path(options.out, options.run, suffixes)
    if isinstance(solution, BSDEResult):
        if options.time is None and path.suffix.lower() != ".gif":
            outputs.prepare([path], [options.run])
            outputs.draw_result(path, solution)
            print_facts({"wrote": str(path)})
            return
        solution = solution.solution
    if options.time is not None:
        solution = solution.at(options.time)
    moving = path.suffix.lower() == ".gif"
    if moving and len(solution.times) < 2:
        raise InputError(
            f"there is only one time to show, t = {solution.times[0]:g}. To animate, solve with "
            "--frames N, or with `save_at`."
        )
    outputs.prepare([path], [options.run])
    if moving:
        solution.animate(path, options.fps, mesh=not options.no_mesh)
    else:
        outputs.draw_solution(path, solution, mesh=not options.no_mesh)
    print_facts({"wrote": str(path)})
