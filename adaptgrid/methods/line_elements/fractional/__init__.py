"""Non-integrable kernels on a line, by Galerkin's method."""
