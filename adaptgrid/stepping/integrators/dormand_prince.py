"""The explicit Runge–Kutta method of order 8 by Dormand and Prince, as in Hairer's DOP853.

It takes twelve evaluations a step, and suits equations that are not stiff. The coefficients and the
error estimate are those of `scipy.integrate.DOP853`, whose own loop cannot change its mesh.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from adaptgrid.numerics.types import FloatArray
from adaptgrid.stepping.integrator import NodalPolynomial, Step, inside_step, lobatto_shares
from adaptgrid.stepping.integrators.runge_kutta import Slope, Tableau

#: The error estimate falls with this power of the step.
ERROR_ORDER = 8

#: A step is stable if its length times any eigenvalue in the left half-plane is within this.
STABILITY_LIMIT = 5.5

# The weights of the slopes in each further stage and in the result, and in the differences from
# the embedded results of orders 5 and 3.
# fmt: off
_ROWS = (
    (0.05260015195876773,),
    (0.0197250569845379, 0.0591751709536137),
    (0.02958758547680685, 0.0, 0.08876275643042054),
    (0.2413651341592667, 0.0, -0.8845494793282861, 0.924834003261792),
    (0.037037037037037035, 0.0, 0.0, 0.17082860872947386, 0.12546768756682242),
    (0.037109375, 0.0, 0.0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
    (0.03709200011850479, 0.0, 0.0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023),
    (0.6241109587160757, 0.0, 0.0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996),
    (0.47766253643826434, 0.0, 0.0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627),
    (-0.9371424300859873, 0.0, 0.0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196),
    (2.273310147516538, 0.0, 0.0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636),
    (0.054293734116568765, 0.0, 0.0, 0.0, 0.0, 4.450312892752409, 1.8915178993145003,
     -5.801203960010585, 0.3111643669578199, -0.1521609496625161, 0.20136540080403034,
     0.04471061572777259),
)
_ERRORS = (
    (0.01312004499419488, 0.0, 0.0, 0.0, 0.0, -1.2251564463762044, -0.4957589496572502,
     1.6643771824549864, -0.35032884874997366, 0.3341791187130175, 0.08192320648511571,
     -0.022355307863886294),
    (-0.18980075407240762, 0.0, 0.0, 0.0, 0.0, 4.450312892752409, 1.8915178993145003,
     -5.801203960010585, -0.4226823213237919, -0.1521609496625161, 0.20136540080403034,
     0.02265179219836082),
)
# fmt: on

#: The method of order 8, with its two estimates.
DORMAND_PRINCE_8 = Tableau(8, _ROWS, _ERRORS)

# The share of the third-order difference that damps the fifth-order one to order 8.
_THIRD_ORDER_SHARE = 0.1

# The degree of the continuous extension.
_DENSE_DEGREE = 7

# The relative error of a step on u' = u is about (h / this)⁹.
_GROWTH_SCALE = 4.4


def growth_span(relative: float) -> float:
    """Return the most e-foldings that one step follows to that `relative` error."""
    return float(_GROWTH_SCALE * relative ** (1 / (ERROR_ORDER + 1)))


def dormand_prince_step(
    slope: Slope,
    start: float,
    u: FloatArray,
    end: float,
    first_slope: FloatArray,
    norm: Callable[[FloatArray], float],
) -> Step:
    """Take a step, whose error is the `norm` of its estimate."""
    values, errors, slopes = DORMAND_PRINCE_8.step(slope, start, u, end, first_slope)
    h, (fifth, third) = end - start, map(norm, errors)
    error = float(fifth * (fifth / (np.hypot(fifth, _THIRD_ORDER_SHARE * third) + 1e-300)))

    def polynomial() -> NodalPolynomial:
        nodes, further, dense = _continuous_extension()
        known = np.concatenate([slopes.reshape(-1, u.size), np.empty((len(nodes), u.size))])
        for stage, t in enumerate(inside_step(start, end, nodes).tolist(), len(slopes)):
            increment = h * further[stage - len(slopes), :stage] @ known[:stage]
            known[stage] = slope(t, u + increment.reshape(u.shape)).ravel()
        path = u + (h * dense @ known).reshape(-1, *u.shape)
        return NodalPolynomial.over(start, end, lobatto_shares(_DENSE_DEGREE), path)

    return Step(values, error, ERROR_ORDER, polynomial=polynomial)


@cache
def _continuous_extension() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the nodes and weights of four further stages, and the weights at Lobatto's nodes."""
    from scipy.integrate import DOP853  # Slow to import, and only needed between steps.

    unit = np.eye(DOP853.D.shape[1])
    whole = DORMAND_PRINCE_8.rows[-1] @ unit[: len(_ROWS)]
    first, last = unit[0], unit[len(_ROWS)]
    # u(θ) − u(0) = h θ (F_0 + (1 − θ) (F_1 + θ (F_2 + (1 − θ) (F_3 + ...)))), as weights of slopes.
    terms = [whole, first - whole, 2 * whole - first - last, *DOP853.D]
    shares, dense = lobatto_shares(_DENSE_DEGREE)[:, None], np.zeros(len(unit))
    for k in reversed(range(len(terms))):
        dense = (dense + terms[k]) * (1 - shares if k % 2 else shares)
    return np.append(1.0, DOP853.C_EXTRA), np.vstack([whole, DOP853.A_EXTRA]), dense
