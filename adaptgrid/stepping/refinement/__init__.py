"""Refinement by surplus, on any mesh with a product of one basis function per axis at each node."""
