"""The paper's conditional expectation over one step of the forward process, on a product mesh.

system        Strang splitting between the jumps and the rest, behind `System`
local_terms   the drift and the diffusion of some components
gaussian      constant coefficients: exact integrals along the axes, Gauss–Hermite nodes across
paths         variable coefficients: where a weak second-order step lands
hermite       the rules for the Brownian increment
sampling      the interpolant at those landing points, under each exterior
walls         the layer through which boundary values enter
jumps         jumps that depend on the position, and the BSDE's Γ
marks         the rules for those jumps, cut at the walls
gradient      the BSDE's Z
poles         one matrix per axis, applied line by line
"""
