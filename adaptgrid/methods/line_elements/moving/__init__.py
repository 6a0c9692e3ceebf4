"""Panels that move with the jumps and kinks of u: an arbitrary Lagrangian–Eulerian method."""
