"""`adaptgrid tune`."""

import sys
from argparse import Namespace

from adaptgrid.cli import outputs
from adaptgrid.cli.cluster import workers
from adaptgrid.cli.problems import chosen_problem
from adaptgrid.cli.terminal import print_facts
from adaptgrid.studies.tune import tune


def run(options: Namespace) -> None:
    """Sweep the tolerances, print the study, and write its table and its picture."""
    problem = chosen_problem(options)
    table, picture = paths = [
        outputs.in_folder(options.out, options.problem, suffix)
        for suffix in ("-tune.csv", "-tune.png")
    ]
    outputs.prepare([*paths, *filter(None, [options.latex])], [options.problem, options.kernel])
    given = {name: getattr(options, name) for name in ("orders", "steps", "target", "norm")}
    with workers(options.scheduler) as executor:
        study = tune(
            problem,
            options.tols,
            executor=executor,
            progress=sys.stderr.isatty(),
            **{name: value for name, value in given.items() if value is not None},
        )
    study.to_csv(table)
    if options.latex:
        study.to_latex(options.latex)
    print(study, end="\n\n")
    outputs.draw(picture, study.plot)
    print_facts({"wrote": f"{picture}, {table}"})
