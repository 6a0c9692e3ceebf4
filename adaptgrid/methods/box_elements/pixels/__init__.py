"""Discontinuous elements on the pixels of a `Raster`, with every convolution by FFT."""
