"""Radial kernels that need not be integrable, on the sectors of a plane region."""
