"""Tolerance studies: error against cost, over a sweep of settings."""
