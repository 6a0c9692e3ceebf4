"""Drift, diffusion, gradients and jumps of varying size on a line, by Galerkin panels."""
