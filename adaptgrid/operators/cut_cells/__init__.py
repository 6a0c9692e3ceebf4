"""Jumps and integrals on a mesh of cut cells."""
