"""What every layer shares: errors, input checks, compiled loops, piecewise polynomials."""
