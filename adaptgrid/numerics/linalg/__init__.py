"""Newton's method, Krylov methods and matrix exponentials, on plain arrays."""
