"""Steady states: the state on which the solution settles from its initial values."""
