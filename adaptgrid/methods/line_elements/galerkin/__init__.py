"""The jump term of a non-integrable kernel on a line, by Galerkin's method."""
