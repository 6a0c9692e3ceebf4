"""Panels for equations with derivatives: discontinuous Galerkin elements on a line."""
