"""Drift, diffusion, gradients and jumps of varying size on the panels of a line."""
