"""Jump kernels: the ready-made ones, and what turns any function into a law of jumps."""

from adaptgrid.kernels.standard import gaussian, laplace, power, uniform

__all__ = ["gaussian", "laplace", "power", "uniform"]
