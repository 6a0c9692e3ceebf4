"""Cut cells in the plane: high-order patches that meet along the curves where the data jump."""
