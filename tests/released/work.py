"""The true error and the work of one solve. The work is Σ nodes over all attempted steps.

`python -m released.work`, with `tests` on PYTHONPATH, prints a record. With the code of commit
b2262e2 it printed record.json.
"""

import json
from dataclasses import replace

import numpy as np
from released.cases import CASES
from step_counter import Steps


def true_error(case, solution):
    """Return the error in the norm that `tol` bounds, at the worst of the kept times after 0."""
    x = case.check_points()
    name = case.settings.get("norm", "max" if x.ndim == 1 else "mean")
    norm = np.max if name == "max" else np.mean
    errors = (np.abs(solution(x, t) - case.problem.exact(t, x)) for t in solution.times if t > 0)
    return max(float(norm(error.reshape(len(x), -1).max(axis=1))) for error in errors)


def measure(case, steps):
    """Solve a case without its `exact`, and return the true error and the work."""
    solution = steps.solve(replace(case.problem, exact=None), None, **case.settings)
    return {"error": float(f"{true_error(case, solution):.3e}"), "work": steps.work}


if __name__ == "__main__":
    counter = Steps(setattr)
    lines = (f'"{name}": {json.dumps(measure(make(), counter))}' for name, make in CASES.items())
    print("{", ",\n".join(lines), "}", sep="\n")
