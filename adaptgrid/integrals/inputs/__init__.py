"""The integrals that a forcing takes as inputs: `Convolution` and `Integral`."""
