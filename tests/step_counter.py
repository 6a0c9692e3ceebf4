"""Counting the solver's steps, and interrupting it between two of them."""

import numpy as np

import adaptgrid as ag


class Steps:
    """Counts the steps that `loop.name` yields, and presses Ctrl-C before one too many."""

    def __init__(self, patch, loop, name="states"):
        self.count, self.limit, states = 0, np.inf, getattr(loop, name)

        def counted(instance, state):
            for following in states(instance, state):
                if self.count >= self.limit:
                    raise KeyboardInterrupt
                self.count += 1
                yield following

        patch(loop, name, counted)

    def solve(self, problem, path, limit=np.inf, **settings):
        """Return the solution, or None if it takes more than `limit` steps."""
        self.count, self.limit = 0, limit
        try:
            return ag.solve(problem, checkpoint=path, **settings)
        except KeyboardInterrupt:
            return None
