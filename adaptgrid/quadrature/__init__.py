"""Rules for the integral over one jump."""

from adaptgrid.quadrature.rule import Rule
from adaptgrid.quadrature.standard import (
    GaussJacobi,
    GaussLegendre,
    MonteCarlo,
    NewtonCotes,
    Sparse,
)

__all__ = ["GaussJacobi", "GaussLegendre", "MonteCarlo", "NewtonCotes", "Rule", "Sparse"]
