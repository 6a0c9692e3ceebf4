"""Evenly spaced nodes on a periodic cell, with trigonometric interpolation."""
