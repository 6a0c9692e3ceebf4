"""Spectral elements on a box in two and three dimensions: products of one element per axis."""
