"""Terms and inputs on a Fourier grid."""
