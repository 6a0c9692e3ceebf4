"""Accelerators for special cases. Each folder holds all of one method, and imports no other."""
