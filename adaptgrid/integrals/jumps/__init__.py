"""The jump term of an integrable kernel, by a method that suits the kernel and the mesh."""
