"""The paper's method: a BSDE scheme on a hierarchical sparse grid. Start with `algorithm`.

algorithm           the conditional expectation, the θ-step, refinement and coarsening by surplus
schemes             `Theta` and `Multistep`
adaptive            `Adaptive`, its mesh, and the fit of a mesh to a function
mixed_mesh          that mesh and fit, with a basis for each axis
spectral/           steps and runs on spectral axes, whose nodes follow the paths
method              the plan of a run, for a given grid or for `tol`
levels              the sequence of grids for `tol` in several dimensions, and its error estimate
line                the measure of a step's error for `tol` on a line
grid/               the nodes and the basis, with their compiled loops
expectation/        E_h with drift, diffusion, `jump_size` and walls; the inputs Z and Γ
step_doubling       automatic steps for those terms
forward_adaptation  refinement for those terms
boundary_closure    stable one-sided stencils for `Uniform` and `Tensor`
"""
