"""Fixed tensor-product grids with piecewise Lagrange interpolation."""
