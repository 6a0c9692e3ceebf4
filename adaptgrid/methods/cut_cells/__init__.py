"""In the plane: Nyström's method on high-order patches that meet along the discontinuities."""
