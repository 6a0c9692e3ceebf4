"""The equation on a mesh: conditional expectations over the jumps, and the forcing."""
