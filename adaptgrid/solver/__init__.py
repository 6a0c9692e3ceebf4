"""From a problem to its solution: the choice of method, the loop over steps, and error control."""
