"""Discontinuous Galerkin elements along one axis, which lines and boxes share."""
