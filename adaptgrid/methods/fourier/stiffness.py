"""The rates that decide between an explicit and an exponential step, and limit its length."""

import math
from dataclasses import dataclass

import numpy as np

from adaptgrid.methods.fourier.rates import ForcingRates
from adaptgrid.methods.fourier.system import FourierSystem
from adaptgrid.numerics.types import FloatArray
from adaptgrid.problem.terms import Drift
from adaptgrid.survey.amplification import largest_eigenvalue

# The mean of ∂g/∂u joins the linear part if that makes the rest this many times slower.
_LINEAR_RATIO = 3.0

# From this gain on, a disturbance that is too small for the error estimate to see still matters.
_SEED_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The rates of a system at the start of a step.

    Attributes:
        constant: The part of ∂g/∂u that is the same everywhere, if it is most of it.
        linear: The norm of what an exponential step takes exactly, that part included.
        pointwise: The norm of the rest of ∂g/∂u.
        other: The norm of what else is taken explicitly: inputs, and a drift that varies.
        growth: The rate at which a small disturbance grows, if it can grow by much.
        foldings: The e-foldings of that growth, over which the errors of the steps add up.
    """

    constant: FloatArray
    linear: float
    pointwise: float
    other: float
    growth: float
    foldings: float

    @classmethod
    def of(cls, system: FourierSystem, t: float, rates: ForcingRates) -> "Stiffness":
        least, most = rates.jacobian.extremes
        constant = (least + most) / 2
        whole = largest_eigenvalue(np.maximum(most, -least))
        rest = largest_eigenvalue(most - constant)
        if _LINEAR_RATIO * rest > whole:
            constant, rest = np.zeros(constant.shape), whole
        linear, other = system.symbol_norm + whole - rest, float(rates.jacobian.input_norms.max())
        for _, term in system.variable_terms:
            if isinstance(term.term, Drift):
                other += term(t).norm
            else:
                linear += term(t).norm
        growth = rates.growth_rate if rates.gain > _SEED_GAIN else 0.0
        return cls(constant, linear, rest, other, growth, math.log(max(rates.gain, _SEED_GAIN)))

    @property
    def slow(self) -> float:
        """The norm of all that an exponential step takes explicitly."""
        return self.pointwise + self.other
