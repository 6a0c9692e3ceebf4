"""A seeded search for results that miss `tol` without saying so."""
