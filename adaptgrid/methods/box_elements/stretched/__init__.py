"""The fast diagonalisation method for non-integrable kernels on the whole space."""
