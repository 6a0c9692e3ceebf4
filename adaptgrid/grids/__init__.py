"""Grids: nodes, and the interpolation between them. They know nothing of time or kernels."""
