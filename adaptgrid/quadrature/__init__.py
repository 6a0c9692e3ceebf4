"""Rules for the integral over one jump."""

from adaptgrid.quadrature.gauss import GaussJacobi, GaussLegendre
from adaptgrid.quadrature.monte_carlo import MonteCarlo
from adaptgrid.quadrature.newton_cotes import NewtonCotes
from adaptgrid.quadrature.rule import Rule
from adaptgrid.quadrature.sparse import Sparse

__all__ = ["GaussJacobi", "GaussLegendre", "MonteCarlo", "NewtonCotes", "Rule", "Sparse"]
