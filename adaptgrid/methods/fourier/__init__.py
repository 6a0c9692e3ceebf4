"""The Fourier pseudospectral method, for smooth problems in one to three dimensions."""
