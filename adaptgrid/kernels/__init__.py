"""Jump kernels: the ready-made ones, and what turns any function into a law of jumps."""

from adaptgrid.kernels.stable import cgmy, fractional
from adaptgrid.kernels.standard import gaussian, laplace, power, uniform

__all__ = ["cgmy", "fractional", "gaussian", "laplace", "power", "uniform"]
