"""One term of the generator on one mesh, and the sum of them."""
