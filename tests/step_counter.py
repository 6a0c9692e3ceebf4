"""Counting the solver's steps and their nodes, and interrupting it between two of them.

This is the tests' one hook into the time loop.
"""

import numpy as np

import adaptgrid as ag
from adaptgrid.stepping.time_loop import TimeLoop


class Steps:
    """Counts the steps that `loop.name` yields, and presses Ctrl-C before one too many.

    Attributes:
        count: The steps of the last solve, over all its runs.
        work: Σ nodes over all its attempted steps, rejected and repeated ones too.
    """

    def __init__(self, patch, loop=TimeLoop, name="states"):
        self.count, self.work, self.limit, states = 0, 0, np.inf, getattr(loop, name)

        def counted(instance, state):
            before = state.steps + state.rejected
            for following in states(instance, state):
                if self.count >= self.limit:
                    raise KeyboardInterrupt
                attempts = following.steps + following.rejected
                self.count += 1
                self.work += (attempts - before) * len(following.values)
                before = attempts
                yield following

        patch(loop, name, counted)

    def solve(self, problem, path, limit=np.inf, **settings):
        """Return the solution, or None if it takes more than `limit` steps."""
        self.count, self.work, self.limit = 0, 0, limit
        try:
            return ag.solve(problem, checkpoint=path, **settings)
        except KeyboardInterrupt:
            return None
