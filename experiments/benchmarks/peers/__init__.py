"""Other ways to solve u_t = ∫ (u(x + e) − u(x)) γ(e) de on the line, in NumPy and SciPy alone."""
