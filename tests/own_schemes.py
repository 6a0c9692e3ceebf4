"""The scheme of the manual, written as a user would."""

import numpy as np


class Even:
    def __init__(self, steps):
        self.steps = steps

    def times(self, t_end):
        return np.linspace(0, t_end, self.steps + 1)


class Heun(Even):
    def step(self, equation, past, t):
        before, u = past[-1]
        h = t - before
        push = h * equation.forcing(before, u, t)
        guess = equation.expect(u + push, h)
        known = equation.expect(u + push / 2, h) + h / 2 * equation.forcing(t, guess, t + h)
        return equation.implicit(t, 0.0, known, u)
