"""Steps on a grid with spectral axes, on the whole space.

Polynomials need no margin, and their expectations are exact. Their nodes stand where paths go.

frame         the law of the forward process along each axis, at each step
operators     the generator and the inputs, on the coefficients of such a grid
system        the method of lines
continuation  the forcing at far nodes, where the values may be far off
adaptation    from step to step: the same polynomials on new nodes, refined by surplus
choice        which axes are smooth enough to be spectral
method        the plan of a run, and the runs for `tol` with their error estimate
"""
