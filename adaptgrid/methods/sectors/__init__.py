"""The hp-Galerkin method for non-integrable radial kernels on a plane region."""
