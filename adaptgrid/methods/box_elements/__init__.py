"""Spectral elements for problems with a diffusion in two and three dimensions."""
