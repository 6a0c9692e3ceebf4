"""Symbols as functions of the discrete Laplacians along the axes of a stretched grid."""
