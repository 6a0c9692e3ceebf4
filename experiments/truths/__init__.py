"""Reference solutions and theory. None of it comes from the solver."""
