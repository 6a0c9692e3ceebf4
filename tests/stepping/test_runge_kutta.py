"""Each tableau has its order, and so has its error estimate."""

import numpy as np
import pytest

from adaptgrid.stepping.integrators import runge_kutta as rk
from adaptgrid.stepping.integrators.dormand_prince import DORMAND_PRINCE_8

TABLEAUS = [rk.KUTTA, rk.BOGACKI_SHAMPINE, rk.CLASSICAL, rk.DORMAND_PRINCE_5, DORMAND_PRINCE_8]


def exact(t):
    return 1 / (np.array([2.0, 3.0, 1.5]) - np.sin(t))


def step(tableau, h):
    return tableau.step(lambda t, u: np.cos(t) * u * u, 0.3, exact(0.3), 0.3 + h)


@pytest.mark.parametrize(("tableau", "sign"), [*((own, 1) for own in TABLEAUS), (rk.CLASSICAL, -1)])
def test_the_local_error_has_the_order_of_the_method(tableau, sign):
    h = sign * (0.2 if tableau.order == 8 else 0.02)
    coarse, fine = (np.abs(step(tableau, k).values - exact(0.3 + k)).max() for k in (h, h / 2))
    assert np.log2(coarse / fine) == pytest.approx(tableau.order + 1, abs=0.6)


@pytest.mark.parametrize("tableau", [rk.KUTTA, rk.BOGACKI_SHAMPINE, rk.DORMAND_PRINCE_5])
def test_the_estimate_is_of_one_order_less(tableau):
    coarse, fine = (np.abs(step(tableau, h).errors).max() for h in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(tableau.order, abs=0.3)
