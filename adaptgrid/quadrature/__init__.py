"""Rules for the integral over one jump."""

from adaptgrid.quadrature.rule import Rule

__all__ = ["Rule"]
