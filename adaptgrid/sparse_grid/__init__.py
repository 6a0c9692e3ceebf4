"""The paper's method: a BSDE scheme on a hierarchical sparse grid that refines by surplus."""
