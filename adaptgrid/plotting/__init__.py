"""Pictures of solutions, grids and kernels.

Each function draws into the axes that it is given, and only reaches for pyplot when given none.
"""
